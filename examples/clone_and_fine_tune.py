"""Clones the winners' moves from game records, and then fine-tunes the clone by self-play.

    jaxlocm evaluate greedy random --games 200 --record games.jsonl
    python examples/clone_and_fine_tune.py games.jsonl [GAMES_OF_SELF_PLAY]

It saves the two agents in `clone` and `fine-tuned`, which every command takes as players.
"""

import sys
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

import jaxlocm

if len(sys.argv) < 2:
    sys.exit(__doc__)
GAMES, STEPS, BATCH = int(sys.argv[2]) if sys.argv[2:] else 3000, 300, 128


def winners_moves(record: dict) -> tuple[jaxlocm.Observation, np.ndarray]:
    observations, actions = jaxlocm.decisions(record)
    by_winner = np.asarray(observations.position.seat == record["winner"])
    return jax.tree.map(lambda leaf: leaf[by_winner], (observations, actions))


try:
    moves = [winners_moves(record) for record in jaxlocm.read_games(sys.argv[1])]
except jaxlocm.JaxlocmError as error:
    sys.exit(f"error: {error}")
observations, actions = jax.tree.map(lambda *leaves: np.concatenate(leaves), *moves)

config = jaxlocm.load_config(decks="inspirai", width=8)
network, optimizer = jaxlocm.make_network(config), optax.adam(1e-2)


def cross_entropy(params: Any, observations: jaxlocm.Observation, actions: Array) -> Array:
    logits = jaxlocm.Agent(config, network, params).apply(observations).logits
    return optax.softmax_cross_entropy_with_integer_labels(logits, actions).mean()


@jax.jit
def imitate(params: Any, optimizer_state: Any, batch: tuple) -> tuple:
    loss, gradient = jax.value_and_grad(cross_entropy)(params, *batch)
    updates, optimizer_state = optimizer.update(gradient, optimizer_state)
    return optax.apply_updates(params, updates), optimizer_state, loss


params = jax.jit(network.init_params)(jax.random.key(0))
optimizer_state = optimizer.init(params)
for step, rows in enumerate(np.random.default_rng(0).integers(len(actions), size=(STEPS, BATCH))):
    batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows], (observations, actions))
    params, optimizer_state, loss = imitate(params, optimizer_state, batch)
    if step % 100 == 0:
        print(f"step {step}: cross-entropy {loss:.2f}")
jaxlocm.Agent(config, network, params).save("clone")
print("The clone against greedy:", jaxlocm.evaluate("clone", "greedy", games=512))

trainer = jaxlocm.Trainer(
    jaxlocm.load_config(init="clone", games=GAMES, num_envs=64, minibatches=4)
)
state = trainer.init()
while not trainer.is_finished(state):
    state, _ = trainer.train_chunk(state)
trainer.agent(state).save("fine-tuned")
print("Fine-tuned, against greedy:", jaxlocm.evaluate("fine-tuned", "greedy", games=512))
