"""Where an update's time goes on one CPU core, and how much of the machine's arithmetic it uses.

    taskset -c 0 python scripts/speed/profile_update.py [PRESET_OR_FILE [KERNELS_TO_LIST]]

Each kernel's time, from JAX's profiler, is charged to the learner's innermost named scope.
"""

import math
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import jax

import jaxlocm
from jaxlocm import bench

WARM_UP, UPDATES = 8, 3
SCOPES = ("deal", "play", "advantages", "objective_0", "objective_1", "optimizer")  # moves, picks
INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*)$", re.MULTILINE)


def sizes(shape: str) -> list[int]:
    return [int(size) for size in re.findall(r"\d+", shape.partition("[")[2].partition("]")[0])]


def kernel_times(trainer: jaxlocm.Trainer) -> Iterator[tuple[str, float]]:
    """Each kernel that ran, and its seconds."""
    state, _ = jax.block_until_ready(trainer.train_chunk(trainer.init(), WARM_UP))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(trainer.train_chunk(state, UPDATES))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for line in (line for plane in profile.planes for line in plane.lines):
        yield from ((event.name, event.duration_ns / 1e9) for event in line.events)


def main() -> None:
    config = jaxlocm.load_config(*sys.argv[1:2], games=10**9)
    jaxlocm.configure_jax(1)
    trainer = jaxlocm.Trainer(config)
    text = trainer.compile().as_text() or ""
    instructions = {name: rest for name, *rest in INSTRUCTION.findall(text)}

    def operations(name: str) -> int:
        """Of a matrix product, or of those in a fusion."""
        shape, kind, rest = instructions[name]
        if kind == "dot":
            left = sizes(instructions[re.findall(r"%([\w.\-]+)", rest)[0]][0])
            summed = re.findall(r"\d+", re.findall(r"lhs_contracting_dims=\{(.*?)\}", rest)[0])
            return 2 * math.prod(sizes(shape)) * math.prod(left[int(axis)] for axis in summed)
        if not (called := re.search(r"calls=%([\w.\-]+)", rest)):
            return 0
        body = text.partition(f"\n%{called[1]} (")[2].partition("\n}")[0]
        return sum(operations(inner) for inner, *_ in INSTRUCTION.findall(body))

    seconds: dict[str, float] = {}
    calls: Counter[str] = Counter()
    for name, duration in kernel_times(trainer):
        if name in instructions and instructions[name][1] not in ("while", "call", "conditional"):
            seconds[name], calls[name] = seconds.get(name, 0) + duration, calls[name] + 1

    def scope_of(name: str) -> str:
        path = "".join(re.findall(r'op_name="(.*?)"', instructions[name][2]))
        return ["other", *(word for word in re.findall(r"\w+", path) if word in SCOPES)][-1]

    total, work = sum(seconds.values()), {name: operations(name) for name in seconds}
    print(f"{'':12}{'products':>10}{'the rest':>10}")
    for scope in (*SCOPES, "other"):
        names = [name for name in seconds if scope_of(name) == scope]
        shares = (
            sum(seconds[n] for n in names if bool(work[n]) == is_product) / total
            for is_product in (True, False)
        )
        print(f"{scope:12}" + "".join(f"{share:10.1%}" for share in shares))
    steps = UPDATES * config.num_envs * config.rollout_steps
    rate = sum(work[name] * calls[name] for name in work) / total / 1e9
    peak = bench.measure(bench.matrix_products, samples=3, seconds=0.3).median
    print(f"{len(seconds)} kernels take {1e6 * total / steps:.1f} microseconds for each step.")
    print(
        f"Products run at {rate:.1f} GFLOP/s overall: {rate / peak:.0%} of the core's {peak:.0f}."
    )
    for name in sorted(seconds, key=lambda name: -seconds[name])[
        : int(sys.argv[2]) if sys.argv[2:] else 0
    ]:
        print(f"{seconds[name] / total:6.1%} {scope_of(name):11} {name} {instructions[name][0]}")


if __name__ == "__main__":
    main()
