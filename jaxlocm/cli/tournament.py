"""`jaxlocm tournament`"""

import argparse
import json
import math
from typing import Any

from jaxlocm.cli.options import PLAYER_HELP, add_match_options, choose_device_for
from jaxlocm.cli.progress import progress
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import write_text
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "players", nargs="+", metavar="PLAYER", help=f'{PLAYER_HELP}, or "cmd:PROGRAM"'
    )
    add_match_options(parser, games=1000)
    parser.add_argument(
        "--out",
        type=as_path,
        metavar="DIR",
        help="write tournament.json and the heat map tournament.png here",
    )


def run(options: argparse.Namespace) -> None:
    names = options.players
    if len(set(names)) < max(len(names), 2):
        raise JaxlocmError("a tournament needs at least two players, each named once")

    choose_device_for(names)
    from jaxlocm.arena.match import match_key
    from jaxlocm.arena.tournament import play_tournament
    from jaxlocm.catalog.players import enter, rules_for
    from jaxlocm.system.devices import configure_jax, usable_cores

    configure_jax()
    rules = rules_for(names, options.rules, [options.decks], options.cards, options.generator)
    entrants = {name: enter(name, rules, options.decks, options.time_scale) for name in names}
    if options.out:  # a folder that cannot be made should fail before the games, not after
        options.out.mkdir(parents=True, exist_ok=True)
    total = options.games * math.comb(len(names), 2)
    with progress("playing") as report:
        results = play_tournament(
            rules,
            {name: entrant.contestant for name, entrant in entrants.items()},
            options.games,
            match_key(options.seed),
            options.jobs or usable_cores(),
            lambda played: report(played / total, f"{played:,} games"),
        )
    results |= {"decks": [entrant.decks for entrant in entrants.values()], "seed": options.seed}

    title = f"LOCM {rules.version}, {options.games:,} games a pair"
    print(json.dumps(results) if options.json else _table(results, title))
    if options.out:
        from jaxlocm.view.plots import save_heat_map

        write_text(options.out / "tournament.json", json.dumps(results, indent=2) + "\n")
        save_heat_map(options.out / "tournament.png", names, results["win_matrix"], title)


def _table(results: dict[str, Any], title: str) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    order = [results["players"].index(entry["name"]) for entry in results["ratings"]]
    against = [f"vs {rank + 1}" for rank in range(len(order))]
    table = Table(
        "",
        "player",
        "decks",
        "rating",
        "95% interval",
        *against,
        "faults",
        "skipped actions",
        title=title,
        box=box.SIMPLE_HEAD,
    )
    for rank, (row, entry) in enumerate(zip(order, results["ratings"], strict=True), start=1):
        rates = [results["win_matrix"][row][column] for column in order]
        table.add_row(
            str(rank),
            entry["name"],
            results["decks"][row],
            f"{entry['rating']:+.0f}",
            "{:+.0f} to {:+.0f}".format(*entry["ci95"]),
            *("-" if rate is None else f"{rate:.1%}" for rate in rates),
            ", ".join(f"{count} {kind}" for kind, count in entry["faults"].items()),
            f"{entry['skipped_actions']:,}",
        )
    console = Console(
        width=10_000, markup=False, emoji=False, highlight=False
    )  # never cut a name short
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines()).rstrip()
