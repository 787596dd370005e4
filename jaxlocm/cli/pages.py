"""`jaxlocm watch` and `play`."""

import argparse
import secrets
import sys
import threading
import webbrowser

from jaxlocm.cli import options as shared
from jaxlocm.cli.options import PLAYER_HELP, between
from jaxlocm.config.names import OUTSIDE, trained_agent, without_search
from jaxlocm.storage.locations import newest_champion
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import write_text


def add_watch_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a", metavar="A", help=f"{PLAYER_HELP}; or alone, a file of records or logs"
    )
    parser.add_argument("b", metavar="B", nargs="?", help="its opponent, named in the same way")
    parser.add_argument("--out", type=as_path, metavar="FILE", help="default: game.html")
    shared.add_overwrite(parser)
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
    shared.add_rules(parser)
    shared.add_player_options(parser)
    shared.add_card_files(parser)
    shared.add_time_scale(parser)


def run_watch(options: argparse.Namespace) -> None:
    out = options.out = options.out or shared.unused_path("game.html")
    shared.check_outputs(options, "out")

    stay_on_the_cpu()
    from jaxlocm.arena.match import match_key, one_game
    from jaxlocm.arena.players import line_up
    from jaxlocm.env.board import SEATS
    from jaxlocm.referee.replay import read_game
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.ui.watch import analyst_named, watch_page

    configure_jax(num_envs=1)
    if options.analyst:
        trained_agent(options.analyst)
    if options.b is None:
        if not as_path(options.a).exists() or as_path(options.a).is_dir():
            raise JaxlocmError(f"{options.a} is not a file of games; to play one, name two players")
        if options.decks or options.rules or options.cards or options.generator:
            raise JaxlocmError("a recorded game has its own rules, cards and decks")
        record = read_game(options.a, options.game)
        near_seat = 0
        titles = list(SEATS)
        thinkers = [options.analyst] * 2
    else:
        players = [options.a, options.b]
        flags = "rules", "decks", "cards", "generator", "time_scale"
        lineup = line_up(players, **{name: getattr(options, name) for name in flags})
        a, b = lineup.contestants
        record = one_game(lineup.rules, a, b, match_key(options.seed), options.game - 1)
        near_seat = (options.game - 1) % 2
        titles = players[::-1] if near_seat else players
        thinkers = [options.analyst or (None if n.startswith(OUTSIDE) else n) for n in titles]
        if options.a == options.b:
            titles = [f"{options.a} ({number})" for number in (1, 2)]
    analysts = [
        name and analyst_named(without_search(name)[0], record["version"]) for name in thinkers
    ]
    write_text(out, watch_page(record, titles, analysts, near_seat))
    print(f"Wrote {out}", file=sys.stderr)


def add_play_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "player", metavar="PLAYER", nargs="?", help=f"{PLAYER_HELP} (default: the newest champion)"
    )
    shared.add_rules(parser)
    parser.add_argument(
        "--seed", type=between(0, 2**32 - 1), metavar="N", help="default: a new one each time"
    )
    parser.add_argument(
        "--port", type=between(0, 65535), default=0, metavar="N", help="default: any free one"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def run_play(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.arena.match import match_key
    from jaxlocm.arena.players import load_player, rules_for
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.ui.play import PlayServer, Sitting

    configure_jax(num_envs=1)
    rules = rules_for([options.player] if options.player else [], options.rules)
    champion = newest_champion(rules.version)
    name = options.player or champion
    opponent, adviser = (load_player(each, rules.version) for each in (name, champion))
    key = match_key(secrets.randbits(32) if options.seed is None else options.seed)
    with PlayServer(Sitting(rules, opponent, name, adviser, key), options.port) as server:
        print(f"Play {name} at {server.url} and stop with Ctrl-C.", flush=True)
        if not options.no_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        server.serve_forever()
