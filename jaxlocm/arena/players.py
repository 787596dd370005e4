"""Players by name: scripted, shipped, a run folder or checkpoint, or `cmd:` and a program."""

import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxlocm.arena.match import Result, match_key, play_match
from jaxlocm.arena.outside import Contestant, OutsideBot
from jaxlocm.card_files.rules import customised
from jaxlocm.config.conditions import file_digest, player_digest
from jaxlocm.config.names import OUTSIDE, Search, checkpoint_named, spelled_out, without_search
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.design.mini_players import mini_player
from jaxlocm.env.builders import builder_named, default_builder_name
from jaxlocm.game.rules import (
    LOCM_12,
    LOCM_15,
    MINI,
    Rules,
    is_builder_name,
    is_deck_file,
    is_values_file,
    rules_named,
    version_named,
)
from jaxlocm.player import MadeFor, Player
from jaxlocm.search.beam import scripted_player
from jaxlocm.storage.locations import AGENTS
from jaxlocm.storage.manifest import read_manifest
from jaxlocm.system.errors import JaxlocmError, as_path, as_text
from jaxlocm.system.package import __version__

Report = dict[str, Any]


def sources_of(
    players: Sequence[str],
    decks: Iterable[str | None] = (),
    files: Iterable[str | Path | None] = (),
) -> Report:
    """What names and paths stand for today. Those of `decks` that are no files are left out."""
    named = [*(name for name in decks if name and not is_builder_name(name)), *filter(None, files)]
    return {
        "full_names": [name if name.startswith(OUTSIDE) else spelled_out(name) for name in players],
        "weights": [_weights(name) for name in players],
        # A pipe cannot be read twice.
        "files": {str(file): file_digest(file) for file in named if as_path(file).is_file()},
        "jaxlocm": __version__,
    }


def _weights(name: str) -> Report | None:
    if name.startswith(OUTSIDE) or (checkpoint := checkpoint_named(name)) is None:
        return None
    return {
        "checkpoint": checkpoint.name if checkpoint.parent == AGENTS else str(checkpoint),
        "digest": player_digest(name),
        "training_games": read_manifest(checkpoint).progress.games,
    }


def sources_in_words(sources: Report) -> list[str]:
    lines = []
    for name, weights in zip(sources["full_names"], sources["weights"], strict=True):
        if weights is not None:
            games = weights["training_games"]
            trained = f", after {games:,} games of training" if games else ""
            lines.append(
                f"{name}: weights {weights['digest']} from {weights['checkpoint']}{trained}"
            )
        elif "+search" in name and not name.startswith(OUTSIDE):
            lines.append(f"{name}: no weights")
    lines += [f"{file}: SHA-256 {digest}" for file, digest in sources["files"].items()]
    return [*dict.fromkeys(lines), f"jaxlocm {sources['jaxlocm']}"]


def conditions_in_words(conditions: Report) -> list[str]:
    """Of `sources_of`, and of the rules, cards, generator, seed and time scale beside them."""
    decks = conditions["decks"]
    if any(map(is_deck_file, [decks] if isinstance(decks, str) else decks)):
        words = ["cards: those of the given decks"]
    else:
        words = [f"cards: {conditions['cards'] or 'official'}"]
        if conditions["rules"] == "1.5":
            words.append(f"generator: {conditions['generator'] or 'official'}")
    words.append(f"time scale {conditions['time_scale']:g}")
    return ["; ".join(words), *sources_in_words(conditions)]


def warn_of_other_conditions(
    name: str, config: Config, unasked_decks: Mapping[str, str], chose_cards: bool, as_flags: bool
) -> None:
    """A run's own report gives its decks and cards to both sides, and a match does not by itself.

    What the user chose needs no warning, so `unasked_decks` are those that players have by default.
    """
    decks = None if config.learns_decks else config.decks
    settings = {"decks": decks, "cards": config.cards, "generator": config.generator}
    own = {key: value for key, value in settings.items() if value is not None}
    differences = [
        f"{who} {theirs} decks"
        for who, theirs in unasked_decks.items()
        if decks not in (None, theirs)
    ]
    if own.keys() - {"decks"} and not chose_cards:
        differences.append("both players the official cards")
    if differences:
        flags = " ".join(f"--{key} {shlex.quote(value)}" for key, value in own.items())
        keywords = ", ".join(f"{key}={value!r}" for key, value in own.items())
        warnings.warn(
            f"{name} was trained and tested under other conditions than this match, which gives "
            f"{' and '.join(differences)}; for those of its own report, add "
            f"{flags if as_flags else keywords}",
            stacklevel=4,
        )


if TYPE_CHECKING:
    from jaxlocm.agent import Agent


class Entrant(NamedTuple):
    contestant: Contestant
    decks: str  # in words, for reports


def rules_for(
    players: Sequence[str | Player],
    version: str | None = None,
    decks: Sequence[str | None] = (),
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
) -> Rules:
    """The version asked for, or else the first player's own, or a drafter's, or else 1.5."""
    own = [(player, label) for player in players if (label := _made_for(player))]
    if version is None:
        usual = LOCM_12 if any(map(is_values_file, filter(None, decks))) else LOCM_15
        labels = sorted((label for _, label in own), key=lambda label: label.plays_others)
        version = labels[0].version if labels else usual.version
    rules = rules_named(version)
    for player, label in own:
        if label.version != rules.version and not label.plays_others:
            who = "a Player was made" if isinstance(player, Player) else f"{player} was trained"
            raise JaxlocmError(f"{who} for LOCM {label.version}, not {rules.version}")
    return customised(rules, decks, cards, generator)


def _made_for(player: str | Player) -> MadeFor | None:
    if isinstance(player, Player):
        return MadeFor.of(player)
    if player.startswith(OUTSIDE) or (checkpoint := checkpoint_named(player)) is None:
        return None
    return MadeFor(config_of(checkpoint).rules, plays_others=False)


def as_contestant(player: Any, what: str) -> str | Player:
    """A name from a path, and a player from an agent."""
    if isinstance(player, Player):
        return player
    if hasattr(player, "params") and hasattr(player, "player"):  # importing `Agent` is slow
        return player.player()
    return as_text(player, f"{what}, unless it is a Player or an Agent,")


def enter(
    name: str, rules: Rules, decks: str | None = None, time_scale: float = 1.0, side: int = 0
) -> Entrant:
    builder = None if decks is None else builder_named(decks, rules, side)
    if name.startswith(OUTSIDE):
        return Entrant(OutsideBot.parse(name, time_scale), "its own")
    if checkpoint_named(name) is None:
        script, suffix = without_search(name)
        search = suffix if isinstance(suffix, Search) else None
        player = scripted_player(rules_named(rules.version), script, search)
    else:
        from jaxlocm.loading import player_named  # scripted players need no training library

        player = player_named(name, rules.version)
    return Entrant(player.with_decks(builder), decks or own_decks(name, rules))


def own_decks(name: str, rules: Rules) -> str:
    """In words, what one of our players builds when it is left to itself."""
    return _decks_of(_config_named(name), rules)


def _config_named(name: str) -> Config | None:
    return config_of(checkpoint) if (checkpoint := checkpoint_named(name)) else None


def _decks_of(config: Config | None, rules: Rules) -> str:
    if config is None or not is_builder_name(config.decks):
        return default_builder_name(rules)
    return "its own" if config.learns_decks else config.decks


def check_conditions(
    players: Sequence[Any],
    decks: Sequence[str | None],
    rules: Rules,
    cards: object,
    generator: object,
    as_flags: bool = True,
) -> None:
    """Warns if a run or an agent among the players meets other conditions than it was tested in.

    `decks` are those that the user asked for, one for each player.
    """
    trained, unasked = {}, {}
    for player, asked in zip(players, decks, strict=True):
        if isinstance(player, Player) or str(player).startswith(OUTSIDE):
            continue
        is_agent = hasattr(player, "config")
        name = "the agent" if is_agent else as_text(player)
        if config := player.config if is_agent else _config_named(name):
            trained[name] = config
        if asked is None:
            unasked[name] = _decks_of(config, rules)
    chose_cards = any(each is not None for each in (cards, generator)) or bool(rules.given_decks)
    for name, config in trained.items():
        warn_of_other_conditions(name, config, unasked, chose_cards, as_flags)


def load_player(
    name: str | Path, rules: str | None = None, decks: str | Path | None = None
) -> Player:
    """A player by its name. It remembers its version of the game, which `evaluate` then takes.

    Args:
        name: a scripted player, a shipped agent, or the path of a run, a checkpoint or a saved
            agent. It may end in `+search` or `+reply`, or in a temperature, such as `@0.5`.
        rules: "1.5", "1.2" or "mini-tcg". By default it is an agent's own version, or else 1.5.
        decks: a builder's name or a file of draft values, in place of the player's own builder.

    Raises:
        JaxlocmError: for an unknown name, a damaged checkpoint, an agent of the other version, or
            an outside bot.
    """
    name, decks = as_text(name, "name"), None if decks is None else as_text(decks, "decks")
    if version_named(rules) == MINI:
        return mini_player(name).made_for(MINI)
    version = rules_for([name], rules, [decks])
    player = enter(name, replace(version, given_decks=()), decks).contestant
    if not isinstance(player, Player):
        raise JaxlocmError(f"{name} is an outside program, which can only play refereed matches")
    # A search and a builder each work under one version, and a script alone under either.
    plays_others = without_search(name)[1] is None and decks is None
    if MadeFor.of(player) or (plays_others and rules is None):
        return player
    return player.made_for(version.version, plays_others=plays_others)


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
) -> Result:
    """A's win rate against B, with each deal played from both seats.

    It warns of games that were lost by a fault, such as a crash or an illegal move; of players that
    play alike; and of a run whose own report had other decks or cards than this match.

    Args:
        a: a `Player`, an `Agent`, a name for `load_player`, or "cmd:" and an outside bot's command.
        b: its opponent, likewise.
        games: an even number.
        rules: "1.5" or "1.2". By default it is the players' own version, or else 1.5.
        decks: a builder's name or a file, for both players. By default each builds its own.
        seed: decides the deals, and the players' chance.
        cards: as in `make`.
        generator: as in `make`.

    Returns:
        A named tuple of `games`, `wins`, `win_rate`, `ci95` (the low and high ends of its 95%
        interval), `wins_as_first` and `wins_as_second`. Its attribute `faults` has, for A and for
        B, the games lost by each kind of fault.

    Raises:
        JaxlocmError: for an unknown player, players of different versions, or an odd count.
    """
    decks = None if decks is None else as_text(decks, "decks")
    players = as_contestant(a, "a"), as_contestant(b, "b")
    version = rules_for(players, rules, [decks], cards, generator)

    def seated(player: Player | str) -> Contestant:
        if not isinstance(player, Player):
            return enter(player, version, decks).contestant
        return player.with_decks(None if decks is None else builder_named(decks, version))

    first, second = map(seated, players)
    check_conditions((a, b), (decks, decks), version, cards, generator, as_flags=False)
    names = [x if isinstance(x, str) else side for x, side in zip(players, "AB", strict=True)]
    match = play_match(version, first, second, games, match_key(seed), names=names)
    for name, count in zip(names, match.skipped, strict=True):
        if count:
            warnings.warn(f"{count:,} illegal actions of {name} were skipped", stacklevel=2)
    if match.is_repeated.all():
        warnings.warn(match.repeats_in_words, stacklevel=2)
    return match.result
