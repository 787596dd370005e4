"""JAX's own cache of compiled programs. Left alone, it keeps a torn entry for ever."""

import contextlib

import jax
from jax._src import compilation_cache  # there is no public way to give JAX another store
from jax._src.lru_cache import LRUCache

from jaxlocm.system.files import cache_folder
from jaxlocm.system.seals import has_seal, sealed, unsealed


def turn_on() -> None:
    """In our folder, unless the user has named one."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("xla")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    vars(compilation_cache)["LRUCache"] = _CheckedCache


def switch(is_on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", is_on)
    compilation_cache.reset_cache()  # JAX reads the setting only once


def is_on() -> bool:
    return jax.config.values["jax_enable_compilation_cache"]


class _CheckedCache(LRUCache):
    def put(self, key: str, value: bytes) -> None:
        super().put(key, sealed(value))

    def get(self, key: str) -> bytes | None:
        if (stored := super().get(key)) is None:
            return None
        with contextlib.suppress(Exception):  # each compressor has its own errors
            if has_seal(stored):
                return unsealed(stored)
            if compilation_cache.decompress_executable(stored):  # JAX wrote it without us
                return stored
        (self.path / f"{key}-cache").unlink(missing_ok=True)  # `put` never writes over one
        return None
