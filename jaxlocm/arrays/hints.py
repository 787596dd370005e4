"""The switch for the hints that make a CPU fast. None of them changes what is computed."""

import os
from contextlib import AbstractContextManager
from typing import Literal, get_args

import jax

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
