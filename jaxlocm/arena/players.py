"""Players by name, the decks and cards that they meet with, and `evaluate`.

A name is that of a script, a shipped agent, a run folder or a checkpoint, or `cmd:` and a program.
"""

import functools
import hashlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax
import numpy as np

from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.outside import Contestant, OutsideBot
from jaxlocm.arena.statistics import WinRate
from jaxlocm.card_files.rules import customised
from jaxlocm.config import names
from jaxlocm.config.conditions import OWN, file_digest, player_digest
from jaxlocm.config.names import OUTSIDE, Search, as_name, checkpoint_named, without_search
from jaxlocm.env.builders import builder_named, default_builder_name
from jaxlocm.game import rules as versions
from jaxlocm.game.rules import (
    MINI,
    OFFICIAL_SIZES,
    Rules,
    SizeChanges,
    Sizes,
    is_builder_name,
    is_deck_file,
    rules_named,
)
from jaxlocm.player import Player
from jaxlocm.scripted import mini_player
from jaxlocm.search.beam import scripted_player
from jaxlocm.storage.checkpoints import Checkpoint, open_checkpoint
from jaxlocm.storage.locations import AGENTS
from jaxlocm.system.errors import JaxlocmError, as_path, as_text, located
from jaxlocm.system.package import __version__
from jaxlocm.xla.guards import is_typed_key, key_words

if TYPE_CHECKING:
    from jaxlocm.agent import Agent

Report = dict[str, Any]
Generator = str | Path | Mapping[str, Any]

OFFICIAL = "official"  # as `cards` or `generator`, in place of those that an agent learned with


def load_player(
    name: str | Path,
    rules: str | None = None,
    decks: str | Path | None = None,
    **sizes: Unpack[SizeChanges],
) -> Player:
    """A player by its name. In `evaluate` it gives the same result as that name.

    Args:
        name: a scripted player, a shipped agent, or the path of a run, a checkpoint or a saved
            agent. It may end in `+search` or `+reply`, or in a temperature, such as `@0.5`.
        rules: "1.5", "1.2" or "mini-tcg". By default it is an agent's own version, or else 1.5.
        decks: a builder's name or a file of draft values, in place of the player's own builder.
        sizes: as in `make`. By default an agent has those that it learned with.

    Raises:
        JaxlocmError: for an unknown name, a damaged checkpoint, an agent of the other version or
            one that cannot play those sizes, or an outside bot.
    """
    name = as_name(name, "name")
    decks = None if decks is None else as_text(decks, "decks")
    if versions.version_named(rules) == MINI:
        if OFFICIAL_SIZES.changed(sizes).unofficial:
            raise JaxlocmError(f"{MINI} has sizes of its own, which cannot change")
        return mini_player(name).made_for(MINI)
    if name.startswith(OUTSIDE):
        raise JaxlocmError(f"{name} is an outside program, which can only play refereed matches")
    version = rules_for([name], rules, [decks], sizes)
    player = _player_named(name, version)
    if decks is not None:
        player = player.with_decks(builder_named(decks, version))
    # A search and a builder each work under one version, and a script alone under either.
    plays_others = without_search(name)[1] is None and decks is None
    if player.version or (plays_others and rules is None):
        return player
    return player.made_for(version.version, plays_others=plays_others)


def _player_named(name: str, rules: Rules) -> Player:
    if checkpoint_named(name) is None:
        script, suffix = without_search(name)
        search = suffix if isinstance(suffix, Search) else None
        return scripted_player(rules_named(rules.version), script, search).resized(rules.sizes)
    from jaxlocm.loading import player_named  # scripted players need no training library

    return player_named(name, rules)


def evaluate(
    a: "Player | Agent | str | Path",
    b: "Player | Agent | str | Path",
    games: int = 4000,
    *,
    rules: str | None = None,
    decks: str | Path | None = None,
    seed: int = 0,
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
    pools: int | None = None,
    **sizes: Unpack[SizeChanges],
) -> WinRate:
    """A's win rate against B, with each deal played from both seats.

    If an agent learned with given decks, cards, a generator or other sizes, both players get those
    by default, as in its own report. It warns of games lost by a fault, such as an illegal move.

    Args:
        a: a `Player`, an `Agent`, a name for `load_player`, or "cmd:" and an outside bot's command.
        b: its opponent, likewise.
        games: an even number.
        rules: "1.5" or "1.2". By default it is the players' own version, or else 1.5.
        decks: a builder's name or a file, for both players, or "own" to have each build its own.
        seed: decides the deals, and the players' chance.
        cards: as in `make`, or "official".
        generator: as in `make`, or "official".
        pools: as in `make`. By default the pools are new, even for an agent that had fixed ones.
        sizes: as in `make`. Agents that learned different sizes need them chosen.

    Returns:
        A named tuple of `games`, `wins`, `win_rate`, `ci95` (the low and high ends of its 95%
        interval), `wins_as_first`, `wins_as_second` and `faults` (for A and for B, the games lost
        by each kind of fault).

    Raises:
        JaxlocmError: for an unknown player, players of different versions, agents that learned
            different games, one that cannot play these sizes, a broken bot, or an odd count.
    """
    players = as_contestant(a, "a"), as_contestant(b, "b")
    lineup = line_up(players, rules, decks, cards=cards, generator=generator, pools=pools, **sizes)
    first, second = lineup.contestants
    match = play_match(lineup.rules, first, second, games, match_key(seed), names=lineup.names)
    if match.is_repeated.all():
        warnings.warn(match.repeats_in_words, stacklevel=2)
    return match.result


def as_contestant(player: Any, what: str) -> str | Player:
    """A name from a path, and a player from an agent."""
    if isinstance(player, Player):
        return player
    if hasattr(player, "params") and hasattr(player, "player"):  # importing `Agent` is slow
        return player.player()
    return as_name(player, f"{what}, unless it is a Player or an Agent,")


@dataclass
class Lineup:
    """Who is to play, and with what. Nothing here starts JAX until the contestants are needed."""

    players: Sequence[str | Player]
    rules: Rules
    decks: Sequence[str | None]  # for each player; None leaves it to build its own
    cards: str | Path | None
    generator: Generator | None
    time_scale: float

    @property
    def names(self) -> list[str]:
        return [_called(player, side) for side, player in enumerate(self.players)]

    @functools.cached_property
    def contestants(self) -> list[Contestant]:
        return [self._contestant(side) for side in range(len(self.players))]

    def _contestant(self, side: int) -> Contestant:
        player, decks = self.players[side], self.decks[side]
        if isinstance(player, str):
            if player.startswith(OUTSIDE):
                self.rules.require_official_sizes("an outside bot")
                return OutsideBot.parse(player, self.time_scale)
            player = _player_named(player, self.rules)
        with located(self.names[side]):
            player = player.resized(self.rules.sizes)
        return player.with_decks(builder_named(decks, self.rules, side)) if decks else player

    def conditions(self, imports: Iterable[Path] = ()) -> Report:
        """All that the games are played with, but for their seed, as plain JSON data."""
        decks = list(map(self._decks_in_words, self.contestants, self.decks))
        is_file = not isinstance(self.generator, Mapping | None)
        generator = str(self.generator) if is_file else self.generator
        files = [self.cards, generator if is_file else None, *imports]
        return {
            "players": self.names,
            "decks": decks,
            "rules": self.rules.version,
            "cards": self.cards and str(self.cards),
            "generator": generator,
            "pools": self.rules.pools,
            **self.rules.sizes._asdict(),
            "time_scale": self.time_scale,
        } | sources_of(self.players, decks, files)

    def _decks_in_words(self, contestant: Contestant, given: str | None) -> str:
        if isinstance(contestant, OutsideBot):
            return "its own"
        if given or contestant.build_deck is None:
            return given or default_builder_name(self.rules)
        trained = dict(contestant.trained_with).get("decks", OWN)
        return "its own" if trained == OWN else trained


def line_up(
    players: Sequence[str | Player],
    rules: str | None = None,
    decks: str | Path | None = None,
    *,
    opponent_decks: str | None = None,
    cards: str | Path | None = None,
    generator: Generator | None = None,
    pools: int | None = None,
    time_scale: float = 1.0,
    **sizes: Unpack[SizeChanges],
) -> Lineup:
    """The decks, cards, generator and sizes that the user leaves open are those of the agents.

    `opponent_decks` are for the second of two players, and `decks` then for the first alone.
    """
    decks = None if decks is None else as_text(decks, "decks")
    sharing = players if opponent_decks is None else players[:1]
    for asked, takers in ((decks, sharing), (opponent_decks, players[1:])):
        if asked not in (None, OWN) and all(map(_is_outside, takers)):
            raise JaxlocmError(f"{takers[0]} builds its own decks, and cannot be given {asked}")

    chose_cards = cards is not None or generator is not None
    if decks is None:
        decks = _trained_with("decks", sharing)
        if chose_cards and decks and is_deck_file(decks):
            raise JaxlocmError(
                f"the agent learned with the deck {decks}; for other cards, choose decks too"
            )
    each = [decks] * len(sharing) + [opponent_decks] * (len(players) - len(sharing))
    each = [None if name == OWN else name for name in each]
    if not (chose_cards or any(map(is_deck_file, filter(None, each)))):
        cards, generator = _trained_with("cards", players), _trained_with("generator", players)
    cards = None if cards == OFFICIAL else cards
    generator = None if generator == OFFICIAL else generator

    version = rules_for(players, rules, each, sizes)
    distinct = each[:1] if opponent_decks is None else each
    dealing = customised(version, distinct, cards, generator, pools)
    return Lineup(players, dealing, each, cards, generator, time_scale)


def rules_for(
    players: Sequence[str | Player],
    version: str | None = None,
    decks: Sequence[str | None] = (),
    sizes: Mapping[str, Any] | None = None,
) -> Rules:
    """The version asked for, or else the first player's own, or a drafter's, or else 1.5.

    Each size is as asked, or else as the agents learned it.
    """
    origins = list(map(_origin_of, players))
    if version is None:
        usual = "1.2" if any(map(versions.is_values_file, filter(None, decks))) else "1.5"
        firmest_first = sorted(origins, key=lambda origin: origin.plays_others)
        version = next((each.version for each in firmest_first if each.version), usual)
    rules = rules_named(version)
    for player, origin in zip(players, origins, strict=True):
        if origin.version not in (None, rules.version) and not origin.plays_others:
            who = "a Player was made" if isinstance(player, Player) else f"{player} was trained"
            raise JaxlocmError(f"{who} for LOCM {origin.version}, not {rules.version}")
    learned = {
        _called(player, side): origin.sizes
        for side, (player, origin) in enumerate(zip(players, origins, strict=True))
        if origin.sizes
    }
    return rules.resized(_agreed_sizes(learned, sizes or {}))


def _agreed_sizes(learned: Mapping[str, Sizes], asked: Mapping[str, Any]) -> Sizes:
    wanted = {name: sizes.changed(asked) for name, sizes in learned.items()}
    for field in Sizes._fields:
        whose = {getattr(sizes, field): name for name, sizes in wanted.items()}
        if len(whose) > 1:
            values = " and ".join(f"{name} learned with {value}" for value, name in whose.items())
            raise JaxlocmError(f"{field}: {values}; choose the {field} for all")
    return next(iter(wanted.values()), OFFICIAL_SIZES.changed(asked))


class _Origin(NamedTuple):
    """These fields of a `Player`, which for a name are known without its weights."""

    version: str | None = None
    plays_others: bool = False
    sizes: Sizes | None = None
    trained_with: tuple[tuple[str, str], ...] = ()


def _origin_of(player: str | Player) -> _Origin | Player:
    if isinstance(player, Player):
        return player
    if (saved := _saved(player)) is None:
        return _Origin()
    config = saved.config
    return _Origin(config.rules, sizes=config.sizes, trained_with=config.trained_with)


def _saved(player: str | Player) -> Checkpoint | None:
    if isinstance(player, Player) or _is_outside(player):
        return None
    return open_checkpoint(path) if (path := checkpoint_named(player)) else None


def _trained_with(setting: str, players: Sequence[str | Player]) -> str | None:
    """What those of the players that have such a setting agree on."""
    found: dict[str, tuple[str, str]] = {}
    for side, player in enumerate(players):
        if (value := dict(_origin_of(player).trained_with).get(setting)) is None:
            continue
        name, content = _called(player, side), value
        if setting != "decks" or not is_builder_name(value):
            with located(f"{name} learned with {setting} that are gone, so choose others"):
                content = file_digest(value)
            if (saved := _saved(player)) and saved.inputs.get(setting, content) != content:
                raise JaxlocmError(
                    f"{value} has changed since {name} learned with it; to play with it as it is "
                    f"now, give it as {setting}"
                )
        found.setdefault(content, (name, value))
    if len(found) > 1:
        whose = " and ".join(f"{name} has {value}" for name, value in found.values())
        neutral = OWN if setting == "decks" else OFFICIAL
        raise JaxlocmError(f"{setting}: {whose}; choose one for all, or {neutral!r}")
    return next((value for _, value in found.values()), None)


def _is_outside(player: str | Player) -> bool:
    return isinstance(player, str) and player.startswith(OUTSIDE)


def _called(player: str | Player, side: int) -> str:
    return player if isinstance(player, str) else ("the player", "the opponent")[side]


def sources_of(
    players: Sequence[str | Player], decks: Iterable[str] = (), files: Iterable[Any] = ()
) -> Report:
    """What names and paths stand for today. Those of `decks` that are no files are left out."""
    paths = [*(name for name in decks if not is_builder_name(name)), *filter(None, files)]
    called = [_called(player, side) for side, player in enumerate(players)]
    return {
        "full_names": [name if _is_outside(name) else names.spelled_out(name) for name in called],
        "weights": list(map(_weights, players)),
        # A pipe cannot be read twice.
        "files": {str(path): file_digest(path) for path in paths if as_path(path).is_file()},
        "jaxlocm": __version__,
    }


def _weights(player: str | Player) -> Report | None:
    if isinstance(player, Player):
        leaves = [key_words(x) if is_typed_key(x) else x for x in jax.tree.leaves(player)]
        content = b"".join(np.asarray(leaf).tobytes() for leaf in leaves)
        return {"digest": hashlib.sha256(content).hexdigest()[:16]} if leaves else None
    if (saved := _saved(player)) is None:
        return None
    return {
        "checkpoint": saved.path.name if saved.path.parent == AGENTS else str(saved.path),
        "digest": player_digest(player),
        "training_games": saved.progress.games,
    }


def sources_in_words(sources: Report) -> list[str]:
    lines = []
    for name, weights in zip(sources["full_names"], sources["weights"], strict=True):
        if weights is not None:
            games = weights["training_games"]
            trained = f", after {games:,} games of training" if games else ""
            origin = f"{weights['digest']} from {weights['checkpoint']}"
            lines.append(f"{name}: weights {origin}{trained}")
        elif "+search" in name:
            lines.append(f"{name}: no weights")
    lines += [f"{file}: SHA-256 {digest}" for file, digest in sources["files"].items()]
    return [*dict.fromkeys(lines), f"jaxlocm {sources['jaxlocm']}"]
