"""`jaxlocm evolve-draft`"""

import argparse
import json

from jaxlocm.cli.design_options import add_job_options, job, print_sources, sources_for
from jaxlocm.cli.options import PLAYER_HELP, between, even, unused_path
from jaxlocm.design.settings import DRAFT_METHODS, DraftMethod
from jaxlocm.game.rules import LOCM_12, is_values_file
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import require_writable, write_text
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(options: argparse.Namespace) -> None:
    method, out = DraftMethod.named(options.method), options.out or unused_path("draft-values.json")
    if not is_values_file(str(out)):
        raise JaxlocmError(f"--out must end in .json, by which --decks knows it, not {out}")
    require_writable(out)

    from jaxlocm.arena.match import match_key, play_match
    from jaxlocm.catalog.players import load_player
    from jaxlocm.design.drafts import DraftGames
    from jaxlocm.design.evolution import evolve
    from jaxlocm.env.builders import builder_named
    from jaxlocm.env.environment import Env
    from jaxlocm.files.custom_rules import customised
    from jaxlocm.files.draft_values import DraftValues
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
        values = DraftValues(made_by=setting, values=best.tolist())
        write_text(out, values.model_dump_json(indent=1) + "\n")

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
