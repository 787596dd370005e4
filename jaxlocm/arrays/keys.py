"""Checks on the random keys that users pass."""

from typing import Any

import jax
import numpy as np

from jaxlocm.system.errors import JaxlocmError


def key_shape(function: str, key: Any) -> tuple[int, ...]:
    """() for one key, typed or raw, and else the shape of the batch of keys."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return shape
    if dtype == np.uint32 and shape[-1:] in ((2,), (4,)):
        return shape[:-1]
    given = type(key).__name__ if dtype is None else f"{dtype} of shape {shape}"
    raise JaxlocmError(f"{function} takes a key, such as jax.random.key(0), not {given}")


def require_one_key(function: str, key: Any) -> None:
    if shape := key_shape(function, key):
        raise JaxlocmError(
            f"{function} takes one key, not a batch of shape {shape}; call it through jax.vmap"
        )
