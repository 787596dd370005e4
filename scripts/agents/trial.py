"""Trains once for each set of changes, and plays the last weights against the baseline agent.

    taskset -c 0 python scripts/agents/trial.py PRESET_OR_FILE width=48,minutes=3 games=100000 ...

Decks that are not learned are given to that agent too.
Minutes are of processor time, and go to training alone.
"""

import sys
import time

import jax

import jaxlocm

GAMES, SEED = 12_000, 11

jaxlocm.configure_jax()
for changes in sys.argv[2:]:
    fields = dict(change.split("=") for change in changes.split(","))
    config = jaxlocm.load_config(sys.argv[1], **{"clock": "cpu"} | fields)
    trainer = jaxlocm.Trainer(config)
    state, started = trainer.init(), time.process_time()
    while not trainer.is_finished(state):
        state, _ = trainer.train_chunk(state, donate=True)
    seconds, agent = time.process_time() - started, trainer.agent(state)
    weights = sum(leaf.size for leaf in jax.tree.leaves(agent.params))
    decks = None if config.learns_decks else config.decks
    result = jaxlocm.evaluate(agent, f"champion-{config.rules}", GAMES, decks=decks, seed=SEED)
    spent = f"{int(state.games):,} games, {int(state.updates):,} updates, {seconds:.0f} s"
    print(f"{changes}: {weights:,} weights, {spent}; wins {result}", flush=True)
