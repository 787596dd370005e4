"""`jaxlocm card-power`, `balance` and `evolve-draft`."""

import argparse
import contextlib
import functools
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxlocm.cli.options import (
    PLAYER_HELP,
    add_json,
    add_overwrite,
    add_seed,
    between,
    check_outputs,
    even,
    picture,
    progress,
    unused_path,
)
from jaxlocm.design.settings import BALANCE_METHODS, DRAFT_METHODS, BalanceSettings, DraftMethod
from jaxlocm.game.rules import LOCM_12, MINI, VERSIONS, is_values_file, version_named
from jaxlocm.system.errors import JaxlocmError, as_path

if TYPE_CHECKING:
    from jaxlocm.arena.duels import Duels
    from jaxlocm.design.balance import Balanced
    from jaxlocm.env.environment import Environment

ONLY_FOR_OUTPUT = ("run", "out", "json", "overwrite")


def add_deck_and_game(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "deck", metavar="DECK", help=f"a file of 30 cards; in {MINI} also paper, aggro or control"
    )
    parser.add_argument(
        "--rules",
        type=version_named,
        choices=[*VERSIONS, MINI],
        help="default: a trained player's, or else 1.5",
    )
    parser.add_argument(
        "--player",
        metavar="PLAYER",
        help=f"{PLAYER_HELP} (default: greedy); in {MINI}: aggro (the default), control or random",
    )


def add_job_options(parser: argparse.ArgumentParser) -> None:
    add_seed(parser)
    add_json(parser)
    add_overwrite(parser)
    parser.epilog = "If it is stopped, the same command goes on from where it was."


def sources_for(
    options: argparse.Namespace, game: str, players: Sequence[str], decks: Sequence[str] = ()
) -> dict[str, Any]:
    """The weights and the files behind a job's result. The small game's players are scripts."""
    from jaxlocm.arena.players import sources_of

    files = [getattr(options, "cards", None), *options.imports]
    return sources_of([] if game == MINI else players, decks, files)


def print_sources(sources: dict[str, Any]) -> None:
    from jaxlocm.arena.players import sources_in_words

    print(*sources_in_words(sources), sep="\n")


@contextlib.contextmanager
def job(env: "Environment", options: argparse.Namespace) -> Iterator["Duels"]:
    """Games that show their progress, and are remembered until the block has ended well."""
    from jaxlocm.arena.duels import Duels, journal_of
    from jaxlocm.arena.match import match_key

    asked = {name: value for name, value in vars(options).items() if name not in ONLY_FOR_OUTPUT}
    with journal_of(asked) as journal, progress("compiling") as report:
        if len(journal):
            print("Resuming from the games already played.", file=sys.stderr)

        def show(played: int, planned: int) -> None:
            report(played / planned, f"{played:,} games")

        yield Duels(env, match_key(options.seed, stream=3), journal, show)


def add_card_power_arguments(parser: argparse.ArgumentParser) -> None:
    add_deck_and_game(parser)
    parser.add_argument(
        "--games",
        type=between(2, 10**6),
        default=2000,
        metavar="N",
        help="in each cell of the matrix (default: 2000)",
    )
    parser.add_argument(
        "--out",
        type=picture,
        metavar="FILE",
        help="the heat map, as .png, .svg or .pdf (default: DECK-power.png, or none with --json)",
    )
    add_job_options(parser)


def run_card_power(options: argparse.Namespace) -> None:
    from jaxlocm.arena.players import load_player
    from jaxlocm.design.cards import card_power, game_for
    from jaxlocm.system.devices import configure_jax

    configure_jax()
    game = game_for(options.rules, [options.player] if options.player else [])
    deck, name = game.deck_named(options.deck), options.player or game.usual_player
    player, names = load_player(name, game.name), [entry.name for entry in deck]
    if options.out is None and not options.json:
        options.out = unused_path(f"{Path(options.deck).stem}-power.png")
    check_outputs(options, "out")
    sources = sources_for(options, game.name, [name], [options.deck])
    with job(game.env, options) as duels:
        matrix, ranking, priority = card_power(duels, player, deck, options.games)
        if options.out:
            from jaxlocm.runs.plots import save_power_map

            save_power_map(options.out, names, matrix)

    if options.json:
        found = {
            "ranking": [rank._asdict() for rank in ranking],
            "priority": [names[card] for card in priority],
            "cards": names,
            "matrix": matrix[:-1, :-1].tolist(),
            "against_whole_deck": {
                "first": matrix[:-1, -1].tolist(),
                "second": matrix[-1, :-1].tolist(),
            },
            "whole_decks": matrix[-1, -1],
        }
        setting = {"player": name, "rules": game.name, "games": options.games, "seed": options.seed}
        print(json.dumps(found | setting | {"deck": options.deck} | sources))
        return
    print(f"Points of win rate lost without each card: {name} against itself, from both seats,")
    print(f"{options.games:,} games in each of {matrix.size} cells, seed {options.seed},")
    print(f"with the deck {options.deck} under the rules {game.name}.\n")
    print(" power     95% interval  priority  card")
    for card, power, (low, high) in ranking:
        place = priority.index(names.index(card)) + 1
        print(f"{100 * power:+6.1f}  {100 * low:+5.1f} to {100 * high:+5.1f}   {place:8}  {card}")
    print(f"\nWith whole decks the first seat wins {matrix[-1, -1]:.1%}. Heat map: {options.out}")
    print_sources(sources)


NUMBERS = {
    "k": (between(1, 30), "cards that the priority method may change"),
    "population": (between(4, 1000), "decks in a generation"),
    "generations": (between(1, 10_000), "of the genetic algorithm"),
    "games": (even(2, 100_000), "for each deck tried, against each opponent"),
    "test_games": (even(2, 10**6), "the same, for the finalists and for the result"),
}


def add_balance_arguments(parser: argparse.ArgumentParser) -> None:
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
        flag = f"--{name.replace('_', '-')}"
        about = f"{words} (default: {default})"
        parser.add_argument(flag, type=kind, default=default, metavar="N", help=about)
    parser.add_argument(
        "--by-seat",
        action="store_true",
        help="as the paper: balance each seat's win rate apart, and the deck against itself too",
    )
    parser.add_argument(
        "--out", type=as_path, metavar="FILE", help="the new deck (default: DECK-balanced.csv)"
    )
    add_job_options(parser)


def run_balance(options: argparse.Namespace) -> None:
    from jaxlocm.arena.players import load_player
    from jaxlocm.card_files.cards import write_deck
    from jaxlocm.design.balance import Side, balance
    from jaxlocm.design.cards import game_for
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
    out = options.out = options.out or unused_path(f"{Path(options.deck).stem}-balanced.csv")
    check_outputs(options, "out")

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
    measures = result.before, result.after
    before, after = ([rate._asdict() for rate in each.against] for each in measures)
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


def add_evolve_draft_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        default=DRAFT_METHODS[0],
        metavar="NAME",
        help=f"{', '.join(DRAFT_METHODS)} (default: the first); an active one may end in /Kd for K "
        "drafts in a generation, or /Kg for K generations on a draft, with K up to 10",
    )
    parser.add_argument(
        "--games",
        "--budget",
        type=between(1000, 10**9),
        default=10**6,
        metavar="N",
        help="the budget (default: 1000000)",
    )
    parser.add_argument(
        "--player", default="greedy", help=f"who battles: {PLAYER_HELP} (default: greedy)"
    )
    parser.add_argument("--cards", metavar="FILE", help="a set to draft from, for the usual 160")
    parser.add_argument(
        "--test-games",
        type=even(2, 10**6),
        default=4000,
        metavar="N",
        help="fresh games against random drafts, to measure the result (default: 4000)",
    )
    parser.add_argument(
        "--out", type=as_path, metavar="FILE", help="the values (default: draft-values.json)"
    )
    add_job_options(parser)


def run_evolve_draft(options: argparse.Namespace) -> None:
    method = DraftMethod.named(options.method)
    out = options.out = options.out or unused_path("draft-values.json")
    if not is_values_file(str(out)):
        raise JaxlocmError(f"--out must end in .json, by which --decks knows it, not {out}")
    check_outputs(options, "out")

    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.arena.players import load_player
    from jaxlocm.card_files.rules import customised, write_draft_values
    from jaxlocm.design.evolution import DraftGames, evolve
    from jaxlocm.env.builders import builder_named
    from jaxlocm.env.environment import Env
    from jaxlocm.system.devices import configure_jax

    configure_jax()
    rules = customised(LOCM_12, cards=options.cards)
    player = load_player(options.player, rules.version)
    setting = {"method": options.method, "player": options.player, "seed": options.seed}
    sources = sources_for(options, rules.version, [options.player])
    if options.cards:
        setting["cards"] = options.cards
    with job(Env(LOCM_12, auto_pass=True), options) as duels:
        best = evolve(DraftGames(rules, duels, player), method, options.games, options.seed)[0]
        setting["games"] = duels.played
        write_draft_values(out, best, made_by=setting)

    a, b = (player.with_decks(builder_named(name, rules)) for name in (str(out), "random"))
    result = play_match(rules, a, b, options.test_games, match_key(options.seed)).result
    if options.json:
        setting |= {"rules": rules.version, "cards": options.cards, "out": str(out), **sources}
        print(json.dumps(setting | {"against_random_drafts": result._asdict()}))
        return
    print(f"Wrote {out}, by {options.method} in {duels.played:,} games. Use it as --decks {out}")
    print(f"Against random drafts, from both seats, with {options.player} battles: wins {result}")
    print(f"LOCM {rules.version}; cards: {options.cards or 'official'}; seed {options.seed}")
    print_sources(sources)
