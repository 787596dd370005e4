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
from jaxlocm.arrays.ops import Tree, short_sum

WORD = 32  # bits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[Tree]):
    """A matrix of 32-bit words. Index or stack it as you would the tree's leaves."""

    words: Any
    layout: tuple | None = field(metadata={"static": True})  # None if the tree is left as it is

    @staticmethod
    def of(batch: Tree) -> "Rows[Tree]":
        """Its leaves must be booleans, or numbers of at most 32 bits."""
        if applies("separate_leaves"):
            return Rows(batch, None)
        leaves, structure = jax.tree.flatten(batch)
        columns = [_as_words(leaf.reshape(len(leaf), -1)) for leaf in leaves]
        ends = np.cumsum([part.shape[1] for part in columns]).tolist()
        leaf_types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        return Rows(jnp.concatenate(columns, axis=1), (structure, leaf_types, tuple(ends[:-1])))

    @property
    def tree(self) -> Tree:
        if self.layout is None:
            return self.words
        structure, leaf_types, bounds = self.layout
        columns = jnp.split(self.words, bounds, axis=-1)
        leaves = (_from_words(part, *kind) for part, kind in zip(columns, leaf_types, strict=True))
        return jax.tree.unflatten(structure, leaves)


def _as_words(columns: Array) -> Array:
    if columns.dtype != bool:
        return columns.astype(_widened(columns.dtype)).view(jnp.int32)
    count = columns.shape[1]
    bits = jnp.pad(columns, ((0, 0), (0, -count % WORD))).reshape(len(columns), -1, WORD)
    return short_sum((bits << np.arange(WORD, dtype=np.int32))[..., :count])


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype != np.dtype(bool):
        return words.view(_widened(dtype)).astype(dtype).reshape(*words.shape[:-1], *shape)
    bits = (words[..., None] >> np.arange(WORD, dtype=np.int32)) & 1 != 0
    rows = words.shape[:-1]
    return bits.reshape(*rows, -1)[..., : math.prod(shape)].reshape(*rows, *shape)


def _widened(dtype: np.dtype) -> type:
    return jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else jnp.int32
