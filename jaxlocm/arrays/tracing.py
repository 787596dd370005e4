"""What a trace tells about a user's function, without running it."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from jaxlocm.arrays.keys import is_typed_key

TRUSTED = "jaxlocm", "jax", "numpy"  # packages whose code does not change while a process runs


def reads_first_input(traced: ClosedJaxpr) -> bool:
    """Whether any result depends on it."""
    return dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1][0]


def fingerprint(traced: ClosedJaxpr) -> str:
    """Names the computation, with its constants.

    `jit` knows a function or a module by its identity and its fields, so it misses a change to a
    global, a closure or a class. With this among the static arguments, it misses none.
    """
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(traced)).encode())
    for constant in _constants(traced):
        if not isinstance(constant, jax.core.Tracer):
            words = jax.random.key_data(constant) if is_typed_key(constant) else constant
            digest.update(np.asarray(words).tobytes())
    return digest.hexdigest()[:16]


def _constants(part: Any) -> Iterator[Any]:
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield from (each.val for each in equation.invars if isinstance(each, Literal))
            for parameter in jax.tree.leaves(equation.params):
                yield from _constants(parameter)


def has_users_code(part: Any) -> bool:
    """Whether a module, a player or a function holds a class or a function that is not ours."""
    if isinstance(part, tuple | list):
        return any(map(has_users_code, part))
    if isinstance(part, functools.partial):
        function = getattr(part.func, "fun", part.func)  # JAX wraps a partial within a partial
        return has_users_code((function, part.args, *part.keywords.values()))
    is_record = dataclasses.is_dataclass(part) and not isinstance(part, type)
    if not (is_record or callable(part)):
        return False
    if str(getattr(part, "__module__", "")).partition(".")[0] not in TRUSTED:
        return True
    fields = dataclasses.fields(part) if is_record else ()
    return any(has_users_code(getattr(part, field.name)) for field in fields if field.repr)
