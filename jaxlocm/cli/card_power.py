"""`jaxlocm card-power`"""

import argparse
import json
from pathlib import Path

from jaxlocm.cli.design_options import (
    add_deck_and_game,
    add_job_options,
    job,
    print_sources,
    sources_for,
)
from jaxlocm.cli.options import between, picture
from jaxlocm.system.files import require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(options: argparse.Namespace) -> None:
    from jaxlocm.catalog.players import load_player
    from jaxlocm.design.card_power import card_power
    from jaxlocm.design.games import game_for
    from jaxlocm.system.devices import configure_jax

    configure_jax()
    game = game_for(options.rules, [options.player] if options.player else [])
    deck, name = game.deck_named(options.deck), options.player or game.usual_player
    player, names = load_player(name, game.name), [entry.name for entry in deck]
    out = options.out or (None if options.json else Path(f"{Path(options.deck).stem}-power.png"))
    if out:
        require_writable(out, keeping=[options.deck])
    sources = sources_for(options, game.name, [name], [options.deck])
    with job(game.env, options) as duels:
        matrix, ranking, priority = card_power(duels, player, deck, options.games)
        if out:
            from jaxlocm.view.plots import save_power_map

            save_power_map(out, names, matrix)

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
    print(f"\nWith whole decks the first seat wins {matrix[-1, -1]:.1%}. Heat map: {out}")
    print_sources(sources)
