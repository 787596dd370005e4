"""How much of the referee's time limits a prepared bot uses.

    python scripts/speed/bench_bot.py PLAYER VERSION

It records 30 games of the player against itself, without its search, and then sends one seat's
inputs of each to a new bot process. The first answer's time runs from before the process starts.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import jaxlocm
from jaxlocm.arena.outside import BotProcess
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


if len(sys.argv) != 3:
    sys.exit(__doc__)
player, version = sys.argv[1:]
times = defaultdict(list)
with tempfile.TemporaryDirectory() as folder:
    games = Path(folder) / "games.jsonl"
    recording = [
        "evaluate",
        *[without_search(player)[0]] * 2,
        "--games",
        "60",  # a player against itself plays each game from both seats, and it is recorded once
        "--rules",
        version,
        "--record",
        str(games),
    ]
    for command in (recording, ["bot", player, "--prepare"]):
        if subprocess.run([*JAXLOCM, *command], stdout=subprocess.DEVNULL).returncode:
            sys.exit(1)
    records = list(jaxlocm.read_games(games))

for number, record in enumerate(records):
    asked = list(questions(record, seat=number % 2))
    started, bot = time.perf_counter(), BotProcess([*JAXLOCM, "bot", player])
    for kind, message in asked:
        bot.ask(message, seconds=60)
        times[kind].append(1000 * (time.perf_counter() - started))
        started = time.perf_counter()
    bot.close()
for kind, samples in times.items():
    print(
        f"{kind}: median {statistics.median(samples):.0f} ms, "
        f"slowest {max(samples):.0f} ms of {len(samples)}"
    )
