"""Environments by name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from jaxlocm.card_files.cards import every_copy
from jaxlocm.card_files.rules import customised
from jaxlocm.env import mini
from jaxlocm.env.builders import as_it_is_now, builder_named, resized
from jaxlocm.env.environment import Env
from jaxlocm.env.mini import MiniEnv
from jaxlocm.game.decks import DeckBuilder
from jaxlocm.game.rules import MINI, OFFICIAL_SIZES, VERSIONS, SizeChanges, version_named
from jaxlocm.system.errors import JaxlocmError, as_text, unknown_name


def make(
    name: str,
    decks: str | Path | DeckBuilder | None = None,
    auto_pass: bool = False,
    *,
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
    history: bool = False,
    pools: int | None = None,
    **sizes: Unpack[SizeChanges],
) -> Any:
    """An environment, which for LOCM is an `Env`.

    Args:
        name: "locm-1.5", "locm-1.2" or "mini-tcg".
        decks: if given, games start at the battle, with both decks from a scripted builder's name,
            a deck's file, or a function `(key, pool) -> places in the pool`.
        auto_pass: an action that leaves only a pass also ends the turn.
        cards: a file of cards to build decks from, in place of the official ones.
        generator: other weights for the card generator of 1.5, as a mapping or a JSON file.
        history: each state keeps the order of the cards played, and its pool, for
            `observe_with_clues`. An agent that was trained with `history` needs them.
        pools: every game is dealt one of so many fixed pools, those of `Env.fixed_pool`.
        sizes: any of `lanes` (1 to 4), `lane_size` (1 to 6), `hand_size` (5 to 12), `deck_size`
            (10 to 30), `health` (1 to 100) and `max_mana` (1 to 14).

    Raises:
        JaxlocmError: for an unknown name, a builder of the other version, a file that is wrong, or
            a size beyond its limits.
    """
    chosen = OFFICIAL_SIZES.changed(sizes)
    if not (decks is None or callable(decks)):
        decks = as_text(decks, "decks, unless it is a function,")
    if (version := version_named(name)) == MINI:
        is_set = any(each is not None for each in (cards, generator, pools, *sizes.values()))
        if callable(decks) or auto_pass or history or is_set:
            raise JaxlocmError(f"{MINI} takes only decks: a deck's name or its file")
        return MiniEnv(every_copy(mini.deck_named(decks or "paper")))
    if not isinstance(version, str) or version not in VERSIONS:
        raise unknown_name("environment", name, [*(f"locm-{each}" for each in VERSIONS), MINI])
    named = [decks] if isinstance(decks, str) else []
    rules = customised(VERSIONS[version].resized(chosen), named, cards, generator, pools)
    builder = None
    if isinstance(decks, str):
        builder = builder_named(decks, rules)
    elif decks is not None:
        builder = as_it_is_now(resized(decks, chosen))
    return Env(rules, builder, auto_pass, history=history)
