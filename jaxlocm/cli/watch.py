"""`jaxlocm watch`"""

import argparse
import sys
from typing import TYPE_CHECKING

from jaxlocm.cli.options import (
    PLAYER_HELP,
    add_player_options,
    add_rules,
    add_time_scale,
    between,
    unused_path,
)
from jaxlocm.config.names import OUTSIDE
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import require_writable, write_text
from jaxlocm.system.spelling import as_path

if TYPE_CHECKING:
    from jaxlocm.protocol.records import Record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a", metavar="A", help=f"{PLAYER_HELP}; or alone, a file of records or logs"
    )
    parser.add_argument("b", metavar="B", nargs="?", help="its opponent, named in the same way")
    parser.add_argument("--out", type=as_path, metavar="FILE", help="default: game.html")
    parser.add_argument(
        "--game",
        type=between(1, 10**8),
        default=1,
        metavar="N",
        help="which game of the file, or of the match; A is first in the odd ones (default: 1)",
    )
    parser.add_argument(
        "--analyst", metavar="AGENT", help="a trained agent whose opinion is shown for both seats"
    )
    add_rules(parser)
    add_player_options(parser)
    add_time_scale(parser)


def run(options: argparse.Namespace) -> None:
    out = options.out or unused_path("game.html")
    require_writable(out, keeping=[options.a, *filter(None, [options.decks])])

    stay_on_the_cpu()
    from jaxlocm.config.names import trained_agent, without_search
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.view.scene import SEATS
    from jaxlocm.web.opinions import analyst_named
    from jaxlocm.web.watch import watch_page

    configure_jax(num_envs=1)
    if options.analyst:
        trained_agent(options.analyst)
    if options.b is None:
        record, titles, near_seat = _recorded(options), list(SEATS), 0
        thinkers = [options.analyst] * 2
    else:
        record, near_seat = _played(options), (options.game - 1) % 2
        titles = [options.b, options.a] if near_seat else [options.a, options.b]
        thinkers = [options.analyst or (None if n.startswith(OUTSIDE) else n) for n in titles]
        if options.a == options.b:
            titles = [f"{options.a} ({number})" for number in (1, 2)]
    analysts = [
        name and analyst_named(without_search(name)[0], record["version"]) for name in thinkers
    ]
    write_text(out, watch_page(record, titles, analysts, near_seat))
    print(f"Wrote {out}", file=sys.stderr)


def _recorded(options: argparse.Namespace) -> "Record":
    from jaxlocm.protocol.replay import read_game

    if not as_path(options.a).exists() or as_path(options.a).is_dir():
        raise JaxlocmError(f"{options.a} is not a file of games; to play one, name two players")
    if options.decks or options.rules:
        raise JaxlocmError("a recorded game has its own rules and decks")
    return read_game(options.a, options.game)


def _played(options: argparse.Namespace) -> "Record":
    from jaxlocm.arena.match import match_key, one_game
    from jaxlocm.catalog.players import enter, rules_for

    rules = rules_for([options.a, options.b], options.rules, [options.decks])
    a, b = (
        enter(name, rules, options.decks, options.time_scale).contestant
        for name in (options.a, options.b)
    )
    return one_game(rules, a, b, match_key(options.seed), options.game - 1)
