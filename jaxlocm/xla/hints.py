"""Hints to XLA's CPU compiler. None of them changes what is computed."""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlocm.xla.guards import is_typed_key

Hint = Literal["column_major", "materialize", "tiles", "separate_leaves", "sequential"]
HINTS: frozenset[Hint] = frozenset(get_args(Hint))

_is_off = os.environ.get("JAXLOCM_CPU_HINTS", "").lower() in ("0", "false", "off", "no")
_enabled = jax.make_user_context(frozenset() if _is_off else HINTS)  # `jit` retraces if it changes


def enabled_hints() -> frozenset[Hint]:
    return _enabled.value


def only_hints(hints: frozenset[Hint]) -> AbstractContextManager:
    """Within this block the others are off. With none, a CPU takes the path that a GPU does."""
    return _enabled(hints)


def applies(hint: Hint) -> bool:
    return hint in enabled_hints() and jax.default_backend() == "cpu"


# `materialize`: the identity, with a hint for speed on a CPU.
#
# XLA's CPU compiler fuses the whole history of a value into each loop that reads it, and works it
# out again for every element. It ignores `optimization_barrier` in this, but not a call that may
# not be inlined. This is a primitive so that the hint survives `grad`, and is free elsewhere.

Tree = TypeVar("Tree")
Inputs = ParamSpec("Inputs")


def materialize(tree: Tree) -> Tree:
    """Compute these values once, and keep them, before whatever follows."""
    return jax.tree.map(_one, tree) if "materialize" in enabled_hints() else tree


def materialized(function: Callable[Inputs, Tree]) -> Callable[Inputs, Tree]:
    """For a function whose every caller would `materialize` its result."""
    return functools.wraps(function)(lambda *args, **named: materialize(function(*args, **named)))


def _one(array: Any) -> Array:
    if is_typed_key(array):  # JAX's check for reused keys would take this for a use
        return jax.random.wrap_key_data(_one(jax.random.key_data(array)), dtype=array.dtype)
    return _primitive.bind(array)


def _through_a_call(array: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda array: array)(array)


_primitive = Primitive("materialize")
_primitive.def_impl(jax.numpy.asarray)
_primitive.def_abstract_eval(lambda array: array)
ad.deflinear2(_primitive, lambda cotangent, _: [_primitive.bind(cotangent)])
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, lambda context, array: [array])
mlir.register_lowering(_primitive, mlir.lower_fun(_through_a_call, multiple_results=False), "cpu")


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


def varying_with(source: Any, tree: Tree) -> Tree:
    """The same values, marked to vary as `source` does, so that a loop may start from them."""
    axes = frozenset().union(*map(_axes_of, jax.tree.leaves(source)))
    return jax.tree.map(functools.partial(_varying_over, axes), tree) if axes else tree


def _axes_of(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def _varying_over(axes: frozenset, leaf: Any) -> Any:
    missing = tuple(axes - _axes_of(leaf))
    return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf
