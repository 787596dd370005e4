"""Telling JAX about this machine. Devices must be set up before JAX's first computation."""

import contextlib
import functools
import os
import warnings
from typing import Any

import jax
import psutil
from jax.experimental.compilation_cache import compilation_cache

from jaxlocm.system.files import cache_folder
from jaxlocm.system.nvidia import visible_cards

FEWEST_ENVS_PER_CORE = 128  # below this, waiting for the other cores costs more than they give
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older ones compile our programs in far less time
    # XLA's library of kernels is slower than its own loops at all but our matrix products.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has such vectors
}


def configure_jax(num_envs: int | None = None, *, devices: int | None = None) -> None:
    """Turns on the compilation cache, and makes each CPU core a device, unless told otherwise.

    XLA runs small operations on one thread, so two devices do nearly twice the work of one. With
    `num_envs`, it makes only as many as can share that many games evenly and usefully; with
    `devices`, exactly so many, which then compute the same bits however many cores there are.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("xla")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if devices and not visible_cards():
        # XLA divides a sum among its threads, so their number must not follow the machine's cores.
        os.environ.setdefault("PJRT_NPROC", str(devices))
    count_is_set = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if count_is_set or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = devices or usable_cores()
    if num_envs is not None:
        useful = range(2, min(cores, num_envs // FEWEST_ENVS_PER_CORE) + 1)
        cores = max((count for count in useful if num_envs % count == 0), default=1)
    with contextlib.suppress(RuntimeError):  # JAX has already started: keep what it has
        jax.config.update("jax_num_cpu_devices", cores)


def use_compilation_cache(is_on: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", is_on)
    compilation_cache.reset_cache()  # JAX reads the setting only once


@functools.cache
def quick_compiler_options() -> dict[str, Any]:
    """Those of `CPU_OPTIONS` that this version of XLA has."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in CPU_OPTIONS.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options):
            raise
        return False
    return True


def has_started() -> bool:
    """Whether JAX has made its devices, after which it refuses to change their number."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", count + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices_for(num_envs: int) -> list[jax.Device]:
    """All of them, or else as many of this machine's cards as can share the games evenly."""
    devices = jax.devices()
    if jax.default_backend() == "cpu" or jax.process_count() > 1:
        return devices
    count = max(count for count in range(1, len(devices) + 1) if num_envs % count == 0)
    if count < len(devices):
        warnings.warn(
            f"using {count} of {len(devices)} devices, as num_envs ({num_envs}) does not divide "
            f"over more; a multiple of {len(devices)} would use all",
            stacklevel=1,
        )
    return devices[:count]


def memory_per_device() -> int:
    """Bytes that a program may use on each local device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return (
        statistics.get("bytes_limit") or psutil.virtual_memory().total // jax.local_device_count()
    )
