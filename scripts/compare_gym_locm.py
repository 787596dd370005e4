"""Runs `jaxlocm bench` and then the same work in gym-locm, and prints the ratios.

    python scripts/compare_gym_locm.py GYM_PYTHON

GYM_PYTHON is the interpreter of an environment with gym-locm (see docs/performance.md). It runs
this file again, as the half that measures gym-locm.
"""

import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

SAMPLES, SECONDS = 5, 2.0


def rates(play_one_game: Callable[[], int]) -> list[float]:
    def sample() -> float:
        started, work = time.perf_counter(), 0
        while time.perf_counter() - started < SECONDS:
            work += play_one_game()
        return work / (time.perf_counter() - started)

    return [sample() for _ in range(SAMPLES)]


def measure_gym_locm() -> dict[str, list[float]]:
    from gym_locm import agents
    from gym_locm.envs import LOCMBattleEnv

    def random_play(version: str, builder: Any) -> Callable[[], int]:
        env = LOCMBattleEnv((builder(), builder()), return_action_mask=True, version=version)

        def play() -> int:
            env.reset()
            mask, steps, is_over = env.state.action_mask, 0, False
            while not is_over:
                action = random.choice([action for action, legal in enumerate(mask) if legal])
                _, _, is_over, _, info = env.step(action)
                mask, steps = info["action_mask"], steps + 1
            return steps

        return play

    greedy, inspirai = agents.GreedyBattleAgent(), agents.InspiraiConstructedAgent
    env = LOCMBattleEnv((inspirai(), inspirai()), version="1.5")

    def greedy_game() -> int:
        env.reset()
        while env.state.winner is None:
            env.state.act(greedy.act(env.state))
        return 1

    return {
        "random play 1.5, steps/s": rates(random_play("1.5", agents.RandomConstructedAgent)),
        "random play 1.2, steps/s": rates(random_play("1.2", agents.RandomDraftAgent)),
        "greedy against greedy, games/s": rates(greedy_game),
    }


def json_from(*command: str) -> Any:
    try:
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"cannot run {command[0]}: {error}")


def compare(gym_python: str) -> None:
    theirs = json_from(gym_python, __file__, "--gym-locm")
    bench = json_from(sys.executable, "-m", "jaxlocm", "bench", "--json")
    print(f"jaxlocm uses {bench['hardware']}; gym-locm uses one core.")
    for name, ours in bench["measurements"].items():
        line = f"{name}: {ours['median']:,.0f} ({ours['low']:,.0f} to {ours['high']:,.0f})"
        line += f", compiled in {ours['compile_seconds']:.1f} s"
        if samples := theirs.get(name):
            median = statistics.median(samples)
            line += f"; gym-locm {median:,.1f} ({min(samples):,.1f} to {max(samples):,.1f})"
            line += f"; ratio {ours['median'] / median:,.0f}"
        print(line)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    elif sys.argv[1] == "--gym-locm":
        print(json.dumps(measure_gym_locm()))
    else:
        compare(sys.argv[1])
