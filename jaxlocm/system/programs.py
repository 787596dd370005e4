"""Compiled programs on disk.

JAX's own cache finds a program by its traced text, and tracing takes seconds. This one finds it by
what it was made from, so it is only for programs whose code is all in this package, or in the files
that `--import` ran.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder, replacing
from jaxlocm.system.machine import cpu_detail
from jaxlocm.system.package import PACKAGE
from jaxlocm.system.user_code import DIGESTS


def load(recipe: object, devices: Sequence[jax.Device]) -> Compiled | None:
    """The program stored under a recipe with the same `repr`, if there is one."""
    if (path := _path(recipe, devices)) is None:
        return None
    try:
        # The folder is the user's own, and holds only what `build` wrote.
        code, inputs, outputs = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
    except Exception:  # missing, or damaged in any way: it is simply compiled again
        return None


def build(
    recipe: object, devices: Sequence[jax.Device], compile_it: Callable[[], Compiled]
) -> Compiled:
    """Compiles a program, and stores it if the cache can be written."""
    if (path := _path(recipe, devices)) is None:
        return compile_it()
    with _without_jax_cache():
        program = compile_it()
    # XLA cannot store every program, such as some that sort.
    with contextlib.suppress(JaxlocmError, jax.errors.JaxRuntimeError), replacing(path) as file:
        pickle.dump(serialize_executable.serialize(program), file)
    return program


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that came from JAX's cache is saved without its kernels, and fails when run."""

    def switch(is_on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", is_on)
        compilation_cache.reset_cache()  # JAX reads the setting only once

    was_on = jax.config.values["jax_enable_compilation_cache"]
    switch(False)
    try:
        yield
    finally:
        switch(was_on)


def _path(recipe: object, devices: Sequence[jax.Device]) -> Path | None:
    if devices[0].platform != "cpu" or (folder := cache_folder("programs")) is None:
        return None
    key = recipe, devices, _build(), sorted(DIGESTS)
    return folder / hashlib.sha256(repr(key).encode()).hexdigest()


@functools.cache
def _build() -> tuple:
    """All else that machine code depends on: our source, the compiler and the processor."""
    sources = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".csv"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    numerics = (
        os.environ.get("XLA_FLAGS"),
        os.environ.get("JAXLOCM_CPU_HINTS"),
        jax.config.values["jax_enable_x64"],
        jax.config.values["jax_default_matmul_precision"],
    )
    processor = platform.machine(), cpu_detail("flags") or cpu_detail("Features")
    return source, sys.version, jax.__version__, jaxlib.__version__, numerics, processor
