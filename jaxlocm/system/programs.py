"""Compiled programs on disk.

JAX's own cache finds a program by its traced text, and tracing takes seconds. This one finds it by
what it was made from, so it is only for programs whose code is all in this package.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder, replacing
from jaxlocm.system.machine import cpu_detail
from jaxlocm.system.package import PACKAGE


def load(recipe: object, devices: Sequence[jax.Device]) -> Compiled | None:
    """The program stored under a recipe with the same `repr`, if there is one."""
    if (path := _path(recipe, devices)) is None:
        return None
    try:
        # The folder is the user's own, and holds only what `store` wrote.
        code, inputs, outputs = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
    except Exception:  # missing, or damaged in any way: it is simply compiled again
        return None


def store(recipe: object, devices: Sequence[jax.Device], program: Compiled) -> None:
    """Does nothing if the cache cannot be written."""
    if path := _path(recipe, devices):
        with contextlib.suppress(JaxlocmError), replacing(path) as file:
            pickle.dump(serialize_executable.serialize(program), file)


def _path(recipe: object, devices: Sequence[jax.Device]) -> Path | None:
    if devices[0].platform != "cpu" or (folder := cache_folder("programs")) is None:
        return None
    return folder / hashlib.sha256(repr((recipe, devices, _build())).encode()).hexdigest()


@functools.cache
def _build() -> tuple:
    """All else that machine code depends on: our source, the compiler and the processor."""
    sources = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".csv"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    numerics = (
        os.environ.get("XLA_FLAGS"),
        jax.config.values["jax_enable_x64"],
        jax.config.values["jax_default_matmul_precision"],
    )
    processor = platform.machine(), cpu_detail("flags") or cpu_detail("Features")
    return source, sys.version, jax.__version__, jaxlib.__version__, numerics, processor
