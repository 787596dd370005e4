"""What the design commands have in common."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from jaxlocm.cli.options import PLAYER_HELP, add_json, add_seed
from jaxlocm.cli.progress import progress
from jaxlocm.game.rules import MINI, VERSIONS, version_named
from jaxlocm.system.journal import journal_of

if TYPE_CHECKING:
    from jaxlocm.arena.duels import Duels
    from jaxlocm.env.base import Environment

ONLY_FOR_OUTPUT = ("run", "out", "json", "resume")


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
    parser.epilog = "If it is stopped, the same command goes on from where it was."
    parser.add_argument("--resume", action="store_true", help=argparse.SUPPRESS)


def sources_for(
    options: argparse.Namespace, game: str, players: Sequence[str], decks: Sequence[str] = ()
) -> dict[str, Any]:
    """The weights and the files behind a job's result. The small game's players are scripts."""
    from jaxlocm.catalog.conditions import sources_of

    files = [getattr(options, "cards", None), *options.imports]
    return sources_of([] if game == MINI else players, decks, files)


def print_sources(sources: dict[str, Any]) -> None:
    from jaxlocm.catalog.conditions import sources_in_words

    print(*sources_in_words(sources), sep="\n")


@contextlib.contextmanager
def job(env: "Environment", options: argparse.Namespace) -> Iterator["Duels"]:
    """Games that show their progress, and are remembered until the block has ended well."""
    from jaxlocm.arena.duels import Duels
    from jaxlocm.arena.match import match_key
    from jaxlocm.system.registry import versions_in_use

    asked = {name: value for name, value in vars(options).items() if name not in ONLY_FOR_OUTPUT}
    # The games of a plug-in's earlier code must not be recalled.
    with journal_of((asked, versions_in_use())) as journal, progress("compiling") as report:
        if len(journal):
            print("Resuming from the games already played.", file=sys.stderr)

        def show(played: int, planned: int) -> None:
            report(played / planned, f"{played:,} games")

        yield Duels(env, match_key(options.seed, stream=3), journal, show)
