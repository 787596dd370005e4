"""Seconds of training until the agent passes the 1.5 paper's best result against greedy.

    python scripts/speed/bench_learning.py [PRESET_OR_FILE]

It trains the preset with inspirai decks for both, for three seeds. The clock leaves out
compiling and evaluating. A run has passed when the lower end of its 95% interval has, and the
figure printed is from other deals than those that decided so.
"""

import sys
import time

import jax

import jaxlocm

PAPERS_BEST = 0.592

jaxlocm.configure_jax(jaxlocm.load_config(*sys.argv[1:2]).num_envs)
for seed in range(3):
    trainer = jaxlocm.Trainer(jaxlocm.load_config(*sys.argv[1:2], decks="inspirai", seed=seed))
    state, seconds = trainer.init(), 0.0
    while not trainer.is_finished(state):
        started = time.perf_counter()
        state, _ = jax.block_until_ready(trainer.train_chunk(state, updates=5))
        seconds += time.perf_counter() - started
        player = trainer.player(state)
        if jaxlocm.evaluate(player, "greedy", 4000, decks="inspirai", seed=1).ci95[0] > PAPERS_BEST:
            break
    result = jaxlocm.evaluate(player, "greedy", 4000, decks="inspirai", seed=2)
    print(f"seed {seed}: {seconds:.1f} s, {int(state.games):,} games; then wins {result}")
