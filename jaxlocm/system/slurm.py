"""What `srun` tells a task about its job step. Loads without JAX."""

import os
import re
from typing import NamedTuple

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
