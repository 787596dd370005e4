"""`jaxlocm card-power`, `balance` and `evolve-draft`."""

import argparse
import contextlib
import functools
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxlocm
from jaxlocm.cli import options as shared
from jaxlocm.cli.options import PLAYER_HELP
from jaxlocm.design.settings import BALANCE_METHODS, DRAFT_METHODS, BalanceSettings, DraftMethod
from jaxlocm.game.rules import LOCM_12, MINI, VERSIONS, is_values_file, version_named
from jaxlocm.system.errors import JaxlocmError, as_path

if TYPE_CHECKING:
    from jaxlocm.arena.duels import Duels
    from jaxlocm.env.environment import Environment

Report = dict[str, Any]

ONLY_FOR_OUTPUT = ("run", "out", "json", "overwrite")


def add_deck_and_game(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "deck", metavar="DECK", help=f"a deck's file; in {MINI} also paper, aggro or control"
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
    shared.add_sizes(parser)
    shared.add_seed(parser)
    shared.add_json(parser)
    shared.add_overwrite(parser)
    parser.epilog = "If it is stopped, the same command goes on from where it was."


def sources_for(
    options: argparse.Namespace, game: str, players: Sequence[str], decks: Sequence[str] = ()
) -> Report:
    """The weights and the files behind a job's result. The small game's players are scripts."""
    from jaxlocm.arena.players import sources_of

    files = [getattr(options, "cards", None), *options.imports]
    return sources_of([] if game == MINI else players, decks, files)


def show(options: argparse.Namespace, report: Report, lines: list[str], sources: Report) -> None:
    from jaxlocm.arena.players import sources_in_words

    text = "\n".join([*lines, *sources_in_words(sources)])
    print(json.dumps(report | {"seed": options.seed} | sources) if options.json else text)


@contextlib.contextmanager
def job(env: "Environment", options: argparse.Namespace) -> Iterator["Duels"]:
    """Games that show their progress, and are remembered until the block has ended well."""
    from jaxlocm.arena.duels import Duels, journal_of
    from jaxlocm.arena.match import match_key

    asked = {name: value for name, value in vars(options).items() if name not in ONLY_FOR_OUTPUT}
    with journal_of(asked) as journal, shared.progress("compiling") as report:
        if journal.answers:
            print("Resuming from the games already played.", file=sys.stderr)
        key = match_key(options.seed, stream=3)
        yield Duels(env, key, journal, lambda done, of: report(done / of, f"{done:,} games"))


def add_card_power_arguments(parser: argparse.ArgumentParser) -> None:
    add_deck_and_game(parser)
    parser.add_argument(
        "--games",
        type=shared.between(2, 10**6),
        default=2000,
        metavar="N",
        help="in each cell of the matrix (default: 2000)",
    )
    parser.add_argument(
        "--out",
        type=shared.picture,
        metavar="FILE",
        help="the heat map, as .png, .svg or .pdf (default: DECK-power.png, or none with --json)",
    )
    add_job_options(parser)


def run_card_power(options: argparse.Namespace) -> None:
    from jaxlocm.design.cards import card_power, game_for

    jaxlocm.configure_jax()
    named = [options.player] if options.player else []
    game = game_for(options.rules, named, shared.sizes_in(options))
    deck, name = game.deck_named(options.deck), options.player or game.usual_player
    player, names = game.player(name), [entry.name for entry in deck]
    if options.out is None and not options.json:
        options.out = shared.unused_path(f"{Path(options.deck).stem}-power.png")
    shared.check_outputs(options, "out")
    sources = sources_for(options, game.name, [name], [options.deck])
    with job(game.env, options) as duels:
        matrix, ranking, priority = card_power(duels, player, deck, options.games)
        if options.out:
            from jaxlocm.runs.plots import save_power_map

            save_power_map(options.out, names, matrix)

    report: Report = {
        "ranking": [rank._asdict() for rank in ranking],
        "priority": [names[card] for card in priority],
        "cards": names,
        "matrix": matrix[:-1, :-1].tolist(),
    }
    report |= {"player": name, "rules": game.name, "games": options.games, "deck": options.deck}
    report |= game.sizes
    lines = [
        f"Points of win rate lost without each card: {name} against itself, from both seats,",
        f"{options.games:,} games in each of {matrix.size} cells, seed {options.seed},",
        f"with the deck {options.deck} under the rules of {game}.\n",
        " power     95% interval  priority  card",
    ]
    for card, power, (low, high) in ranking:
        place = report["priority"].index(card) + 1
        lines.append(
            f"{100 * power:+6.1f}  {100 * low:+5.1f} to {100 * high:+5.1f}   {place:8}  {card}"
        )
    lines.append(
        f"\nWith whole decks the first seat wins {matrix[-1, -1]:.1%}. Heat map: {options.out}"
    )
    show(options, report, lines, sources)


NUMBERS = {
    "k": (shared.between(1, 30), "cards that the priority method may change"),
    "population": (shared.between(4, 1000), "decks in a generation"),
    "generations": (shared.between(1, 10_000), "of the genetic algorithm"),
    "games": (shared.even(2, 100_000), "for each deck tried, against each opponent"),
    "test_games": (shared.even(2, 10**6), "the same, for the finalists and for the result"),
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
    from jaxlocm.card_files.cards import write_deck
    from jaxlocm.design.balance import Side, balance
    from jaxlocm.design.cards import game_for

    jaxlocm.configure_jax()
    named = [*filter(None, [options.player, *(options.opponents or [])])]
    game = game_for(options.rules, named, shared.sizes_in(options))
    name = options.player or game.usual_player
    opponents = options.opponents or [name]
    if len(opponents) not in (1, len(options.against)):
        raise JaxlocmError(f"--opponents needs one player, or one for each of {options.against}")
    opponents = opponents * (len(options.against) // len(opponents))
    player = functools.cache(game.player)
    sides = zip([name, *opponents], [options.deck, *options.against], strict=True)
    own, *others = (Side(player(who), game.deck_named(deck)) for who, deck in sides)
    out = options.out = options.out or shared.unused_path(f"{Path(options.deck).stem}-balanced.csv")
    shared.check_outputs(options, "out")

    settings = BalanceSettings(*(getattr(options, field) for field in BalanceSettings._fields))
    sources = sources_for(options, game.name, [name, *opponents], [options.deck, *options.against])
    with job(game.env, options) as duels:
        result = balance(game, duels, own, others, settings)
        write_deck(out, result.deck)

    patch, before, after = result.patch, result.before, result.after
    report = settings._asdict() | {
        "patch": [change._asdict() for change in patch.changes],
        "against": options.against,
        "before": [rate._asdict() for rate in before.against],
        "after": [rate._asdict() for rate in after.against],
        "f_w": after.f_w,
        "f_p": patch.f_p,
        "f_c": patch.f_c,
        "f_w_before": before.f_w,
        "f_w_in_search": result.f_w_in_search,
        "front": [{"size": size, "f_w": f_w} for size, f_w in result.front],
    }
    report |= {"player": name, "opponents": opponents, "rules": game.name, "deck": options.deck}
    report |= game.sizes
    lines = ["Patch:" if patch.changes else "No change did better than the deck as it is."]
    lines += ["  {}: {} {} -> {}".format(*change) for change in patch.changes]
    lines.append(f"\nOn fresh games, from both seats, {name} with {options.deck} wins")
    for row in zip(opponents, options.against, before.against, after.against, strict=True):
        lines.append("  against {} with {}\n    before: {}\n    after:  {}".format(*row))
    lines += [
        f"\nf_w {after.f_w:.3f} (before: {before.f_w:.3f}; in the search: "
        f"{result.f_w_in_search:.3f}), f_p {patch.f_p:.3f}, f_c {patch.f_c:.3f}",
        ", ".join(f"{field} {value}" for field, value in settings._asdict().items()),
        f"Wrote {out}, for the rules of {game}",
    ]
    show(options, report | {"out": str(out)}, lines, sources)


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
        type=shared.between(1000, 10**9),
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
        type=shared.even(2, 10**6),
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
    out = options.out = options.out or shared.unused_path("draft-values.json")
    if not is_values_file(str(out)):
        raise JaxlocmError(f"--out must end in .json, by which --decks knows it, not {out}")
    shared.check_outputs(options, "out")

    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.arena.players import rules_for
    from jaxlocm.card_files.rules import customised, write_draft_values
    from jaxlocm.design.evolution import DraftGames, evolve
    from jaxlocm.env.builders import builder_named

    jaxlocm.configure_jax()
    game = rules_for([options.player], LOCM_12.version, sizes=shared.sizes_in(options))
    rules, sizes = customised(game, cards=options.cards), game.sizes._asdict()
    player = jaxlocm.load_player(options.player, rules.version, **sizes)
    setting = {"method": options.method, "player": options.player, "seed": options.seed}
    setting |= game.sizes.unofficial
    sources = sources_for(options, rules.version, [options.player])
    if options.cards:
        setting["cards"] = options.cards
    with job(jaxlocm.Env(game, auto_pass=True), options) as duels:
        best = evolve(DraftGames(rules, duels, player), method, options.games, options.seed)[0]
        setting["games"] = duels.played
        write_draft_values(out, best, made_by=setting)

    a, b = (player.with_decks(builder_named(name, rules)) for name in (str(out), "random"))
    result = play_match(rules, a, b, options.test_games, match_key(options.seed)).result
    report = setting | sizes | {"rules": rules.version, "cards": options.cards, "out": str(out)}
    lines = [
        f"Wrote {out}, by {options.method} in {duels.played:,} games. Use it as --decks {out}",
        f"Against random drafts, from both seats, with {options.player} battles: wins {result}",
        f"{rules.name}; cards: {options.cards or 'official'}; seed {options.seed}",
    ]
    show(options, report | {"against_random_drafts": result._asdict()}, lines, sources)
