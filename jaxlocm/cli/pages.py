"""`jaxlocm watch` and `play`."""

import argparse
import secrets
import sys
import threading
import webbrowser

from jaxlocm.cli import options as shared
from jaxlocm.cli.options import PLAYER_HELP, between
from jaxlocm.config.names import OUTSIDE, checkpoint_named, trained_agent, without_search
from jaxlocm.storage.locations import newest_champion
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import write_text

PAGES = "the pages"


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
        "--analyst",
        metavar="AGENT",
        help="whose opinion is shown (default: the trained players, or else the newest champion)",
    )
    shared.add_rules(parser)
    shared.add_player_options(parser)
    shared.add_card_files(parser)
    shared.add_time_scale(parser)
    shared.add_sizes(parser)


def run_watch(options: argparse.Namespace) -> None:
    out = options.out = options.out or shared.unused_path("game.html")
    shared.check_outputs(options, "out")

    stay_on_the_cpu()
    from jaxlocm.arena.match import match_key, one_game
    from jaxlocm.arena.players import line_up, rules_for
    from jaxlocm.referee.replay import read_game
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.ui.analyst import analyst_named
    from jaxlocm.ui.watch import watch_page

    configure_jax(num_envs=1)
    sizes = shared.sizes_in(options)
    if options.analyst:
        trained_agent(options.analyst)
    rules_for([options.analyst] if options.analyst else [], sizes=sizes).require_official_sizes(
        PAGES
    )
    if options.b is None:
        if not as_path(options.a).exists() or as_path(options.a).is_dir():
            raise JaxlocmError(f"{options.a} is not a file of games; to play one, name two players")
        if options.decks or options.rules or options.cards or options.generator:
            raise JaxlocmError("a recorded game has its own rules, cards and decks")
        record = read_game(options.a, options.game)
        near_seat, trained = None, []
    else:
        players = [options.a, options.b]
        flags = "rules", "decks", "cards", "generator", "time_scale"
        lineup = line_up(players, **{name: getattr(options, name) for name in flags}, **sizes)
        lineup.rules.require_official_sizes(PAGES)
        a, b = lineup.contestants
        record = one_game(lineup.rules, a, b, match_key(options.seed), options.game - 1)
        near_seat = (options.game - 1) % 2
        record["players"] = players[::-1] if near_seat else players
        ours = (name for name in record["players"] if not name.startswith(OUTSIDE))
        trained = [without_search(name)[0] for name in ours if checkpoint_named(name)]
    version = record["version"]
    names = [options.analyst] if options.analyst else trained or [newest_champion(version)]
    analysts = {name: analyst_named(name, version) for name in dict.fromkeys(names)}
    write_text(out, watch_page(record, [analysts[names[0]], analysts[names[-1]]], near_seat))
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
    shared.add_sizes(parser)


def run_play(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.arena.match import match_key
    from jaxlocm.arena.players import load_player, rules_for
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.ui.analyst import analyst_named
    from jaxlocm.ui.play import PlayServer, Sitting

    configure_jax(num_envs=1)
    sizes = shared.sizes_in(options)
    rules = rules_for([options.player] if options.player else [], options.rules, sizes=sizes)
    rules.require_official_sizes(PAGES)
    champion = newest_champion(rules.version)
    name = options.player or champion
    opponent, adviser = (load_player(each, rules.version, **sizes) for each in (name, champion))
    key = match_key(secrets.randbits(32) if options.seed is None else options.seed)
    sitting = Sitting(rules, opponent, name, adviser, key)
    with PlayServer(sitting, analyst_named(champion, rules.version), options.port) as server:
        print(f"Play {name} at {server.url} and stop with Ctrl-C.", flush=True)
        if not options.no_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        server.serve_forever()
