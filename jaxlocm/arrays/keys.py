"""The random keys that users pass: typed or raw, and of any of JAX's generators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, UInt32

from jaxlocm.system.errors import JaxlocmError

# To trace with, since a real key would start JAX.
RAW_KEY = jax.ShapeDtypeStruct((2,), np.uint32)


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
