"""Trains with another optimiser, and with an extra loss that keeps the logits small.

python examples/optimizer_and_loss.py [GAMES]
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxlocm

GAMES = int(sys.argv[1]) if sys.argv[1:] else 10_000


def lion(learning_rate: float) -> optax.GradientTransformation:
    """As a function of the learning rate, it follows the config's schedule."""
    return optax.lion(learning_rate, weight_decay=0.1)


def z_loss(params: Any, batch: Any, output: Any) -> tuple[Array, dict[str, Array]]:
    """Pulls the logarithm of the softmax's normaliser toward 0."""
    drift = (batch.weight * jnp.square(jax.nn.logsumexp(output.logits, axis=-1))).mean()
    return 1e-3 * drift, {"z_loss": drift}


config = jaxlocm.load_config(
    decks="inspirai", games=GAMES, width=16, num_envs=128, minibatches=4, learning_rate=2e-3
)
learner = jaxlocm.make_learner(config, optimizer=lion, extra_loss=z_loss)

state, update = jax.jit(learner.init)(jax.random.key(0)), jax.jit(learner.update)
while state.games < config.games:
    state, metrics = update(state)
    if state.updates % 10 == 1:
        print(f"{int(state.games):>7,} games, z_loss {metrics['z_loss']:.2f}")

print("Against greedy:", jaxlocm.evaluate(learner.agent(state).player(), "greedy", games=512))
