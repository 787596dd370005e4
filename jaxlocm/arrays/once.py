"""`once`: the identity, with a hint for speed on a CPU.

XLA's CPU compiler fuses the whole history of a value into each loop that reads it, and works it
out again for every element. It ignores `optimization_barrier` in this, but not a call that may
not be inlined. This is a primitive so that the hint survives `grad`, and is free elsewhere.
"""

from typing import TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def once(tree: Tree) -> Tree:
    """Compute these values once, and keep them, before whatever follows."""
    return jax.tree.map(_once.bind, tree)


def _through_a_call(array: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda array: array)(array)


_once = Primitive("once")
_once.def_impl(jax.numpy.asarray)
_once.def_abstract_eval(lambda array: array)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(cotangent)])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda context, array: [array])
mlir.register_lowering(_once, mlir.lower_fun(_through_a_call, multiple_results=False), "cpu")
