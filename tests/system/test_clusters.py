"""SLURM is played by the variables that `srun` sets."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

from jaxlocm.runs import cluster as joining
from jaxlocm.runs import cluster as slurm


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
    assert slurm.this_task().own_cards() == share


def test_jax_is_told_the_step_and_the_cards_and_keeps_no_cache(srun, monkeypatch):
    calls, settings = [], {}
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **named: calls.append((a, named)))
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)

    def join(**flags):
        return joining.join_cluster(joining.Cluster(**flags), joining.Request("run", {}))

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


TASK = """
import json, os, sys
import jax
from jaxlocm.system import joining

for port, out, seed in json.loads(sys.argv[1]):
    os.environ["JAX_COORDINATOR_PORT"] = str(port)
    try:
        count = joining.join_cluster(joining.Cluster(), joining.Request(out, {"seed": seed}))
    except ValueError as error:
        count = error
    print(count, jax.distributed.is_initialized())
    jax.distributed.shutdown()
print(jax.process_index(), jax.process_count())
"""


def test_only_tasks_with_one_run_are_joined():
    def free_port():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            return probe.getsockname()[1]

    ports = [free_port() for _ in range(4)]
    requests = {0: (["a", "a", None, "a"], [0, 0, 0, 0]), 1: (["a", "a", None, "b"], [0, 1, 1, 0])}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", TASK, json.dumps(list(zip(ports, *asked, strict=True)))],
            env=os.environ | step(2, task),
            stdout=subprocess.PIPE,
            text=True,
        )
        for task, asked in requests.items()
    ]
    try:
        outputs = [task.communicate(timeout=200)[0].splitlines() for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    for joined, refusal, *alone, last in outputs:
        assert (joined, alone, last) == ("2 True", ["1 False", "1 False"], "0 1")
        assert "differ in seed" in refusal
