"""Players by name: a scripted one, a run folder or checkpoint, or `cmd:` and a program."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.referee import Contestant
from jaxlocm.arena.seats import OutsideBot
from jaxlocm.arena.statistics import WinRate
from jaxlocm.env.builders import builder_named, default_builder_name
from jaxlocm.game.rules import LOCM_15, Rules, rules_named
from jaxlocm.players.player import Player
from jaxlocm.players.scripted import SCRIPTED
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.train.locations import checkpoint_named
from jaxlocm.train.manifest import config_for_rules, read_manifest

OUTSIDE = "cmd:"


class Entrant(NamedTuple):
    contestant: Contestant
    decks: str  # in words, for reports


def rules_for(names: Sequence[str], version: str | None = None) -> Rules:
    """The version asked for, or else the first trained agent's, or else 1.5."""
    if version is not None:
        return rules_named(version)
    checkpoints = (checkpoint_named(name) for name in names if not name.startswith(OUTSIDE))
    trained = next(filter(None, checkpoints), None)
    return rules_named(read_manifest(trained).config.rules) if trained else LOCM_15


def enter(name: str, rules: Rules, decks: str | None = None, time_scale: float = 1.0) -> Entrant:
    builder = None if decks is None else builder_named(decks, rules)
    if name.startswith(OUTSIDE):
        return Entrant(OutsideBot.parse(name.removeprefix(OUTSIDE), time_scale), "its own")
    if (checkpoint := checkpoint_named(name)) is None:
        return Entrant(
            Player.from_policy(SCRIPTED[name], builder), decks or default_builder_name(rules)
        )
    from jaxlocm.train.agents import saved_player  # scripted players need no training library

    config = config_for_rules(checkpoint, name, rules.version)
    own_decks = "its own" if config.learns_decks else config.decks
    return Entrant(saved_player(checkpoint).with_decks(builder), decks or own_decks)


def load_player(name: str | Path, rules: str | None = None, decks: str | None = None) -> Player:
    """A scripted player by name, or the agent in a run folder or checkpoint."""
    contestant = enter(str(name), rules_for([str(name)], rules), decks).contestant
    if not isinstance(contestant, Player):
        raise JaxlocmError(f"{name} is an outside program, which can only play refereed matches")
    return contestant


def evaluate(
    a: Player | str | Path,
    b: Player | str | Path,
    games: int = 4000,
    *,
    rules: str | None = None,
    decks: str | None = None,
    seed: int = 0,
) -> WinRate:
    """A's win rate against B, each deal played from both seats. `decks` builds for both."""
    version = rules_for([str(player) for player in (a, b) if not isinstance(player, Player)], rules)

    def seated(player: Player | str | Path) -> Contestant:
        if not isinstance(player, Player):
            return enter(str(player), version, decks).contestant
        return player.with_decks(None if decks is None else builder_named(decks, version))

    return play_match(version, seated(a), seated(b), games, match_key(seed)).result
