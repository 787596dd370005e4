"""A batch of pytrees as one row of numbers for each, so that a GPU moves it in a kernel or two.

Otherwise every leaf that a `scan` carries or stacks is a kernel of its own, in every step.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlocm.arrays.hints import applies
from jaxlocm.arrays.ops import Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[Tree]):
    """A matrix for each type of number. Index or stack those as you would the tree's leaves."""

    matrices: Any
    layout: tuple | None = field(metadata={"static": True})  # None if the tree is left as it is

    @staticmethod
    def of(batch: Tree) -> "Rows[Tree]":
        if applies("separate_leaves"):
            return Rows(batch, None)
        leaves, structure = jax.tree.flatten(batch)
        columns: dict[str, list[Array]] = {}
        for leaf in leaves:
            stored = leaf.view(_stored_as(leaf.dtype)).reshape(len(leaf), -1)
            columns.setdefault(stored.dtype.name, []).append(stored)
        matrices = {name: jnp.concatenate(parts, axis=1) for name, parts in columns.items()}
        return Rows(matrices, (structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)))

    @property
    def tree(self) -> Tree:
        if self.layout is None:
            return self.matrices
        structure, leaf_types = self.layout
        used, leaves = dict.fromkeys(self.matrices, 0), []
        for shape, dtype in leaf_types:
            name = _stored_as(dtype).name
            start, used[name] = used[name], used[name] + math.prod(shape)
            columns = self.matrices[name][..., start : used[name]]
            leaves.append(columns.reshape(*columns.shape[:-1], *shape).view(dtype))
        return jax.tree.unflatten(structure, leaves)


def _stored_as(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.float32 else dtype
