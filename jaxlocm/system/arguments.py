"""Checks on the arguments of public functions. Each error names the argument."""

import operator
from typing import Any

from jaxlocm.system.errors import JaxlocmError


def whole_number(name: str, value: Any, least: int | None = 0) -> int:
    """Python's integers, NumPy's and JAX's all count."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None:
        raise JaxlocmError(f"{name} must be a whole number, not {value!r}")
    if least is not None and number < least:
        raise JaxlocmError(f"{name} must be at least {least}, not {number}")
    return number


def require_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    """`wanted` says what it should be, and where to get one."""
    if not isinstance(value, kind):
        raise JaxlocmError(f"{name} must be {wanted}, not {type(value).__name__}")
