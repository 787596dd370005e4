"""What each CPU hint gains: the speed of training with all of them, over the speed without it.

    python scripts/speed/bench_hints.py [PRESET_OR_FILE [HINT ...]]

The programs take turns, so that a change in the machine's speed affects them all alike.
"""

import contextlib
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from unittest import mock

import jax

import jaxlocm
from jaxlocm import bench
from jaxlocm.xla import hints

ROUNDS, UPDATES = 7, 2
PLAIN: dict[str, Callable] = {
    "materialize": lambda tree: tree,
    "fast_vmap": lambda function, **_: jax.vmap(function),
    "fast_value_and_grad": lambda loss, **_: jax.value_and_grad(loss, has_aux=True),
}
left_out = jax.make_user_context("")  # so that `jit` traces each variant anew


@contextlib.contextmanager
def without(name: str) -> Iterator[None]:
    """Puts the plain function in a hint's place, in every module that has imported it."""
    with left_out(name), contextlib.ExitStack() as patches:
        hint = getattr(hints, name, None)
        for module in list(sys.modules.values()):
            if hint and module.__name__.startswith("jaxlocm.") and vars(module).get(name) is hint:
                patches.enter_context(mock.patch.object(module, name, PLAIN[name]))
        yield


config = jaxlocm.load_config(*sys.argv[1:2], games=10**9, updates_per_chunk=UPDATES)
jaxlocm.configure_jax(config.num_envs)
names = sys.argv[2:] or list(PLAIN)
if unknown := set(names) - PLAIN.keys():
    sys.exit(f"error: unknown hint {min(unknown)}; choose from {', '.join(PLAIN)}")

rounds = {}
for name in ("", *names):  # the first imports every module that training uses
    with without(name):
        rounds[name] = bench.training(config)
        rounds[name]()

speeds: dict[str, list[float]] = {name: [] for name in rounds}
for _ in range(ROUNDS):
    for name, one_round in rounds.items():
        with without(name):
            started = time.perf_counter()
            speeds[name].append(one_round() / (time.perf_counter() - started))

print(f"with every hint: {statistics.median(speeds['']):,.0f} steps/s")
for name in names:
    gains = [ours / plain for ours, plain in zip(speeds[""], speeds[name], strict=True)]
    print(f"{name}: {statistics.median(gains):.2f} times ({min(gains):.2f} to {max(gains):.2f})")
