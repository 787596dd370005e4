"""Joins the processes that were given one run into a cluster, before JAX makes its devices."""

import json
import os
import sys
from typing import Any, NamedTuple

import jax
from jax._src import distributed  # only its client can carry a message before there are devices

from jaxlocm.system import jax_cache, slurm
from jaxlocm.system.errors import JaxlocmError

PATIENCE = 120  # seconds
LOOPBACK = "127.0.0.1", "localhost", "[::1]"


class Cluster(NamedTuple):
    """How the processes of one run find each other. Under SLURM, none of it is needed."""

    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None


class Request(NamedTuple):
    """What one process was asked to train."""

    out: str | None
    settings: dict[str, Any]


def join_cluster(cluster: Cluster, request: Request) -> int:
    """Gives the number of processes that share this one's run."""
    coordinator = cluster.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    cluster, task = cluster._replace(coordinator=coordinator), slurm.this_task()
    cards = task.own_cards() if task and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None
    if cards:
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, cards)))
    is_implied = cluster == Cluster()
    if cluster.num_processes == 1 and not cluster.process_id:
        return 1
    if task and task.step_size > 1:
        cluster = _completed(cluster, task)
        if task.id == 0:
            words = (
                f"Waiting for {task.step_size} tasks; with --num-processes 1, each trains alone."
            )
            print(words, file=sys.stderr)
    elif is_implied:
        return 1
    else:
        _require_complete(cluster)
    _connect(cluster, cards)
    requests = _exchanged(request)
    if is_implied and _are_independent(requests):
        _leave()
        return 1
    if differing := _differences(requests, with_folders=is_implied):
        _leave()
        raise JaxlocmError(
            f"the processes of one run must agree, and these differ in {', '.join(differing)}; "
            "for separate runs, give each its own --out"
        )
    # Only process 0 writes the cache. If it then skipped compiling, the others would wait for ever
    # for its share of the autotuning.
    jax_cache.switch(False)
    return cluster.num_processes or 1


def _completed(cluster: Cluster, task: slurm.Task) -> Cluster:
    """With several nodes, JAX finds the first one's name."""
    os.environ["JAX_COORDINATOR_PORT"] = str(task.port)
    return Cluster(
        cluster.coordinator or (f"{LOOPBACK[0]}:{task.port}" if task.is_on_one_node else None),
        task.step_size if cluster.num_processes is None else cluster.num_processes,
        task.id if cluster.process_id is None else cluster.process_id,
    )


def _require_complete(cluster: Cluster) -> None:
    _host_of(cluster)
    if None in cluster:
        raise JaxlocmError("a cluster needs all of --coordinator, --num-processes and --process-id")


def _host_of(cluster: Cluster) -> str:
    host, _, port = (cluster.coordinator or "").rpartition(":")
    if cluster.coordinator and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise JaxlocmError(f"the coordinator must be HOST:PORT, not {cluster.coordinator!r}")
    return host


def _connect(cluster: Cluster, cards: list[int] | None) -> None:
    if cluster.process_id not in range(count := cluster.num_processes or 0):
        raise JaxlocmError(f"--process-id must be from 0 to {count - 1}")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        cluster.coordinator,
        cluster.num_processes,
        cluster.process_id,
        local_device_ids=cards,
        cluster_detection_method=None if cluster.coordinator else "slurm",
        # By default the coordinator listens on every interface, which a local one does not need.
        coordinator_bind_address=cluster.coordinator if _host_of(cluster) in LOOPBACK else None,
        initialization_timeout=PATIENCE,
    )


def _exchanged(request: Request) -> list[Request]:
    state = distributed.global_state
    if (client := state.client) is None:
        return [request]
    client.key_value_set(f"jaxlocm/{state.process_id}", json.dumps(request))
    return [
        Request(*json.loads(client.blocking_key_value_get(f"jaxlocm/{each}", 1000 * PATIENCE)))
        for each in range(state.num_processes)
    ]


def _are_independent(requests: list[Request]) -> bool:
    """Each has a folder of its own, or will pick one for settings of its own."""
    runs = {each.out or json.dumps(each.settings, sort_keys=True) for each in requests}
    return len(runs) == len(requests) > 1


def _differences(requests: list[Request], with_folders: bool) -> list[str]:
    """Hosts that were joined by hand may mount one folder at different paths."""
    first, *others = (each.settings | {"--out": with_folders and each.out} for each in requests)
    return [name for name in first if any(other.get(name) != first[name] for other in others)]


def _leave() -> None:
    jax.distributed.shutdown()
    distributed.global_state.process_id, distributed.global_state.num_processes = 0, 1
