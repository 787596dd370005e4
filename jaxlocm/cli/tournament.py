"""`jaxlocm tournament`"""

import argparse
import json
import math
from typing import Any

from jaxlocm.cli.options import PLAYER_HELP, add_match_options, choose_device_for, conditions_of
from jaxlocm.cli.progress import progress
from jaxlocm.cli.tables import as_table
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import write_text
from jaxlocm.system.spelling import as_path

RELATIVE = (
    "These ratings are relative to this field, whose mean is 0. For a scale that can be compared "
    "and cited, use `jaxlocm rate`."
)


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
    from jaxlocm.catalog.conditions import conditions_in_words
    from jaxlocm.catalog.players import check_conditions, enter, rules_for
    from jaxlocm.system.devices import configure_jax, usable_cores

    configure_jax()
    rules = rules_for(names, options.rules, [options.decks], options.cards, options.generator)
    entrants = {name: enter(name, rules, options.decks, options.time_scale) for name in names}
    check_conditions(names, [options.decks] * len(names), rules, options.cards, options.generator)
    decks = [entrant.decks for entrant in entrants.values()]
    conditions = conditions_of(options, names, decks, rules.version)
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
    results |= conditions

    title = f"LOCM {rules.version}, {options.games:,} games a pair, seed {options.seed}"
    notes = conditions_in_words(conditions)
    text = "\n".join([_table(results, title), "", *(f"  {note}" for note in [*notes, RELATIVE])])
    print(json.dumps(results) if options.json else text)
    if options.out:
        from jaxlocm.view.plots import save_heat_map

        write_text(options.out / "tournament.json", json.dumps(results, indent=2) + "\n")
        caption = [*_caption(results), *notes]
        save_heat_map(options.out / "tournament.png", names, results["win_matrix"], title, caption)


def _table(results: dict[str, Any], title: str) -> str:
    from jaxlocm.arena.match import faults_in_words

    order = [results["players"].index(entry["name"]) for entry in results["ratings"]]
    against = [f"vs {rank + 1}" for rank in range(len(order))]
    header = "", "player", "decks", "rating", "95% interval", *against, "faults", "skipped actions"
    rows = []
    for rank, (row, entry) in enumerate(zip(order, results["ratings"], strict=True), start=1):
        rates = [results["win_matrix"][row][column] for column in order]
        rows.append(
            [
                str(rank),
                entry["name"],
                results["decks"][row],
                f"{entry['rating']:+.0f}",
                "{:+.0f} to {:+.0f}".format(*entry["ci95"]),
                *("-" if rate is None else f"{rate:.1%}" for rate in rates),
                faults_in_words(entry["faults"]),
                f"{entry['skipped_actions']:,}",
            ]
        )
    return as_table(header, rows, title)


def _caption(results: dict[str, Any]) -> list[str]:
    """What the table says of the players, and the heat map would not."""
    from jaxlocm.arena.match import faults_in_words

    decks = map("{} for {}".format, results["decks"], results["players"])
    faults = [
        f"games that {entry['name']} lost by a fault: {faults_in_words(entry['faults'])}"
        for entry in results["ratings"]
        if entry["faults"]
    ]
    return [f"decks: {', '.join(decks)}", *faults]
