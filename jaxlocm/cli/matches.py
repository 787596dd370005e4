"""`jaxlocm evaluate`, `tournament`, `rate`, `dataset` and `replay`."""

import argparse
import contextlib
import json
import math
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jaxlocm
from jaxlocm.arena.statistics import faults_in_words
from jaxlocm.cli import options as shared
from jaxlocm.cli.options import PLAYER_HELP
from jaxlocm.config.names import OUTSIDE, without_search
from jaxlocm.game.rules import Sizes, is_deck_file, rules_named
from jaxlocm.storage.locations import checkpoints_in
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import replacing, write_text

if TYPE_CHECKING:
    from jaxlocm.arena.players import Lineup

Report = dict[str, Any]


def _start_for(players: Sequence[str]) -> None:
    shared.choose_device_for(players)
    jaxlocm.configure_jax()


def _jobs(options: argparse.Namespace) -> int:
    from jaxlocm.system.devices import usable_cores

    return options.jobs or usable_cores()


def _lineup(options: argparse.Namespace, players: Sequence[str]) -> tuple["Lineup", Report]:
    _start_for(players)
    from jaxlocm.arena.players import line_up

    flags = "rules", "decks", "opponent_decks", "cards", "generator", "pools", "time_scale"
    chosen = {name: value for name, value in vars(options).items() if name in flags}
    lineup = line_up(players, **chosen, **shared.sizes_in(options))
    return lineup, lineup.conditions(options.imports) | {"seed": options.seed}


def _conditions_in_words(report: Report) -> list[str]:
    from jaxlocm.arena.players import sources_in_words

    decks = report["decks"]
    if any(map(is_deck_file, [decks] if isinstance(decks, str) else decks)):
        words = ["cards: those of the given decks"]
    else:
        words = [f"cards: {report['cards'] or 'official'}"]
        if report["rules"] == "1.5":
            words.append(f"generator: {report['generator'] or 'official'}")
    if report["pools"]:
        words.append(f"pools: the first {report['pools']:,} fixed ones")
    words.append(f"time scale {report['time_scale']:g}")
    return ["; ".join(words), *sources_in_words(report)]


def _indented(lines: Sequence[str]) -> str:
    return "\n".join(f"  {line}" for line in lines)


def add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a",
        metavar="A",
        help=f'{PLAYER_HELP}, or "cmd:PROGRAM ARGUMENTS" (cmd2022: for a bot of that contest)',
    )
    parser.add_argument("b", metavar="B", help="its opponent, named in the same way")
    shared.add_match_options(parser, games=4000)
    parser.add_argument("--opponent-decks", metavar="NAME", help="as --decks, for B alone")
    parser.add_argument(
        "--record", type=as_path, metavar="FILE", help="write the games here (.gz compresses)"
    )
    shared.add_overwrite(parser)


def run_evaluate(options: argparse.Namespace) -> None:
    names = options.a, options.b
    lineup, conditions = _lineup(options, names)
    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.referee.records import record_line

    shared.check_outputs(options, "record", reads=conditions["files"])
    a, b = lineup.contestants
    recording = replacing(options.record) if options.record else contextlib.nullcontext()
    with recording as file, shared.progress("playing") as report:
        match = play_match(
            lineup.rules,
            a,
            b,
            options.games,
            match_key(options.seed),
            jobs=_jobs(options),
            on_record=None if file is None else lambda record: file.write(record_line(record)),
            on_progress=lambda played: report(played / options.games, f"{played:,} games"),
            names=names,
        )
    if match.is_repeated.all() or (options.record and match.is_repeated.any()):
        warnings.warn(match.repeats_in_words, stacklevel=1)

    result = match.result
    if options.json:
        details = {
            "distinct_games": match.distinct_games,
            "skipped_actions": match.skipped,
            "statistics": match.statistics,
        }
        print(json.dumps({**result._asdict(), **conditions, **details}))
        return
    notes = [
        f"by seat: {result.wins_as_first:,} wins as first and "
        f"{result.wins_as_second:,} as second, of {result.games // 2:,} each",
        "decks: {} against {}; seed {}".format(*conditions["decks"], options.seed),
        *_conditions_in_words(conditions),
    ]
    if match.is_repeated.any():
        notes.append(f"distinct games: {match.distinct_games:,}")
    notes.append(
        "a battle: {rounds:.1f} rounds and {actions:.1f} of A's actions: {summon:.0%} summon, "
        "{use:.0%} use, {attack:.0%} attack, {pass:.0%} pass".format_map(match.statistics)
    )
    if any(name.startswith(OUTSIDE) for name in names):
        notes.append("illegal actions skipped: {:,} of A's and {:,} of B's".format(*match.skipped))
    print(f"{options.a} against {options.b}, {lineup.rules.name}: wins {result}")
    print(_indented(notes))


def add_tournament_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "players", nargs="+", metavar="PLAYER", help=f'{PLAYER_HELP}, or "cmd:PROGRAM"'
    )
    shared.add_match_options(parser, games=1000)
    parser.add_argument(
        "--out",
        type=as_path,
        metavar="DIR",
        help="write tournament.json and the heat map tournament.png here",
    )
    shared.add_overwrite(parser)


def run_tournament(options: argparse.Namespace) -> None:
    names = options.players
    if len(set(names)) < max(len(names), 2):
        raise JaxlocmError("a tournament needs at least two players, each named once")

    lineup, conditions = _lineup(options, names)
    from jaxlocm.arena.match import match_key, play_tournament

    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        report_file, heat_map = options.out / "tournament.json", options.out / "tournament.png"
        outputs = argparse.Namespace(json=report_file, png=heat_map, overwrite=options.overwrite)
        shared.check_outputs(outputs, "json", "png", reads=conditions["files"])
    total = options.games * math.comb(len(names), 2)
    with shared.progress("playing") as report:
        results = play_tournament(
            lineup.rules,
            dict(zip(names, lineup.contestants, strict=True)),
            options.games,
            match_key(options.seed),
            _jobs(options),
            lambda played: report(played / total, f"{played:,} games"),
        )
    results |= conditions

    title = f"{lineup.rules.name}, {options.games:,} games a pair, seed {options.seed}"
    notes = _conditions_in_words(conditions)
    relative = (
        "These ratings are relative to this field, whose mean is 0. For a scale that can be "
        "compared and cited, use `jaxlocm rate`."
    )
    text = f"{_table(results, title)}\n\n{_indented([*notes, relative])}"
    print(json.dumps(results) if options.json else text)
    if options.out:
        from jaxlocm.runs.plots import save_heat_map

        caption = [
            f"{entry['name']}: decks {conditions['decks'][names.index(entry['name'])]}; "
            f"faults: {faults_in_words(entry['faults']) or 'none'}"
            for entry in results["ratings"]
        ]
        write_text(report_file, json.dumps(results, indent=2) + "\n")
        save_heat_map(heat_map, names, results["win_matrix"], title, [*caption, *notes])


def _table(results: Report, title: str) -> str:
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
    return shared.as_table(header, rows, title)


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
        type=shared.even(2, 10**7),
        metavar="N",
        help="against each rung; even (default: the benchmark's own number)",
    )
    parser.add_argument(
        "--over-training",
        action="store_true",
        help="rate every checkpoint of these runs, which were trained with keep_checkpoints",
    )
    shared.add_rules(parser)
    parser.add_argument(
        "--decks", metavar="NAME", help="in place of the player's own: a builder or draft values"
    )
    shared.add_json(parser)
    shared.add_outside_bots(parser)


def run_rate(options: argparse.Namespace) -> None:
    names = options.players
    if options.over_training:
        names = [checkpoint for run in names for checkpoint in _kept_checkpoints(run)]
    _start_for(names)
    from jaxlocm.arena.ladder import Ladder, entry_for
    from jaxlocm.arena.players import rules_for

    version = rules_for(names, options.rules, [options.decks]).version
    entries = [entry_for(name, version, options.decks, options.time_scale) for name in names]
    ladder, reports = Ladder.of(version), []
    for at, entry in enumerate(entries):
        with shared.progress("compiling") as show:

            def on_progress(share: float, at: int = at) -> None:
                show((at + share) / len(names), f"rating {names[at]}")

            report = ladder.rate(entry, options.games, _jobs(options), options.imports, on_progress)
        reports.append(report)
        if options.json or not options.over_training:
            print(json.dumps(report) if options.json else _text(report) + "\n", flush=True)
    if options.over_training and not options.json:
        print(_text_over_training(reports))


def _kept_checkpoints(run: str) -> list[str]:
    """In the order of training, each with the search or the temperature that the run has."""
    name, _ = without_search(run)
    if not (kept := checkpoints_in(as_path(name) / "checkpoints" / "all")):
        raise JaxlocmError(f"{name} is no run that was trained with --keep-checkpoints")
    return [f"{checkpoint}{run[len(name) :]}" for checkpoint in kept]


def _text(report: Report) -> str:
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
    table = shared.as_table(
        ["against", "its decks", "its Elo", "wins", "95% interval", "expected"], rows
    )
    notes = _notes(report)
    notes.append("Wins far from those expected show that one number does not describe the player.")
    headline = f"{report['player']} on {report['benchmark']}: {_rating(report)}"
    return f"{headline}\n{table}\n\n{_indented(notes)}"


def _text_over_training(reports: list[Report]) -> str:
    rows = [
        [each["player"], f"{each['weights'][0]['training_games']:,}", _rating(each)]
        for each in reports
    ]
    table = shared.as_table(["checkpoint", "games of training", reports[0]["benchmark"]], rows)
    notes = dict.fromkeys(note for report in reports for note in _notes(report))
    return f"{table}\n\n{_indented(list(notes))}"


def _notes(report: Report) -> list[str]:
    name = report["player"]
    notes = [
        f"LOCM {report['rules']}, {report['rungs'][0]['games']:,} games against each rung, from "
        f"both seats, on the benchmark's deals (seed {report['seed']}); decks: {report['decks']}",
        *_conditions_in_words(report),
        "The interval covers the luck of these games, and not that of training.",
    ]
    if report["faults"]:
        notes.append(f"games that {name} lost by a fault: {faults_in_words(report['faults'])}")
    if report["skipped_actions"]:
        notes.append(f"illegal actions of {name} that were skipped: {report['skipped_actions']:,}")
    if side := report["beyond_ladder"]:
        notes.append(f"{name} is {side} every rung, so its rating is extrapolated.")
    return notes


def _rating(report: Report) -> str:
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
    shared.add_overwrite(parser)
    shared.add_rules(parser)
    shared.add_player_options(parser)
    shared.add_game_changes(parser)
    parser.add_argument(
        "--hidden",
        action="store_true",
        help="also keep the opponent's hand and each game's pool, as targets for probes",
    )
    shared.add_time_scale(parser)
    shared.add_json(parser)


def run_dataset(options: argparse.Namespace) -> None:
    _start_for([options.a, options.b or options.a])
    from jaxlocm.arena.dataset import npz_path
    from jaxlocm.arena.players import sources_of

    out = options.out = npz_path(options.out or shared.unused_path("dataset.npz"))
    shared.check_outputs(options, "out")
    settings = ("games", "rules", "decks", "seed", "cards", "generator", "pools", "hidden")
    with shared.progress("playing") as report:
        data = jaxlocm.collect_dataset(
            options.a,
            options.b,
            **{name: getattr(options, name) for name in settings},
            **shared.sizes_in(options),
            time_scale=options.time_scale,
            on_progress=lambda played: report(played / options.games, f"{played:,} games"),
        )
    conditions = data.conditions
    conditions["files"] |= sources_of([], files=options.imports)["files"]
    data.conditions = conditions
    data.save(out, overwrite=options.overwrite)

    decisions = len(data["action"])
    if options.json:
        print(json.dumps({"out": str(out), "decisions": decisions} | conditions))
        return
    a, b = conditions["players"]
    sizes = Sizes(*(conditions[name] for name in Sizes._fields))
    game = rules_named(conditions["rules"]).resized(sizes)
    print(f"{a['name']} against {b['name']}, {game.name}: {options.games:,} games")
    print(f"  decks: {a['decks']} against {b['decks']}; seed {options.seed}")
    print(f"  {decisions:,} decisions, {data['has_logits'].sum():,} with a network's logits")
    print(f"  written to {out} ({out.stat().st_size / 1e6:,.1f} MB)")


def add_replay_arguments(parser: argparse.ArgumentParser) -> None:
    source_help = "game records or official match logs, plain or gzipped"
    parser.add_argument("source", type=as_path, metavar="IN", help=source_help)
    parser.add_argument("--out", type=as_path, required=True, help="the records (.gz compresses)")
    shared.add_overwrite(parser)


def run_replay(options: argparse.Namespace) -> None:
    shared.check_outputs(options, "out")
    stay_on_the_cpu()
    from jaxlocm.referee.records import record_line

    jaxlocm.configure_jax(num_envs=1)
    count = 0
    with replacing(options.out) as file:
        for record in jaxlocm.read_games(options.source):
            file.write(record_line(record))
            count += 1
    games = "1 game" if count == 1 else f"{count:,} games"
    print(f"Wrote {games} to {options.out}", file=sys.stderr)
