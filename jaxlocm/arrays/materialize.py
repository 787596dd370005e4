"""`materialize`: the identity, with a hint for speed on a CPU.

XLA's CPU compiler fuses the whole history of a value into each loop that reads it, and works it
out again for every element. It ignores `optimization_barrier` in this, but not a call that may
not be inlined. This is a primitive so that the hint survives `grad`, and is free elsewhere.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlocm.arrays.hints import enabled_hints
from jaxlocm.arrays.keys import is_typed_key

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
