"""`jaxlocm evaluate`, `tournament`, `rate`, `dataset` and `replay`."""

import argparse
import contextlib
import json
import math
import sys
import warnings
from itertools import zip_longest
from typing import Any

from jaxlocm.cli.options import (
    PLAYER_HELP,
    add_card_files,
    add_json,
    add_match_options,
    add_outside_bots,
    add_player_options,
    add_rules,
    add_time_scale,
    as_table,
    choose_device_for,
    conditions_of,
    even,
    progress,
    unused_path,
)
from jaxlocm.config.names import OUTSIDE, without_search
from jaxlocm.storage.locations import checkpoints_in
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import replacing, require_writable, write_text


def add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a",
        metavar="A",
        help=f'{PLAYER_HELP}, or "cmd:PROGRAM ARGUMENTS" (cmd2022: for a bot of that contest)',
    )
    parser.add_argument("b", metavar="B", help="its opponent, named in the same way")
    add_match_options(parser, games=4000)
    parser.add_argument("--opponent-decks", metavar="NAME", help="as --decks, for B alone")
    parser.add_argument(
        "--record", type=as_path, metavar="FILE", help="write the games here (.gz compresses)"
    )


def run_evaluate(options: argparse.Namespace) -> None:
    names = options.a, options.b
    choose_device_for(names)
    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.arena.players import check_conditions, conditions_in_words, enter, rules_for
    from jaxlocm.referee.records import record_line
    from jaxlocm.system.devices import configure_jax, usable_cores

    configure_jax()
    decks = [options.decks, *filter(None, [options.opponent_decks])]
    rules = rules_for(names, options.rules, decks, options.cards, options.generator)
    a = enter(options.a, rules, decks[0], options.time_scale)
    b = enter(options.b, rules, decks[-1], options.time_scale, side=1)
    check_conditions(names, (decks[0], decks[-1]), rules, options.cards, options.generator)
    conditions = conditions_of(options, names, [a.decks, b.decks], rules.version)
    recording = replacing(options.record) if options.record else contextlib.nullcontext()
    with recording as file, progress("playing") as report:
        match = play_match(
            rules,
            a.contestant,
            b.contestant,
            options.games,
            match_key(options.seed),
            jobs=options.jobs or usable_cores(),
            on_record=None if file is None else lambda record: file.write(record_line(record)),
            on_progress=lambda played: report(played / options.games, f"{played:,} games"),
            names=names,
        )
    if options.record and match.is_repeated.any():
        warnings.warn(f"{match.repeats_in_words}; {options.record} has each once", stacklevel=1)
    elif match.is_repeated.all():
        warnings.warn(match.repeats_in_words, stacklevel=1)

    result = match.result
    if options.json:
        details = {
            "distinct_games": match.distinct_games,
            "faults": match.faults,
            "skipped_actions": match.skipped,
            "statistics": match.statistics,
        }
        print(json.dumps({**result._asdict(), **conditions, **details}))
        return
    print(f"{options.a} against {options.b}, LOCM {rules.version}: wins {result}")
    print(
        f"  by seat: {result.wins_as_first:,} wins as first and "
        f"{result.wins_as_second:,} as second, of {result.games // 2:,} each"
    )
    print(f"  decks: {a.decks} against {b.decks}; seed {options.seed}")
    for line in conditions_in_words(conditions):
        print(f"  {line}")
    if match.is_repeated.any():
        print(f"  distinct games: {match.distinct_games:,}")
    print(
        "  a battle: {rounds:.1f} rounds and {actions:.1f} of A's actions: {summon:.0%} summon, "
        "{use:.0%} use, {attack:.0%} attack, {pass:.0%} pass".format_map(match.statistics)
    )
    if any(name.startswith(OUTSIDE) for name in names):
        print("  illegal actions skipped: {:,} of A's and {:,} of B's".format(*match.skipped))


RELATIVE = (
    "These ratings are relative to this field, whose mean is 0. For a scale that can be compared "
    "and cited, use `jaxlocm rate`."
)


def add_tournament_arguments(parser: argparse.ArgumentParser) -> None:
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


def run_tournament(options: argparse.Namespace) -> None:
    names = options.players
    if len(set(names)) < max(len(names), 2):
        raise JaxlocmError("a tournament needs at least two players, each named once")

    choose_device_for(names)
    from jaxlocm.arena.match import match_key, play_tournament
    from jaxlocm.arena.players import check_conditions, conditions_in_words, enter, rules_for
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
        from jaxlocm.runs.plots import save_heat_map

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


def add_rate_arguments(parser: argparse.ArgumentParser) -> None:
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


def run_rate(options: argparse.Namespace) -> None:
    names = options.players
    if options.over_training:
        names = [checkpoint for run in names for checkpoint in _kept_checkpoints(run)]
    choose_device_for(names)
    from jaxlocm.arena.ladder import ladder_for
    from jaxlocm.arena.players import enter, sources_of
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
    from jaxlocm.arena.players import conditions_in_words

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


def add_dataset_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help=f'{PLAYER_HELP}, or "cmd:PROGRAM ARGUMENTS"')
    parser.add_argument("b", metavar="B", nargs="?", help="its opponent (default: A)")
    parser.add_argument("--games", type=int, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--out", type=as_path, metavar="FILE", help="default: dataset.npz")
    add_rules(parser)
    add_player_options(parser)
    add_card_files(parser)
    add_time_scale(parser)
    add_json(parser)


def run_dataset(options: argparse.Namespace) -> None:
    choose_device_for(filter(None, [options.a, options.b]))
    from jaxlocm.arena.collect import collect_dataset
    from jaxlocm.arena.dataset import npz_path
    from jaxlocm.arena.players import sources_of
    from jaxlocm.system.devices import configure_jax

    require_writable(out := npz_path(options.out or unused_path("dataset.npz")))
    configure_jax()
    settings = ("games", "rules", "decks", "seed", "cards", "generator", "time_scale")
    with progress("playing") as report:
        data = collect_dataset(
            options.a,
            options.b,
            **{name: getattr(options, name) for name in settings},
            on_progress=lambda played: report(played / options.games, f"{played:,} games"),
        )
    conditions = data.conditions
    conditions["files"] |= sources_of([], files=options.imports)["files"]
    data.conditions = conditions
    data.save(out)

    decisions = len(data["action"])
    if options.json:
        print(json.dumps({"out": str(out), "decisions": decisions} | conditions))
        return
    a, b = conditions["players"]
    print(f"{a['name']} against {b['name']}, LOCM {conditions['rules']}: {options.games:,} games")
    print(f"  decks: {a['decks']} against {b['decks']}; seed {options.seed}")
    print(f"  {decisions:,} decisions, {data['has_logits'].sum():,} with a network's logits")
    print(f"  written to {out} ({out.stat().st_size / 1e6:,.1f} MB)")


def add_replay_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=as_path,
        metavar="IN",
        help="game records or official match logs, plain or gzipped",
    )
    parser.add_argument(
        "--out",
        type=as_path,
        required=True,
        metavar="OUT",
        help="the records to write (.gz compresses)",
    )


def run_replay(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.referee.records import record_line
    from jaxlocm.referee.replay import read_games
    from jaxlocm.system.devices import configure_jax

    configure_jax(num_envs=1)
    count = 0
    with replacing(options.out) as file:
        for record in read_games(options.source):
            file.write(record_line(record))
            count += 1
    print(f"Wrote {count:,} game{'s' * (count != 1)} to {options.out}", file=sys.stderr)
