"""Constants under `shard_map`, which by default checks what varies from device to device."""

import functools
from typing import Any

import jax

from jaxlocm.arrays.ops import Tree


def varying_with(source: Any, tree: Tree) -> Tree:
    """The same values, marked to vary as `source` does, so that a loop may start from them."""
    axes = frozenset().union(*map(_axes_of, jax.tree.leaves(source)))
    return jax.tree.map(functools.partial(_varying_over, axes), tree) if axes else tree


def _axes_of(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def _varying_over(axes: frozenset, leaf: Any) -> Any:
    missing = tuple(axes - _axes_of(leaf))
    return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf
