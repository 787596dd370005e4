"""Compiled programs on disk.

JAX's own cache finds a program by its traced text, and tracing takes seconds. This one finds it by
what it was made from: a recipe, this package's source, and any code of a user's that was loaded.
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
from jax.stages import Compiled

from jaxlocm.system import jax_cache
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder, replacing
from jaxlocm.system.machine import cpu_detail, cpu_name
from jaxlocm.system.package import PACKAGE
from jaxlocm.system.seals import sealed, unsealed
from jaxlocm.system.sources import Sources
from jaxlocm.system.user_code import DIGESTS


def load(recipe: object, devices: Sequence[jax.Device]) -> Compiled | None:
    """The program stored under a recipe with the same `repr`, if there is one."""
    if (path := _path(recipe, devices)) is None:
        return None
    try:
        # The folder is the user's own, and holds only what `build` wrote.
        sources, (code, inputs, outputs) = pickle.loads(unsealed(path.read_bytes()))
        if sources is not None and not sources.are_unchanged():
            return None
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
    except Exception:  # missing, or damaged in any way: it is simply compiled again
        return None


def build(
    recipe: object,
    devices: Sequence[jax.Device],
    compile_it: Callable[[], Compiled],
    has_plug_in: bool = False,
) -> Compiled:
    """Compiles a program, and stores it if the cache can be written."""
    if (path := _path(recipe, devices)) is None:
        return compile_it()
    sources = Sources.loaded() if has_plug_in or DIGESTS else None
    with _without_jax_cache():
        program = compile_it()
    # XLA cannot store every program, such as some that sort.
    with contextlib.suppress(JaxlocmError, jax.errors.JaxRuntimeError), replacing(path) as file:
        file.write(sealed(pickle.dumps((sources, serialize_executable.serialize(program)))))
    return program


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that came from JAX's cache is saved without its kernels, and fails when run."""
    was_on = jax_cache.is_on()
    jax_cache.switch(False)
    try:
        yield
    finally:
        jax_cache.switch(was_on)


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
        jax.config.values["jax_default_prng_impl"],
        jax.config.values["jax_threefry_partitionable"],
    )
    processor = platform.machine(), cpu_detail("flags") or cpu_detail("Features") or cpu_name()
    return source, sys.version, jax.__version__, jaxlib.__version__, numerics, processor
