"""The rules under which a user's own cards are dealt."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxlocm.files.cards import every_copy, read_deck, read_set
from jaxlocm.files.generator_weights import read_weights
from jaxlocm.game.rules import Rules, is_deck_file
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.spelling import as_path


def customised(
    rules: Rules,
    decks: Sequence[str | None] = (),
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
) -> Rules:
    """`decks` has one entry for both players, or one for each; only files matter here."""
    files = [name for name in decks if name is not None and is_deck_file(name)]
    if files and len(files) < len(decks):
        raise JaxlocmError("if one player's deck is a file, the other's must be too")
    if bool(files) + (cards is not None) + (generator is not None) > 1:
        raise JaxlocmError("give only one of a deck's file, a set of cards and a generator")
    if generator is not None:
        if rules.draft:
            raise JaxlocmError(f"LOCM {rules.version} has no generator; give it a set of cards")
        return dataclasses.replace(rules, weights=read_weights(generator))
    if cards is not None:
        return dataclasses.replace(
            rules, card_set=read_set(as_path(cards, "cards"), rules.card_limits)
        )
    given = (every_copy(read_deck(as_path(file), rules.card_limits)) for file in files)
    return dataclasses.replace(rules, given_decks=tuple(given))
