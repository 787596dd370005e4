"""How much of the referee's time limits a bot uses, and how often a cheap move stands in.

    python scripts/speed/bench_bot.py PLAYER VERSION [unprepared]

It records 30 games of the player against itself, without its search, and then sends one seat's
inputs of each to a new bot process. The first answer's time runs from before the process starts.
An unprepared bot has an empty cache in every game.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import jaxlocm
from jaxlocm.config.names import without_search
from jaxlocm.referee.records import Record, deck_turns, definition_of

JAXLOCM = [sys.executable, "-m", "jaxlocm"]


def questions(record: Record, seat: int) -> Iterator[tuple[str, str]]:
    for number, turn in enumerate(deck_turns(definition_of(record), seat)):
        yield "other draft turns" if number else "start to first answer", turn.message()
    for number, turn in enumerate(record["turns"][seat::2]):
        yield (
            "other battle turns" if number else "first battle turn",
            "\n".join(turn["input"]) + "\n",
        )


def run(*arguments: str) -> None:
    if subprocess.run([*JAXLOCM, *arguments], stdout=subprocess.DEVNULL).returncode:
        sys.exit(1)


def answers(asked: list[tuple[str, str]], cache: str | None) -> Iterator[tuple[str, float, bool]]:
    """Each answer's kind and milliseconds, and whether a warning came before it."""
    environment = os.environ | ({"JAXLOCM_CACHE": cache} if cache else {})
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    started = time.perf_counter()
    with subprocess.Popen([*JAXLOCM, "bot", player], env=environment, text=True, **pipes) as bot:
        assert bot.stdout
        for kind, message in asked:
            print(message, end="", file=bot.stdin, flush=True)
            line = bot.stdout.readline()
            if is_cheap := "cheap move" in line:
                line = bot.stdout.readline()
            if not line[:4].isupper():
                sys.exit(f"the bot said: {line}")
            yield kind, 1000 * (time.perf_counter() - started), is_cheap
            started = time.perf_counter()


if len(sys.argv) < 3 or sys.argv[3:] not in ([], ["unprepared"]):
    sys.exit(__doc__)
player, version, *unprepared = sys.argv[1:]
times, cheap = defaultdict(list), Counter[str]()
with tempfile.TemporaryDirectory() as folder:
    bare, games = without_search(player)[0], f"{folder}/games.jsonl"
    # A player against itself plays each game from both seats, and it is recorded once.
    run("evaluate", bare, bare, "--games", "60", "--rules", version, "--record", games)
    if not unprepared:
        run("bot", player, "--prepare")
    for number, record in enumerate(list(jaxlocm.read_games(games))):
        cache = f"{folder}/cache-{number}" if unprepared else None
        for kind, milliseconds, is_cheap in answers(list(questions(record, number % 2)), cache):
            times[kind].append(milliseconds)
            cheap[kind] += is_cheap
for kind, samples in times.items():
    print(
        f"{kind}: median {statistics.median(samples):.0f} ms, slowest {max(samples):.0f} ms; "
        f"{cheap[kind]} of {len(samples)} were cheap"
    )
