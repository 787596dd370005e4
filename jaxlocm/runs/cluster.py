"""The processes of one run: how they find each other, and what they agree on between chunks."""

import json
import os
import re
import socket
import sys
import time
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxlocm.learn.learner import LearnerState
from jaxlocm.system.devices import use_compilation_cache
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import visible_cards

FIRST_PORT, PORTS = 61_440, 4_096  # above those that Linux hands out by itself
PATIENCE = 120  # seconds
LOOPBACK = "127.0.0.1", "localhost", "::1"


class Cluster(NamedTuple):
    """How the processes of one run find each other. Under SLURM, none of it is needed."""

    coordinator: str | None = None
    num_processes: int | None = None
    process_id: int | None = None


class Request(NamedTuple):
    """What one process was asked to train."""

    out: str | None
    settings: dict[str, Any]


class Task(NamedTuple):
    """One of a SLURM step."""

    cluster: Cluster  # of all the step's tasks
    local_id: int
    local_count: int  # on this node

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
    count = _number("SLURM_STEP_NUM_TASKS", 1)
    nodes = _number("SLURM_STEP_NUM_NODES", 0)
    # The first of "gpu[03-07,12],login" is "gpu03".
    names = re.sub(r"\[(\d+)[^]]*]", r"\1", os.environ.get("SLURM_STEP_NODELIST", ""))
    host = LOOPBACK[0] if nodes == 1 else names.partition(",")[0]
    # JAX goes by the job alone, so that two steps of one job would meet at one port.
    step = 67 * _number("SLURM_JOB_ID", 0) + _number("SLURM_STEP_ID", 0)
    port = _number("JAX_COORDINATOR_PORT", FIRST_PORT + step % PORTS)

    layout = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in layout for _ in range(int(times or 1))]
    node = _number("SLURM_NODEID", 0)
    return Task(
        Cluster(f"{host}:{port}", count, _number("SLURM_PROCID", 0)),
        local_id=_number("SLURM_LOCALID", 0),
        local_count=by_node[node] if node < len(by_node) else -(-count // max(nodes, 1)),
    )


def _number(variable: str, default: int) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else default


def join_cluster(cluster: Cluster, request: Request) -> int:
    """Gives the number of processes that share this one's run."""
    coordinator = cluster.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    cluster = cluster._replace(coordinator=coordinator)
    is_implied = cluster == Cluster()
    task = this_task()
    cards = task.own_cards() if task and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None
    if cards:
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, cards)))
    if task and task.cluster.num_processes != 1:
        given: Any = {name: each for name, each in cluster._asdict().items() if each is not None}
        if given.get("num_processes") == 1:
            return 1
        cluster = task.cluster._replace(**given)
    elif is_implied or (cluster.num_processes == 1 and not cluster.process_id):
        return 1

    address, count, process_id = cluster
    if address is None or count is None or process_id is None:
        raise JaxlocmError("a cluster needs all of --coordinator, --num-processes and --process-id")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise JaxlocmError(f"the coordinator must be HOST:PORT, not {address!r}")
    if process_id not in range(count):
        raise JaxlocmError(f"--process-id must be from 0 to {count - 1}")

    host = host.strip("[]")
    try:  # before JAX joins them, which cannot be undone
        if process_id == 0:
            requests = _collected(host, int(port), request, count)
        else:
            requests = _fetched(host, int(port), request)
    except (OSError, ValueError) as error:
        raise JaxlocmError(f"the {count} processes could not meet at {address}: {error}") from None
    if is_implied and _are_independent(requests):
        return 1
    if differing := _differences(requests, with_folders=is_implied):
        raise JaxlocmError(
            f"the processes of one run must agree, and these differ in {', '.join(differing)}; "
            "for separate runs, give each its own --out"
        )

    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        *cluster,
        local_device_ids=cards,
        # By default the coordinator listens on every interface, which a local one does not need.
        coordinator_bind_address=address if host in LOOPBACK else None,
        initialization_timeout=PATIENCE,
    )
    # Only process 0 writes the cache. If it then skipped compiling, the others would wait for ever
    # for its share of the autotuning.
    use_compilation_cache(False)
    return count


def _collected(host: str, port: int, request: Request, count: int) -> list[Request]:
    """Process 0 hears every request, and tells all of them to the others."""
    print(f"Waiting for {count} tasks; with --num-processes 1, each trains alone.", file=sys.stderr)
    family = socket.getaddrinfo(host, port)[0][0]
    place = host if host in LOOPBACK else "", port
    with socket.create_server(place, family=family, backlog=count) as server:
        server.settimeout(PATIENCE)
        others = [server.accept()[0] for _ in range(count - 1)]
    requests = [json.loads(json.dumps(request)), *map(_received, others)]
    for other in others:
        with other:
            other.sendall(json.dumps(requests).encode() + b"\n")
    return [Request(*each) for each in requests]


def _fetched(host: str, port: int, request: Request) -> list[Request]:
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            with socket.create_connection((host, port), PATIENCE) as first:
                first.sendall(json.dumps(request).encode() + b"\n")
                return [Request(*each) for each in _received(first)]
        except ConnectionRefusedError:  # process 0 is still starting
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def _received(connection: socket.socket) -> Any:
    connection.settimeout(PATIENCE)
    with connection.makefile("rb") as lines:
        return json.loads(lines.readline())


def _are_independent(requests: list[Request]) -> bool:
    """Each has a folder of its own, or will pick one for settings of its own."""
    runs = {each.out or json.dumps(each.settings, sort_keys=True) for each in requests}
    return len(runs) == len(requests) > 1


def _differences(requests: list[Request], with_folders: bool) -> list[str]:
    """Hosts that were joined by hand may mount one folder at different paths."""
    first, *others = (each.settings | {"--out": with_folders and each.out} for each in requests)
    return [name for name in first if any(other.get(name) != first[name] for other in others)]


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
