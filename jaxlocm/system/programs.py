"""Compiled programs on disk.

JAX's own cache finds a program by its traced text, and tracing takes seconds. This one finds it by
what it was made from: a recipe, this package's source, and any code of a user's that was loaded.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxlocm.system import devices as jax_cache
from jaxlocm.system.backend import cpu_detail, cpu_name
from jaxlocm.system.devices import sealed, unsealed
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder, replacing
from jaxlocm.system.package import PACKAGE
from jaxlocm.system.user_code import DIGESTS, is_users

# The code that is loaded, noted so that a later process can tell if any of it has changed.
#
# That process need import none of it, for which a bot would have no time.


class Sources(NamedTuple):
    own_files: dict[str, str | None]  # the user's, with their digests
    installed_files: dict[str, tuple[int, int] | None]  # too many to read: their sizes and times
    origins: dict[str, str | None]  # where the user's top-level modules were found
    plug_ins: list[tuple[str, str, str]]

    @staticmethod
    def loaded() -> "Sources":
        named = {name: getattr(each, "__dict__", {}) for name, each in sys.modules.copy().items()}
        files = {
            name: str(each["__file__"]) for name, each in named.items() if each.get("__file__")
        }
        own = {name: file for name, file in files.items() if is_users(sys.modules[name])}
        on_the_path = (name for name in own if name.isidentifier() and named[name].get("__spec__"))
        return Sources(
            {file: _digest(file) for file in own.values()},
            {file: _stamp(file) for name, file in files.items() if name not in own},
            {name: _origin(name) for name in on_the_path if name != "__main__"},
            _plug_ins(),
        )

    def are_unchanged(self) -> bool:
        return (
            all(_digest(file) == digest for file, digest in self.own_files.items())
            and all(_stamp(file) == stamp for file, stamp in self.installed_files.items())
            and all(_origin(name) == origin for name, origin in self.origins.items())
            and _plug_ins() == self.plug_ins
        )


def _digest(file: str) -> str | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return None


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_size, int(status.st_mtime)  # a container's image keeps only whole seconds


def _origin(module: str) -> str | None:
    return spec.origin if (spec := importlib.util.find_spec(module)) else None


def _plug_ins() -> list[tuple[str, str, str]]:
    from importlib.metadata import entry_points

    installed = entry_points()
    ours = (group for group in installed.groups if group.startswith("jaxlocm."))
    found = (each for group in ours for each in installed.select(group=group))
    return sorted((each.group, each.name, each.value) for each in found)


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
