"""Times the work of `jaxlocm bench` and the same work in gym-locm, and prints the ratios.

    python scripts/speed/compare_gym_locm.py GYM_PYTHON

GYM_PYTHON is the interpreter of an environment with gym-locm (see docs/performance.md). It runs
this file again, as the half that plays gym-locm. The two take turns, a second each, so that a
machine whose speed drifts slows both alike.
"""

import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

PAIRS, SECONDS = 11, 1.0
PLAY_15, PLAY_12, GREEDY = "random play 1.5, steps/s", "random play 1.2, steps/s", "greedy, games/s"


def rate(work: Callable[[], float]) -> float:
    started, done = time.perf_counter(), 0.0
    while time.perf_counter() - started < SECONDS:
        done += work()
    return done / (time.perf_counter() - started)


def serve_gym_locm() -> None:
    """Answers each workload's name on standard input with one sample of its speed."""
    from gym_locm import agents
    from gym_locm.envs import LOCMBattleEnv

    def environment(version: str, builder: Any) -> Any:
        return LOCMBattleEnv((builder(), builder()), return_action_mask=True, version=version)

    def random_game(env: Any) -> int:
        env.reset()
        mask, steps, is_over = env.state.action_mask, 0, False
        while not is_over:
            action = random.choice([action for action, legal in enumerate(mask) if legal])
            _, _, is_over, _, info = env.step(action)
            mask, steps = info["action_mask"], steps + 1
        return steps

    def greedy_game(env: Any, greedy: Any) -> int:
        env.reset()
        while env.state.winner is None:
            env.state.act(greedy.act(env.state))
        return 1

    with_inspirai = environment("1.5", agents.InspiraiConstructedAgent)
    work = {
        PLAY_15: partial(random_game, environment("1.5", agents.RandomConstructedAgent)),
        PLAY_12: partial(random_game, environment("1.2", agents.RandomDraftAgent)),
        GREEDY: partial(greedy_game, with_inspirai, agents.GreedyBattleAgent()),
    }
    for name in sys.stdin:
        print(rate(work[name.strip()]), flush=True)


def spread(samples: list[float]) -> str:
    digits = int(min(samples) < 100)
    return "{:,.{d}f} ({:,.{d}f} to {:,.{d}f})".format(
        statistics.median(samples), min(samples), max(samples), d=digits
    )


def compare(gym_locm: Any) -> None:
    import jax

    import jaxlocm
    from jaxlocm import bench
    from jaxlocm.system.backend import cpu_name

    def their_rate(name: str) -> float:
        print(name, file=gym_locm.stdin, flush=True)
        return float(gym_locm.stdout.readline() or sys.exit("gym-locm did not run"))

    jaxlocm.configure_jax()
    print(f"{cpu_name()}: jaxlocm on {jax.local_devices()}, gym-locm on one core")
    planned: dict[str, Any] = {
        PLAY_15: partial(bench.random_play, "1.5", bench.usual_num_envs()),
        PLAY_12: partial(bench.random_play, "1.2", bench.usual_num_envs()),
        GREEDY: bench.greedy_games,
    }
    for name, workload in planned.items():
        work = workload()
        _warm_up, *pairs = [(rate(work), their_rate(name)) for _ in range(1 + PAIRS)]
        ours, theirs = map(list, zip(*pairs, strict=True))
        ratios = spread([our / their for our, their in pairs])
        print(f"{name}: jaxlocm {spread(ours)}; gym-locm {spread(theirs)}; ratio {ratios}")


if len(sys.argv) != 2:
    sys.exit(__doc__)
elif sys.argv[1] == "--gym-locm":
    serve_gym_locm()
else:
    try:
        command, pipe = [sys.argv[1], __file__, "--gym-locm"], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
            compare(process)
    except OSError as error:
        sys.exit(f"cannot run gym-locm with {sys.argv[1]}: {error.strerror}")
