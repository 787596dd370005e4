"""The processes of one run: how they find each other, and what they agree on between chunks."""

import json
import os
import re
import sys
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import distributed  # only its client can carry a message before there are devices
from jax.experimental import multihost_utils

from jaxlocm.learn.learner import LearnerState
from jaxlocm.system import devices as jax_cache
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import visible_cards

FIRST_PORT, PORTS = 61_440, 4_096  # above those that Linux hands out by itself


class Task(NamedTuple):
    id: int
    step_size: int  # in tasks
    local_id: int
    local_count: int  # on this node
    port: int  # at which the step's tasks meet
    is_on_one_node: bool

    def own_cards(self) -> list[int] | None:
        """Its share, by place among the cards that it sees. JAX would take one, by its local id."""
        listed = os.environ.get("CUDA_VISIBLE_DEVICES", "")
        if not (cards := len(visible_cards()) or len(re.findall(r"[^,\s]+", listed))):
            return None
        per_task = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # [TYPE:]COUNT
        sees_only_its_own = per_task == str(cards) or cards < _number("SLURM_GPUS_ON_NODE", 0)
        if sees_only_its_own:
            return list(range(cards))
        share = max(cards // self.local_count, 1)
        return [(self.local_id * share + each) % cards for each in range(share)]


def this_task() -> Task | None:
    """None outside a job step, and in a batch script or the shell of `srun --pty`."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or (
        "SLURM_PTY_PORT" in os.environ and os.isatty(0)
    ):
        return None
    count, nodes = _number("SLURM_STEP_NUM_TASKS", 1), _number("SLURM_STEP_NUM_NODES", 0)
    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in layout for _ in range(int(times or 1))]
    node = _number("SLURM_NODEID", 0)
    # JAX goes by the job alone, so that two steps of one job would meet at one port.
    step = 67 * _number("SLURM_JOB_ID", 0) + _number("SLURM_STEP_ID", 0)
    return Task(
        id=_number("SLURM_PROCID", 0),
        step_size=count,
        local_id=_number("SLURM_LOCALID", 0),
        local_count=by_node[node] if node < len(by_node) else -(-count // max(nodes, 1)),
        port=_number("JAX_COORDINATOR_PORT", FIRST_PORT + step % PORTS),
        is_on_one_node=nodes == 1,
    )


def _number(variable: str, default: int) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else default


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
    cluster, task = cluster._replace(coordinator=coordinator), this_task()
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


def _completed(cluster: Cluster, task: Task) -> Cluster:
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


def agreed(stop: int, seconds: float) -> tuple[int, float]:
    """Processes must stop together, though each has its own signals and its own clock."""
    if jax.process_count() == 1:
        return stop, seconds
    everyone = multihost_utils.process_allgather(np.array([stop, seconds], np.float32))
    return int(everyone[:, 0].max()), float(everyone[0, 1])


def the_leaders(number: int) -> int:
    return number if jax.process_count() == 1 else int(multihost_utils.broadcast_one_to_all(number))


def require_equal_shares() -> None:
    counts = Counter(device.process_index for device in jax.devices()).values()
    if len(set(counts)) > 1:
        raise JaxlocmError(
            f"each process needs the same number of devices, and these have {list(counts)}"
        )


def wait_for_all() -> None:
    agreed(0, 0)


def gathered(state: LearnerState) -> LearnerState:
    if jax.process_count() == 1:
        return jax.device_get(state)
    return multihost_utils.process_allgather(state, tiled=True)
