"""`jaxlocm play`"""

import argparse
import secrets
import threading
import webbrowser

from jaxlocm.checkpoints.locations import newest_champion
from jaxlocm.cli.options import PLAYER_HELP, add_rules, between
from jaxlocm.system.backend import stay_on_the_cpu


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "player", metavar="PLAYER", nargs="?", help=f"{PLAYER_HELP} (default: the newest champion)"
    )
    add_rules(parser)
    parser.add_argument(
        "--seed", type=between(0, 2**32 - 1), metavar="N", help="default: a new one each time"
    )
    parser.add_argument(
        "--port", type=between(0, 65535), default=0, metavar="N", help="default: any free one"
    )
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def run(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.arena.match import match_key
    from jaxlocm.catalog.players import load_player, rules_for
    from jaxlocm.system.devices import configure_jax
    from jaxlocm.web.server import PlayServer
    from jaxlocm.web.sitting import Sitting

    configure_jax(num_envs=1)
    rules = rules_for([options.player] if options.player else [], options.rules)
    champion = newest_champion(rules.version)
    name, seed = options.player or champion, options.seed
    opponent, adviser = (load_player(each, rules.version) for each in (name, champion))
    key = match_key(secrets.randbits(32) if seed is None else seed)
    with PlayServer(Sitting(rules, opponent, name, adviser, key), options.port) as server:
        print(f"Play {name} at {server.url} and stop with Ctrl-C.", flush=True)
        if not options.no_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        server.serve_forever()
