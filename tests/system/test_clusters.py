"""SLURM is played by the variables that `srun` sets."""

import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

from jaxlocm import JaxlocmError
from jaxlocm.runs import cluster


def step(tasks, task, **more):
    variables = {"STEP_NUM_TASKS": tasks, "NTASKS": tasks, "PROCID": task, "LOCALID": task}
    variables |= {"JOB_ID": 7, "STEP_ID": 0, "STEP_NUM_NODES": 1, "STEP_NODELIST": "localhost"}
    return {f"SLURM_{name}": str(value) for name, value in (variables | more).items()}


@pytest.fixture
def srun(monkeypatch):
    def start(*arguments, cards="", **more):
        monkeypatch.setattr(os, "environ", step(*arguments, **more) | {"PATH": ""})
        os.environ["CUDA_VISIBLE_DEVICES"] = cards

    return start


TWO_NODES = {"STEP_NUM_NODES": 2, "NODEID": 1, "LOCALID": 0}


@pytest.mark.parametrize(
    ("tasks", "task", "cards", "more", "share"),
    [
        (4, 3, "0", {"GPUS_PER_TASK": 1}, [0]),
        (2, 1, "2,3", {"GPUS_PER_TASK": "a100:2"}, [0, 1]),
        (2, 1, "0,1", {"GPUS_ON_NODE": 4}, [0, 1]),  # by --gpu-bind
        (4, 3, "0,1,2,3", {"GPUS_ON_NODE": 4}, [3]),
        (2, 1, "4,5,6,7", {"GPUS_PER_TASK": 2}, [2, 3]),  # by --gpu-bind=none
        (2, 1, "0,1,2,3", TWO_NODES | {"STEP_TASKS_PER_NODE": "1(x2)"}, [0, 1, 2, 3]),
        (3, 2, "0,1", TWO_NODES | {"STEP_TASKS_PER_NODE": "2,1"}, [0, 1]),
        (4, 2, "0,1", {}, [0]),
        (2, 1, "", {}, None),
    ],
)
def test_a_nodes_cards_are_shared_out_among_its_tasks(srun, tasks, task, cards, more, share):
    srun(tasks, task, cards=cards, **more)
    assert cluster.this_task().own_cards() == share


def test_jax_is_told_the_step_and_the_cards_and_keeps_no_cache(srun, monkeypatch):
    calls, settings = [], {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **named: calls.append((a, named)))
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(cluster, "_fetched", lambda host, port, request: [request] * 2)

    def join(**flags):
        return cluster.join_cluster(cluster.Cluster(**flags), cluster.Request("run", {}))

    srun(2, 1, cards="0,1,2,3")
    assert (join(num_processes=1), calls, settings) == (1, [], {"jax_cuda_visible_devices": "2,3"})
    assert (join(), settings["jax_enable_compilation_cache"]) == (2, False)
    srun(2, 1, STEP_ID=1)
    join()
    ((address, *place), named), ((other_address, *_), _) = calls
    assert (place, named["local_device_ids"]) == ([2, 1], [2, 3])
    assert named["coordinator_bind_address"] == address != other_address
    assert address.startswith("127.0.0.1:")

    srun(4, 0, PTY_PORT=1)
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    assert (join(), len(calls)) == (1, 2)


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu[03-07,12],login", "gpu03"), ("a,b[1-2]", "a"), ("r[1,2]n[4]", "r1n4")],
)
def test_several_nodes_meet_at_the_first(srun, nodes, first):
    srun(2, 1, STEP_NUM_NODES=2, STEP_NODELIST=nodes)
    assert cluster.this_task().cluster.coordinator.partition(":")[0] == first


@pytest.fixture
def tasks(monkeypatch):
    """Runs two on threads, and gives what each finds, and how many of them JAX has joined."""
    own, joined = threading.local(), []
    monkeypatch.delenv("JAX_COORDINATOR_ADDRESS", raising=False)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *place, **_: joined.append(place))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(cluster, "this_task", lambda: own.task)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def join(number, request):
        own.task = cluster.Task(cluster.Cluster(address, 2, number), number, 2)
        try:
            return cluster.join_cluster(cluster.Cluster(), cluster.Request(*request))
        except JaxlocmError as error:
            return str(error)

    def run(*requests):
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(join, range(2), requests)), len(joined)

    return run


def test_tasks_with_one_run_are_joined(tasks):
    assert tasks(("a", {"sizes": (1, 2)}), ("a", {"sizes": (1, 2)})) == ([2, 2], 2)


@pytest.mark.parametrize(("outs", "seeds"), [("ab", (0, 0)), ((None, None), (0, 1))])
def test_tasks_with_a_run_each_train_apart(tasks, outs, seeds):
    requests = ((out, {"seed": seed}) for out, seed in zip(outs, seeds, strict=True))
    assert tasks(*requests) == ([1, 1], 0)


def test_tasks_that_disagree_on_one_run_are_refused(tasks):
    refusals, joined = tasks(("a", {"seed": 0}), ("a", {"seed": 1}))
    assert (["differ in seed" in each for each in refusals], joined) == ([True, True], 0)


def test_a_task_that_never_comes_is_an_error(tasks, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.01)
    assert "could not meet at 127.0.0.1" in tasks(("a", {}))[0][0]
