"""XLA's CUDA compiler without a card, and what can be read from the programs that it makes.

Nothing runs and nothing is autotuned, so this gives counts and sizes, and never a time.
"""

import functools
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import xla_bridge  # there is no public way to add a plugin from a folder
from jax.experimental import topologies
from jax.stages import Compiled

from jaxlocm.runs.trainer import memory_needed


class GraphicsCard(NamedTuple):
    """From NVIDIA's data sheets."""

    compute_capability: tuple[int, int]
    memory_gib: int
    multiprocessors: int
    lanes: int  # float32 units in each multiprocessor
    threads: int  # that each can hold
    shared_memory_kib: int  # of each
    cache_mib: int
    gigabytes_per_second: int
    gigahertz: float

    def described(self) -> str:
        """As XLA's `GpuTargetConfigProto`."""
        limits = {
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.compute_capability),
            "device_memory_size": self.memory_gib * 2**30,
            "core_count": self.multiprocessors,
            "fpus_per_core": self.lanes,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_core": self.shared_memory_kib * 2**10,
            "shared_memory_per_block_optin": (self.shared_memory_kib - 1) * 2**10,
            "l2_cache_size": self.cache_mib * 2**20,
            "memory_bandwidth": self.gigabytes_per_second * 10**9,
            "clock_rate_ghz": self.gigahertz,
            **EVERY_CARDS_LIMITS,
        }
        fields = " ".join(f"{name}: {value}" for name, value in limits.items())
        libraries = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
        return f'platform_name: "CUDA" {libraries} gpu_device_info {{ {fields} }}'


EVERY_CARDS_LIMITS = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "shared_memory_per_block": 48 * 2**10,
    **dict.fromkeys(("registers_per_core_limit", "registers_per_block_limit"), 2**16),
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(("block_dim_limit_y", "block_dim_limit_z"), 2**16 - 1),
}
CARDS = {
    "A100": GraphicsCard((8, 0), 40, 108, 64, 2048, 164, 40, 1555, 1.41),
    "H100": GraphicsCard((9, 0), 80, 132, 128, 2048, 228, 50, 3350, 1.98),
    "RTX-3060": GraphicsCard((8, 6), 12, 28, 128, 1536, 100, 3, 360, 1.78),
}


def load_compiler(packages: Path) -> None:
    """Call it before JAX computes anything. From then on, our code takes a GPU's path."""
    flags = [
        f"--xla_gpu_cuda_data_dir={packages / 'nvidia' / 'cu13'}",
        "--xla_gpu_autotune_level=0",
        # These only shape each kernel's machine code, which we never read.
        "--xla_backend_optimization_level=0",
        "--xla_gpu_disable_gpuasm_optimizations=true",
    ]
    os.environ["XLA_FLAGS"] = " ".join(flags)
    jax.config.update("jax_platforms", "cpu")
    library = packages / "jax_plugins" / "xla_cuda13" / "xla_cuda_plugin.so"
    xla_bridge.register_plugin("cuda", library_path=str(library), priority=0)
    jax.default_backend = lambda: "gpu"


def device_of(card: str) -> jax.Device:
    """Programs can be compiled for it, but no array can be put on it."""
    target = topologies.get_topology_desc(
        card, "cuda", target_config=CARDS[card].described(), topology="1x1x1"
    )
    return target.devices[0]


def shapes_on(sharding: jax.sharding.Sharding, tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
        jax.eval_shape(lambda same: same, tree),
    )


class Instruction(NamedTuple):
    opcode: str
    text: str

    def called(self, attribute: str) -> list[str]:
        """The computations that an attribute such as `body` names."""
        found = re.search(rf"\b{attribute}=(\{{.*?\}}|\S+)", self.text)
        return re.findall(r"%([\w.\-]+)", found[1]) if found else []

    @property
    def trips(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.text)
        return int(found[1]) if found else None


BOOKKEEPING = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "after-all"}
TO_THE_HOST = {"infeed", "outfeed", "send", "recv"}


class Program:
    """A compiled program's memory, and what its optimised HLO launches."""

    def __init__(self, hlo: str, memory: int = 0, donated: int = 0) -> None:
        self.memory, self.donated = memory, donated
        self._computations: dict[str, list[Instruction]] = {}
        for line in hlo.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
                body = self._computations.setdefault("ENTRY" if header[1] else header[2], [])
            elif found := re.match(r"\s+(?:ROOT )?%\S+ = .*?[\]})] ([a-z][a-z\-]*)\(", line):
                body.append(Instruction(found[1], line))

    @staticmethod
    def of(compiled: Compiled) -> "Program":
        analysis: Any = compiled.memory_analysis()
        return Program(
            compiled.as_text() or "", memory_needed(compiled), analysis.alias_size_in_bytes
        )

    def kernels(self, computation: str = "ENTRY") -> int:
        """A loop of unknown length counts once, and a choice counts as its longest branch."""

        def launched_by(instruction: Instruction) -> int:
            if instruction.opcode == "while":
                return (instruction.trips or 1) * self.kernels(*instruction.called("body"))
            if instruction.opcode == "conditional":
                return max(map(self.kernels, instruction.called("branch_computations")))
            if instruction.opcode == "call":
                return self.kernels(*instruction.called("to_apply"))
            return instruction.opcode not in (*BOOKKEEPING, "copy-done")

        return sum(map(launched_by, self._computations[computation]))

    def kernels_in_each_of(self, trips: int) -> int:
        """Of the largest loop that runs so many times."""
        loops = (each for each in self._instructions if each.trips == trips)
        return max(self.kernels(*loop.called("body")) for loop in loops)

    @property
    def sorts(self) -> int:
        return sum(
            each.opcode == "sort" or "sort" in _custom_target(each) for each in self._instructions
        )

    @property
    def host_transfers(self) -> int:
        return sum(
            each.opcode in TO_THE_HOST or "callback" in _custom_target(each) or "S(5)" in each.text
            for each in self._instructions  # S(5) is the host's memory
        )

    @functools.cached_property
    def _instructions(self) -> list[Instruction]:
        return [each for body in self._computations.values() for each in body]


def _custom_target(instruction: Instruction) -> str:
    return "".join(re.findall(r'custom_call_target="(.*?)"', instruction.text)).lower()
