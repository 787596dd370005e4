"""A device's place among those that share a learner's games."""

from dataclasses import dataclass

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlocm.arrays.ops import Tree


@dataclass(frozen=True)
class Shard:
    """Under `shard_map`, the named axis and its size. By default there is one device alone."""

    axis_name: str | None = None
    count: int = 1

    @property
    def index(self) -> Array | int:
        return 0 if self.axis_name is None else jax.lax.axis_index(self.axis_name)

    def sum(self, value: Array) -> Array:
        return value if self.axis_name is None else jax.lax.psum(value, self.axis_name)

    def mean(self, tree: Tree) -> Tree:
        if self.axis_name is None:
            return tree
        vector, unravel = ravel_pytree(tree)  # one exchange, and not one for each leaf
        return unravel(jax.lax.pmean(vector, self.axis_name))
