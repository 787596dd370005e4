"""What public functions do about JAX's settings, its strict modes, and users' random keys."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, UInt32

from jaxlocm.system.errors import JaxlocmError

Tree = TypeVar("Tree")

# To trace with, since a real key would start JAX.
RAW_KEY = jax.ShapeDtypeStruct((2,), np.uint32)

_forks_after_jax_started: list[int] = []


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """We rely on NumPy's promotion, and keep weights and tables on the host until they are used."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For a player. A GPU would round a float32 product to 10 bits, and play other moves."""
    with usual_settings(), jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def compiled_run() -> Iterator[None]:
    """For what plays whole batches of games, which would take hours one operation at a time."""
    refuse_late_fork()
    with usual_settings(), jax.disable_jit(False):
        yield


def refuse_late_fork() -> None:
    if _forks_after_jax_started:
        raise JaxlocmError(
            "this process was forked after JAX had started, and JAX would hang in it. Start "
            'workers with multiprocessing.get_context("spawn"). Gymnasium takes '
            'vector_kwargs={"context": "spawn"}, or vectorization_mode="vector_entry_point", '
            'which is also faster; Stable-Baselines3 takes start_method="spawn"'
        )


def _note_fork() -> None:
    from jaxlocm.system.devices import has_started

    if has_started():
        _forks_after_jax_started.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_typed_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_words(key: PRNGKeyArray) -> UInt32[Array, "*keys words"]:
    """Unlike `jax.random.key_data`, it takes a raw key of another size than the default one's."""
    return jax.random.key_data(key) if is_typed_key(key) else jnp.asarray(key)


def key_shape(function: str, key: Any) -> tuple[int, ...]:
    """() for one key, typed or raw, and else the shape of the batch of keys."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if is_typed_key(key):
        return shape
    if dtype == np.uint32 and shape[-1:] in ((2,), (4,), _default_shape()):
        return shape[:-1]
    given = type(key).__name__ if dtype is None else f"{dtype} of shape {shape}"
    raise JaxlocmError(f"{function} takes a key, such as jax.random.key(0), not {given}")


def _default_shape() -> tuple[int, ...]:
    return (1,) if jax.config.values["jax_default_prng_impl"] == "philox2x32" else (2,)


def require_one_key(function: str, key: Any) -> None:
    if shape := key_shape(function, key):
        raise JaxlocmError(
            f"{function} takes one key, not a batch of shape {shape}; call it through jax.vmap"
        )


def varying_with(source: Any, tree: Tree) -> Tree:
    """The same values, marked to vary as `source` does under `shard_map`, to start a loop from."""
    axes = frozenset().union(*map(_axes_of, jax.tree.leaves(source)))
    return jax.tree.map(functools.partial(_varying_over, axes), tree) if axes else tree


def _axes_of(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.Array) else frozenset()


def _varying_over(axes: frozenset, leaf: Any) -> Any:
    missing = tuple(axes - _axes_of(leaf))
    return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf
