"""`jaxlocm balance`"""

import argparse
import functools
import itertools
import json
from pathlib import Path
from typing import TYPE_CHECKING

from jaxlocm.cli.design_options import (
    add_deck_and_game,
    add_job_options,
    job,
    print_sources,
    sources_for,
)
from jaxlocm.cli.options import between, even, unused_path
from jaxlocm.design.settings import BALANCE_METHODS, BalanceSettings
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import require_writable
from jaxlocm.system.spelling import as_path

if TYPE_CHECKING:
    from jaxlocm.design.balance import Balanced

NUMBERS = {
    "k": (between(1, 30), "cards that the priority method may change"),
    "population": (between(4, 1000), "decks in a generation"),
    "generations": (between(1, 10_000), "of the genetic algorithm"),
    "games": (even(2, 100_000), "for each deck tried, against each opponent"),
    "test_games": (even(2, 10**6), "the same, for the finalists and for the result"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_deck_and_game(parser)
    parser.add_argument(
        "--against",
        nargs="+",
        action="extend",
        required=True,
        metavar="DECK",
        help="left unchanged",
    )
    parser.add_argument(
        "--opponents",
        nargs="+",
        metavar="PLAYER",
        help="who plays those decks: one for all, or one for each (default: as --player)",
    )
    parser.add_argument(
        "--method",
        choices=BALANCE_METHODS,
        default=BalanceSettings().method,
        help="a GA on the k cards of highest priority (the default), a GA on all cards, or NSGA-II "
        "on balance and the size of the change",
    )
    for name, (kind, words) in NUMBERS.items():
        default = getattr(BalanceSettings(), name)
        flag, words = f"--{name.replace('_', '-')}", f"{words} (default: {default})"
        parser.add_argument(flag, type=kind, default=default, metavar="N", help=words)
    parser.add_argument(
        "--by-seat",
        action="store_true",
        help="as the paper: balance each seat's win rate apart, and the deck against itself too",
    )
    parser.add_argument(
        "--out", type=as_path, metavar="FILE", help="the new deck (default: DECK-balanced.csv)"
    )
    add_job_options(parser)


def run(options: argparse.Namespace) -> None:
    from jaxlocm.catalog.players import load_player
    from jaxlocm.design.balance import Side, balance
    from jaxlocm.design.games import game_for
    from jaxlocm.files.cards import write_deck
    from jaxlocm.system.devices import configure_jax

    configure_jax()
    game = game_for(options.rules, [*filter(None, [options.player, *(options.opponents or [])])])
    name = options.player or game.usual_player
    opponents = options.opponents or [name]
    if len(opponents) not in (1, len(options.against)):
        raise JaxlocmError(f"--opponents needs one player, or one for each of {options.against}")
    opponents = opponents * (len(options.against) // len(opponents))
    player = functools.cache(lambda name: load_player(name, game.name))
    sides = zip([name, *opponents], [options.deck, *options.against], strict=True)
    own, *others = (Side(player(who), game.deck_named(deck)) for who, deck in sides)
    out = options.out or unused_path(f"{Path(options.deck).stem}-balanced.csv")
    require_writable(out, keeping=[options.deck, *options.against])

    settings = BalanceSettings(*(getattr(options, field) for field in BalanceSettings._fields))
    sources = sources_for(options, game.name, [name, *opponents], [options.deck, *options.against])
    with job(game.env, options) as duels:
        result = balance(game, duels, own, others, settings)
        write_deck(out, result.deck)
    if options.json:
        setting = {"player": name, "opponents": opponents, "rules": game.name, "out": str(out)}
        setting |= {"deck": options.deck, "seed": options.seed, **sources}
        print(json.dumps(_as_json(result, options.against) | setting | settings._asdict()))
    else:
        _print(result, name, [*map("{} with {}".format, opponents, options.against)])
        chosen = ", ".join(f"{field} {value}" for field, value in settings._asdict().items())
        print(f"deck {options.deck}, rules {game.name}, seed {options.seed}, {chosen}")
        print_sources(sources)
        print(f"Wrote {out}")


def _as_json(result: "Balanced", against: list[str]) -> dict[str, object]:
    before, after = ([rate._asdict() for rate in each.against] for each in result[2:4])
    return {
        "patch": [change._asdict() for change in result.patch.changes],
        "against": against,
        "before": before,
        "after": after,
        "f_w": result.after.f_w,
        "f_p": result.patch.f_p,
        "f_c": result.patch.f_c,
        "f_w_before": result.before.f_w,
        "f_w_in_search": result.f_w_in_search,
        "front": [{"size": size, "f_w": f_w} for size, f_w in result.front],
    }


def _print(result: "Balanced", player: str, opponents: list[str]) -> None:
    print("Patch:" if result.patch.changes else "No change did better than the deck as it is.")
    for name, changes in itertools.groupby(result.patch.changes, lambda change: change.name):
        words = (f"{stat} {before} -> {after}" for _, stat, before, after in changes)
        print(f"  {name}: {', '.join(words)}")
    print(f"\nOn fresh games, from both seats, {player} with this deck wins")
    for opponent, *rates in zip(
        opponents, result.before.against, result.after.against, strict=True
    ):
        print(f"  against {opponent}\n    before: {rates[0]}\n    after:  {rates[1]}")
    print(
        f"\nf_w {result.after.f_w:.3f} (before: {result.before.f_w:.3f}; in the search: "
        f"{result.f_w_in_search:.3f}), f_p {result.patch.f_p:.3f}, f_c {result.patch.f_c:.3f}"
    )
