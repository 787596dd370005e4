"""Telling JAX about this machine. Devices must be set up before JAX's first computation."""

import contextlib
import functools
import os
from typing import Any, NamedTuple

import jax
import psutil

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder

FEWEST_ENVS_PER_CORE = 128  # below this, waiting for the other cores costs more than they give
CLUSTER_PATIENCE = 120  # seconds


class Cluster(NamedTuple):
    """How the processes of one run find each other. Under SLURM, JAX works all of it out."""

    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None


def configure_jax(num_envs: int | None = None, *, devices: int | None = None) -> None:
    """Turns on the compilation cache, and makes each CPU core a device, unless told otherwise.

    XLA runs small operations on one thread, so two devices do nearly twice the work of one. With
    `num_envs`, it makes only as many as can share that many games evenly and usefully; with
    `devices`, so many.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("xla")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    count_is_set = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if count_is_set or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = devices or usable_cores()
    if num_envs is not None:
        useful = range(2, min(cores, num_envs // FEWEST_ENVS_PER_CORE) + 1)
        cores = max((count for count in useful if num_envs % count == 0), default=1)
    with contextlib.suppress(RuntimeError):  # JAX has already started: keep what it has
        jax.config.update("jax_num_cpu_devices", cores)


@functools.cache
def quick_compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters, where it still has them, compile our programs in far less time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" not in str(error):
            raise
        return {}
    return options


def has_started() -> bool:
    """Whether JAX has made its devices. It has no public way to ask without making them."""
    from jax._src import xla_bridge

    return bool(getattr(xla_bridge, "_backends", None))


def caches_programs() -> bool:
    return jax.config.values["jax_enable_compilation_cache"]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def join_cluster(cluster: Cluster) -> None:
    """Starts `jax.distributed` if the settings or a SLURM job step ask for several processes."""
    coordinator = cluster.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    in_slurm_step = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    if not in_slurm_step and coordinator is None and cluster == Cluster():
        return
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise JaxlocmError(f"the coordinator must be HOST:PORT, not {coordinator!r}")
    if not in_slurm_step:
        if coordinator is None or cluster.num_processes is None or cluster.process_id is None:
            raise JaxlocmError(
                "a cluster needs all of --coordinator, --num-processes and --process-id"
            )
        if not 0 <= cluster.process_id < cluster.num_processes:
            raise JaxlocmError(f"--process-id must be from 0 to {cluster.num_processes - 1}")
    # By default the coordinator listens on every interface, which a local cluster does not need.
    is_local = host in ("localhost", "127.0.0.1", "[::1]")
    jax.distributed.initialize(
        coordinator,
        cluster.num_processes,
        cluster.process_id,
        coordinator_bind_address=coordinator if is_local else None,
        initialization_timeout=CLUSTER_PATIENCE,
    )


def memory_per_device() -> int:
    """Bytes that a program may use on each local device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return (
        statistics.get("bytes_limit") or psutil.virtual_memory().total // jax.local_device_count()
    )
