"""Which moves are learned from, and in which minibatches."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import uniform
from jaxlocm.system.errors import JaxlocmError

CAPPING_ROUNDS = 3


def draw_by_priority(
    key: PRNGKeyArray, priority: Float[Array, " moves"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Rows in proportion to their priority, and weights under which no mean is biased.

    Most moves change little, and their gradients cost as much as those of the moves that matter.
    """

    def summing_to_count(draws: Array) -> Array:
        return draws * count / jnp.maximum(draws.sum(), 1e-20)

    expected = summing_to_count(priority)
    for _ in range(CAPPING_ROUNDS):  # a second copy of a move would teach nothing new
        expected = summing_to_count(jnp.minimum(expected, 1))
    # Systematic sampling, from one random number: a draw's row counts the moves that end before it.
    ends = jnp.ceil(jnp.cumsum(expected) - uniform(key)).astype(jnp.int32)
    rows = jnp.minimum(jnp.cumsum(jnp.bincount(ends, length=count)), len(priority) - 1)
    weight = jnp.where(expected[rows] > 0, 1 / expected[rows], 0)
    return rows, weight / jnp.maximum(weight.mean(), 1e-20)


def shuffled_rows(
    key: PRNGKeyArray, count: int, epochs: int, minibatches: int
) -> Int[Array, "epochs*minibatches size"]:
    """Lays the rows out as minibatches, and turns each column at random. That needs no sort."""
    size, left_over = divmod(count, minibatches)
    if left_over:
        raise JaxlocmError(f"{count} samples do not divide evenly over {minibatches} minibatches")
    turns = (uniform(key, (epochs, 1, size)) * minibatches).astype(jnp.int32)
    rows = (jnp.arange(minibatches)[:, None] + turns) % minibatches * size + jnp.arange(size)
    return rows.reshape(-1, size)
