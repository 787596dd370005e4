"""What each CPU hint gains: the speed of training with all of them, over the speed without it.

    python scripts/speed/bench_hints.py [PRESET_OR_FILE [HINT ...]]

The programs take turns, so that a change in the machine's speed affects them all alike.
"""

import statistics
import sys
import time

import jaxlocm
from jaxlocm.runs import bench as workloads
from jaxlocm.xla.hints import HINTS, only_hints

ROUNDS = 7

config = jaxlocm.load_config(*sys.argv[1:2], games=10**9, updates_per_chunk=1)
jaxlocm.configure_jax(config.num_envs)
names = sys.argv[2:] or sorted(HINTS - {"sequential"})  # which only a search uses
if unknown := set(names) - HINTS:
    sys.exit(f"error: unknown hint {min(unknown)}; choose from {', '.join(sorted(HINTS))}")

rounds = {}
for name in ("", *names):
    with only_hints(frozenset(hint for hint in HINTS if hint != name)):
        rounds[name] = workloads.training(config)
        rounds[name]()

speeds: dict[str, list[float]] = {name: [] for name in rounds}
for _ in range(ROUNDS):
    for name, one_round in rounds.items():
        started = time.perf_counter()
        speeds[name].append(one_round() / (time.perf_counter() - started))

print(f"with every hint: {statistics.median(speeds['']):,.0f} steps/s")
for name in names:
    gains = [ours / without for ours, without in zip(speeds[""], speeds[name], strict=True)]
    print(f"{name}: {statistics.median(gains):.2f} times ({min(gains):.2f} to {max(gains):.2f})")
