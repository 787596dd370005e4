"""Options that several commands share."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from jaxlocm.game.rules import VERSIONS

Number = TypeVar("Number", int, float)

PLAYER_HELP = (
    "random, rule-based, max-attack, greedy, champion-1.5, champion-1.2, a run folder or a "
    "checkpoint; NAME+search or NAME+search:WIDTH searches each turn"
)


def between(low: Number, high: Number) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        value = type(low)(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be from {low} to {high}, not {text}")
        return value

    return number


def add_player_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decks",
        metavar="NAME",
        help="a scripted builder, or for a match a CSV file, in place of the player's own deck",
    )
    parser.add_argument(
        "--seed", type=between(0, 2**32 - 1), default=0, metavar="N", help="default: 0"
    )


def add_match_options(parser: argparse.ArgumentParser, games: int) -> None:
    parser.add_argument(
        "--games",
        type=int,
        default=games,
        metavar="N",
        help=f"for each pair; even (default: {games})",
    )
    parser.add_argument(
        "--rules", choices=VERSIONS, help="default: a trained player's, or else 1.5"
    )
    add_player_options(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    outside = parser.add_argument_group("outside bots")
    outside.add_argument(
        "--jobs",
        type=between(1, 256),
        metavar="N",
        help="games at a time (default: one for each core)",
    )
    outside.add_argument(
        "--time-scale",
        type=between(0.01, 10000.0),
        default=1.0,
        metavar="X",
        help="multiplies the official time limits, for a busy machine",
    )
