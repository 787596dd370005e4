"""Players by name: scripted, shipped, a run folder or checkpoint, or `cmd:` and a program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.referee import Contestant
from jaxlocm.arena.seats import OutsideBot
from jaxlocm.arena.statistics import WinRate
from jaxlocm.config.manifest import read_manifest
from jaxlocm.env.builders import builder_named, default_builder_name
from jaxlocm.files.custom_rules import customised
from jaxlocm.game.rules import (
    LOCM_12,
    LOCM_15,
    MINI,
    Rules,
    is_builder_name,
    is_values_file,
    rules_named,
)
from jaxlocm.mini.players import mini_player
from jaxlocm.players.locations import checkpoint_named, without_search
from jaxlocm.players.player import Player
from jaxlocm.players.resources import scripted_player
from jaxlocm.system.errors import JaxlocmError

OUTSIDE = "cmd:"


class Entrant(NamedTuple):
    contestant: Contestant
    decks: str  # in words, for reports


def rules_for(
    names: Sequence[str],
    version: str | None = None,
    decks: Sequence[str | None] = (),
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
) -> Rules:
    """The version asked for, or else the first trained agent's, or a drafter's, or else 1.5."""
    if version is None:
        checkpoints = (checkpoint_named(name) for name in names if not name.startswith(OUTSIDE))
        trained = next(filter(None, checkpoints), None)
        usual = LOCM_12 if any(map(is_values_file, filter(None, decks))) else LOCM_15
        version = read_manifest(trained).config.rules if trained else usual.version
    return customised(rules_named(version), decks, cards, generator)


def enter(
    name: str, rules: Rules, decks: str | None = None, time_scale: float = 1.0, side: int = 0
) -> Entrant:
    builder = None if decks is None else builder_named(decks, rules, side)
    if name.startswith(OUTSIDE):
        return Entrant(OutsideBot.parse(name.removeprefix(OUTSIDE), time_scale), "its own")
    if checkpoint_named(name) is None:
        player = scripted_player(rules_named(rules.version), *without_search(name))
    else:
        from jaxlocm.agent.named import player_named  # scripted players need no training library

        player = player_named(name, rules.version)
    return Entrant(player.with_decks(builder), decks or own_decks(name, rules))


def own_decks(name: str, rules: Rules) -> str:
    """In words, what one of our players builds when it is left to itself."""
    config = read_manifest(checkpoint).config if (checkpoint := checkpoint_named(name)) else None
    if config is None or not is_builder_name(config.decks):
        return default_builder_name(rules)
    return "its own" if config.learns_decks else config.decks


def load_player(name: str | Path, rules: str | None = None, decks: str | None = None) -> Player:
    """A scripted or shipped player, or a run folder's or checkpoint's; `NAME+search` searches."""
    if rules == MINI:
        return mini_player(str(name))
    version = rules_for([str(name)], rules, [decks])
    contestant = enter(str(name), replace(version, given_decks=()), decks).contestant
    if not isinstance(contestant, Player):
        raise JaxlocmError(f"{name} is an outside program, which can only play refereed matches")
    return contestant


def evaluate(
    a: Player | str | Path,
    b: Player | str | Path,
    games: int = 4000,
    *,
    rules: str | None = None,
    decks: str | Path | None = None,
    seed: int = 0,
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
) -> WinRate:
    """A's win rate against B, each deal played from both seats. `decks` builds for both."""
    decks = None if decks is None else str(decks)
    names = [str(player) for player in (a, b) if not isinstance(player, Player)]
    version = rules_for(names, rules, [decks], cards, generator)

    def seated(player: Player | str | Path) -> Contestant:
        if not isinstance(player, Player):
            return enter(str(player), version, decks).contestant
        return player.with_decks(None if decks is None else builder_named(decks, version))

    return play_match(version, seated(a), seated(b), games, match_key(seed)).result
