"""All that a result was played with, as plain data and in words."""

import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlocm.checkpoints.locations import AGENTS
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.inputs import file_digest, player_digest
from jaxlocm.config.names import OUTSIDE, checkpoint_named, spelled_out
from jaxlocm.config.schema import Config
from jaxlocm.game.rules import is_builder_name, is_deck_file
from jaxlocm.system.package import __version__
from jaxlocm.system.spelling import as_path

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
