"""`jaxlocm evaluate`"""

import argparse
import contextlib
import json
import warnings

from jaxlocm.cli.options import PLAYER_HELP, add_match_options, choose_device_for, conditions_of
from jaxlocm.cli.progress import progress
from jaxlocm.config.names import OUTSIDE
from jaxlocm.system.files import replacing
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(options: argparse.Namespace) -> None:
    names = options.a, options.b
    choose_device_for(names)
    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.catalog.conditions import conditions_in_words
    from jaxlocm.catalog.players import check_conditions, enter, rules_for
    from jaxlocm.protocol.records import record_line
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
