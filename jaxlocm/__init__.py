"""Legends of Code and Magic as pure JAX functions, and an agent that learns to play it.

Names load on first use, so that the environment costs no training library and `--help` no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxlocm.env.auto_reset import AutoReset as AutoReset
    from jaxlocm.env.environment import Env as Env
    from jaxlocm.env.environment import make as make

_HOMES = {
    "AutoReset": "env.auto_reset",
    "Env": "env.environment",
    "make": "env.environment",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
