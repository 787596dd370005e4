"""Large batches on a CPU, a piece at a time, so that the work in progress stays in its caches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxlocm.arrays.hints import applies

Result = TypeVar("Result")

LARGEST_TILE = 512


def in_tiles(batched: Callable[..., Result], largest: int = LARGEST_TILE) -> Callable[..., Result]:
    """The same function, whose arguments and results all have the batch as their first axis."""
    return _tiled(batched, largest, join=lambda leaf: jax.lax.collapse(leaf, 0, 2))


def mean_in_tiles(batched: Callable[..., Result], largest: int) -> Callable[..., Result]:
    """The same function, whose results are all means over the batch."""
    return _tiled(batched, largest, join=lambda leaf: leaf.mean(axis=0))


def _tiled(
    batched: Callable[..., Result], largest: int, join: Callable[[jax.Array], jax.Array]
) -> Callable[..., Result]:
    def tiled(*arguments: Any) -> Result:
        size = len(jax.tree.leaves(arguments)[0])
        fitting = (tile for tile in range(largest, (largest - 1) // 4, -1) if size % tile == 0)
        tile = next(fitting, size)
        if size <= largest or tile == size or not applies("tiles"):
            return batched(*arguments)
        tiles = jax.tree.map(
            lambda leaf: leaf.reshape(size // tile, tile, *leaf.shape[1:]), arguments
        )
        return jax.tree.map(join, jax.lax.map(lambda tile: batched(*tile), tiles))

    return tiled
