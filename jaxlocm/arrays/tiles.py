"""Large batches on a CPU, a piece at a time, so that the work in progress stays in its caches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

LARGEST_TILE = 512
SMALLEST_TILE = 128


def in_tiles(batched: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, whose arguments and results all have the batch as their first axis."""

    def tiled(*arguments: Any) -> Result:
        size = len(jax.tree.leaves(arguments)[0])
        fitting = (tile for tile in range(LARGEST_TILE, SMALLEST_TILE - 1, -1) if size % tile == 0)
        tile = next(fitting, size)
        if size <= LARGEST_TILE or tile == size or jax.default_backend() != "cpu":
            return batched(*arguments)
        tiles = jax.tree.map(
            lambda leaf: leaf.reshape(size // tile, tile, *leaf.shape[1:]), arguments
        )
        results = jax.lax.map(lambda tile: batched(*tile), tiles)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), results)

    return tiled
