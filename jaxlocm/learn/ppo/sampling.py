"""Which of a rollout's moves are learned from."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxlocm.arrays.chance import uniform
from jaxlocm.arrays.ops import take
from jaxlocm.learn.ppo.rollout import MoveSamples

FLOOR = 0.3  # of the mean advantage: it is added to each, so that no move's weight is huge
CAPPING_ROUNDS = 3


def every_move(key: PRNGKeyArray, moves: MoveSamples) -> MoveSamples:
    return moves


@dataclass(frozen=True)
class ByAdvantage:
    """Draws moves by the size of their advantage, and reweights them so that no mean is biased.

    Most moves change little, and their gradients cost as much as those of the moves that matter.
    """

    share: float
    minibatches: int

    def __call__(self, key: PRNGKeyArray, moves: MoveSamples) -> MoveSamples:
        size, is_counted = jnp.abs(moves.advantage), moves.weight > 0
        count = max(round(self.share * len(size) / self.minibatches), 1) * self.minibatches

        def summing_to_count(draws: jnp.ndarray) -> jnp.ndarray:
            return draws * count / jnp.maximum(draws.sum(), 1e-20)

        expected = summing_to_count((size + FLOOR * size.mean() + 1e-8) * is_counted)
        for _ in range(CAPPING_ROUNDS):  # a second copy of a move would teach nothing new
            expected = summing_to_count(jnp.minimum(expected, 1))
        # Systematic sampling needs one random number, and keeps the moves in order of time.
        rows = jnp.searchsorted(jnp.cumsum(expected), jnp.arange(count) + uniform(key))
        moves, expected = take((moves, expected), jnp.minimum(rows, len(size) - 1))
        weight = jnp.where(expected > 0, 1 / expected, 0)
        return moves._replace(weight=weight / jnp.maximum(weight.mean(), 1e-20))
