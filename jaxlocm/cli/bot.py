"""`jaxlocm bot`"""

import argparse
import contextlib
import json
import os
import sys
import time
from pathlib import Path

from jaxlocm.bot.responder import Apart, Responder
from jaxlocm.cli.options import PLAYER_HELP, add_player_options, between
from jaxlocm.config.names import DECK_BUILDERS, checkpoint_named
from jaxlocm.game.rules import LOCM_15, VERSIONS, Sizes, is_deck_file, is_values_file
from jaxlocm.referee.messages import read_turns
from jaxlocm.storage.locations import MANIFEST
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path, known_name

LONGEST_LINE = 2**16


def add_bot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("player", metavar="PLAYER", help=PLAYER_HELP)
    add_player_options(parser)
    parser.add_argument(
        "--prepare",
        action="store_true",
        help="compile and exit; do this once before any timed game",
    )
    parser.add_argument(
        "--time-scale",
        type=between(0.01, 10000.0),
        default=os.environ.get("JAXLOCM_TIME_SCALE", "1"),
        metavar="X",
        help="for a referee that allows so many times the official limits",
    )


def run_bot(options: argparse.Namespace) -> None:
    # A wrong name is refused before any input.
    if checkpoint := checkpoint_named(options.player):
        LOCM_15.resized(_sizes_in(checkpoint)).require_official_sizes("the referee's protocol")
    for file in options.imports:
        file.stat()
    options.decks = None if options.decks in (None, "own") else _builder_named(options.decks)
    if options.prepare:
        _prepare(options)
        return
    lines = iter(lambda: sys.stdin.buffer.readline(LONGEST_LINE), b"")
    with contextlib.closing(Apart(options.player, options.decks, options.imports)) as programs:
        responder = Responder(programs, options.seed, options.time_scale)
        starting = time.process_time()  # which counts against the first answer
        for turn in read_turns(line.decode(errors="replace") for line in lines):
            print(responder.answer(turn, starting), flush=True)
            starting = 0


def _sizes_in(checkpoint: Path) -> Sizes:
    """There is no time to import the reader, which reports any damage when the player loads."""
    try:
        config = json.loads((checkpoint / MANIFEST).read_bytes())["config"]
        return Sizes(**{name: config[name] for name in Sizes._fields if name in config})
    except (OSError, ValueError, LookupError, TypeError):
        return Sizes()


def _builder_named(decks: str) -> str:
    if is_values_file(decks):
        as_path(decks).stat()
        return decks
    if is_deck_file(decks):
        raise JaxlocmError(f"a bot picks from the referee's cards, not from {decks}")
    builders = dict.fromkeys(name for names in DECK_BUILDERS.values() for name in names)
    return known_name("deck builder", decks, [*builders, "VALUES.json"])


def _prepare(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.arena.players import rules_for
    from jaxlocm.bot.programs import Programs

    programs = Programs(options.player, options.decks, options.imports)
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
