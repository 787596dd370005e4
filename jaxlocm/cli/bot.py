"""`jaxlocm bot`"""

import argparse
import sys
from typing import TYPE_CHECKING

from jaxlocm.cli.options import PLAYER_HELP, add_player_options
from jaxlocm.config.names import DECK_BUILDERS, checkpoint_named
from jaxlocm.game.rules import VERSIONS, is_deck_file, is_values_file
from jaxlocm.system.backend import start_in_a_hurry
from jaxlocm.system.errors import JaxlocmError, as_known, unknown_name

if TYPE_CHECKING:
    from jaxlocm.bot.programs import Programs

LONGEST_LINE = 2**16


def add_bot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("player", metavar="PLAYER", help=PLAYER_HELP)
    add_player_options(parser)
    parser.add_argument(
        "--prepare",
        action="store_true",
        help="compile and exit; do this once before any timed game",
    )


def run_bot(options: argparse.Namespace) -> None:
    builders = dict.fromkeys(name for names in DECK_BUILDERS.values() for name in names)
    options.decks = as_known(options.decks, builders)
    if (
        options.decks is not None
        and options.decks not in builders
        and not is_values_file(options.decks)
    ):
        if is_deck_file(options.decks):
            raise JaxlocmError(f"a bot picks from the referee's cards, not from {options.decks}")
        raise unknown_name("deck builder", options.decks, [*builders, "VALUES.json"])
    start_in_a_hurry()
    from jaxlocm.bot.programs import Programs
    from jaxlocm.bot.responder import Responder
    from jaxlocm.referee.messages import read_turns

    programs = Programs(options.player, options.decks, lambda words: print(words, file=sys.stderr))
    if options.prepare:
        _prepare(programs, options)
        return
    responder = Responder(programs, options.seed)
    lines = (
        line.decode(errors="replace")
        for line in iter(lambda: sys.stdin.buffer.readline(LONGEST_LINE), b"")
    )
    for turn in read_turns(lines):
        print(responder.answer(turn), flush=True)


def _prepare(programs: "Programs", options: argparse.Namespace) -> None:
    from jaxlocm.arena.players import rules_for

    versions = [rules_for([options.player])]
    if checkpoint_named(options.player) is None:
        versions = [
            rules
            for rules in VERSIONS.values()
            if options.decks in (None, *DECK_BUILDERS[rules.version])
            or (rules.draft and is_values_file(options.decks))
        ]
    for rules in versions:
        if not programs.prepare(rules):
            raise JaxlocmError(
                "cannot store the compiled programs; set JAXLOCM_CACHE to a writable folder"
            )
        print(f"{options.player} is ready for LOCM {rules.version}", file=sys.stderr)
