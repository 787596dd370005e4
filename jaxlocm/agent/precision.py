"""Half precision makes training fast. In play it would only change a few moves for the worse."""

import dataclasses
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxlocm.config.schema import Config

Module = TypeVar("Module", bound=nn.Module)
HALVES = "bfloat16", "float16"


def in_float32(module: Module) -> Module:
    """With float32 in every field that names half precision, in its submodules too."""
    changes = {}
    for field in dataclasses.fields(module):
        if field.init and field.name not in ("parent", "name", "param_dtype"):
            leaves, structure = jax.tree.flatten(getattr(module, field.name))
            widened = list(map(_widened, leaves))
            if any(new is not old for new, old in zip(widened, leaves, strict=True)):
                changes[field.name] = jax.tree.unflatten(structure, widened)
    return module.clone(**changes) if changes else module


def _widened(value: Any) -> Any:
    if isinstance(value, nn.Module):
        return in_float32(value)
    if isinstance(value, Config) and value.precision in HALVES:
        return value.model_copy(update={"precision": "float32"})
    if isinstance(value, str):
        return "float32" if value in HALVES else value
    name = value.name if isinstance(value, np.dtype) else isinstance(value, type) and value.__name__
    return jnp.dtype("float32") if name in HALVES else value
