"""`jaxlocm rate`"""

import argparse
import json
from itertools import zip_longest
from typing import Any

from jaxlocm.checkpoints.locations import checkpoints_in
from jaxlocm.cli.options import (
    PLAYER_HELP,
    add_json,
    add_outside_bots,
    add_rules,
    choose_device_for,
    even,
)
from jaxlocm.cli.progress import progress
from jaxlocm.cli.tables import as_table
from jaxlocm.config.names import without_search
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "players",
        nargs="+",
        metavar="PLAYER",
        help=f'{PLAYER_HELP}, or "cmd:PROGRAM"; several share their compiling, and --json gives '
        "each a line",
    )
    parser.add_argument(
        "--games",
        type=even(2, 10**7),
        metavar="N",
        help="against each rung; even (default: the benchmark's own number)",
    )
    parser.add_argument(
        "--over-training",
        action="store_true",
        help="rate every checkpoint of these runs, which were trained with keep_checkpoints",
    )
    add_rules(parser)
    parser.add_argument(
        "--decks", metavar="NAME", help="in place of the player's own: a builder or draft values"
    )
    add_json(parser)
    add_outside_bots(parser)


def run(options: argparse.Namespace) -> None:
    names = options.players
    if options.over_training:
        names = [checkpoint for run in names for checkpoint in _kept_checkpoints(run)]
    choose_device_for(names)
    from jaxlocm.catalog.conditions import sources_of
    from jaxlocm.catalog.ladder import ladder_for
    from jaxlocm.catalog.players import enter
    from jaxlocm.game.rules import rules_named
    from jaxlocm.system.devices import configure_jax, usable_cores

    configure_jax()
    ladder = ladder_for(names, options.rules, options.decks)
    rules, jobs = rules_named(ladder.rules), options.jobs or usable_cores()
    entries = [
        (
            name,
            enter(name, rules, options.decks, options.time_scale),
            sources_of([name], [options.decks], options.imports),
        )
        for name in names
    ]
    reports, shared = [], {"time_scale": options.time_scale}
    for at, (name, entrant, sources) in enumerate(entries):
        with progress("compiling") as show:

            def on_progress(share: float, at: int = at, name: str = name) -> None:
                show((at + share) / len(entries), f"rating {name}")

            report = ladder.rate(name, entrant.contestant, options.games, jobs, on_progress)
        reports.append(report := report | {"decks": entrant.decks} | shared | sources)
        if options.json or not options.over_training:
            text = json.dumps(report) if options.json else "\n" * (at > 0) + _text(report)
            print(text, flush=True)
    if options.over_training and not options.json:
        print(_text_over_training(reports))


def _kept_checkpoints(run: str) -> list[str]:
    """In the order of training, each with the search or the temperature that the run has."""
    name, _ = without_search(run)
    if not (kept := checkpoints_in(as_path(name) / "checkpoints" / "all")):
        raise JaxlocmError(f"{name} is no run that was trained with --keep-checkpoints")
    return [f"{checkpoint}{run[len(name) :]}" for checkpoint in kept]


def _text(report: dict[str, Any]) -> str:
    rows = [
        [
            rung["name"],
            rung["decks"],
            f"{rung['elo']:.0f}",
            f"{rung['win_rate']:.1%}",
            "{:.1%} to {:.1%}".format(*rung["ci95"]),
            f"{rung['expected']:.1%}",
        ]
        for rung in report["rungs"]
    ]
    table = as_table(["against", "its decks", "its Elo", "wins", "95% interval", "expected"], rows)
    notes = _notes(report)
    notes.append("Wins far from those expected show that one number does not describe the player.")
    headline = f"{report['player']} on {report['benchmark']}: {_rating(report)}"
    return "\n".join([headline, table, "", *(f"  {note}" for note in notes)])


def _text_over_training(reports: list[dict[str, Any]]) -> str:
    rows = [
        [each["player"], f"{each['weights'][0]['training_games']:,}", _rating(each)]
        for each in reports
    ]
    table = as_table(["checkpoint", "games of training", reports[0]["benchmark"]], rows)
    notes = dict.fromkeys(note for notes in zip_longest(*map(_notes, reports)) for note in notes)
    return "\n".join([table, "", *(f"  {note}" for note in notes if note)])


def _notes(report: dict[str, Any]) -> list[str]:
    from jaxlocm.arena.match import faults_in_words
    from jaxlocm.catalog.conditions import conditions_in_words

    name = report["player"]
    notes = [
        f"LOCM {report['rules']}, {report['rungs'][0]['games']:,} games against each rung, from "
        f"both seats, on the benchmark's deals (seed {report['seed']}); decks: {report['decks']}",
        *conditions_in_words(report),
        "The interval covers the luck of these games, and not that of training.",
    ]
    if report["faults"]:
        notes.append(f"games that {name} lost by a fault: {faults_in_words(report['faults'])}")
    if report["skipped_actions"]:
        notes.append(f"illegal actions of {name} that were skipped: {report['skipped_actions']:,}")
    if side := report["beyond_ladder"]:
        notes.append(f"{name} is {side} every rung, so its rating is extrapolated.")
    return notes


def _rating(report: dict[str, Any]) -> str:
    match report["ci95"]:
        case None, None:
            return "too few games for a rating"
        case None, high:
            return f"Elo under {high:.0f} (at 95%; it won too few games for a lower bound)"
        case low, None:
            return f"Elo over {low:.0f} (at 95%; it lost too few games for an upper bound)"
    return "Elo {:.0f} (95% interval {:.0f} to {:.0f})".format(report["elo"], *report["ci95"])
