"""The 160 fixed cards of LOCM 1.2, and the offers that a draft makes from them."""

import csv
import functools
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import permutation, split, uniform
from jaxlocm.arrays.materialize import materialize
from jaxlocm.game.cards import Card, as_cards
from jaxlocm.game.rules import (
    DECK_SIZE,
    DRAFT_CARDS,
    LOCM_12,
    OFFER_SIZE,
    Kind,
    Rules,
    keyword_bits,
)


@functools.cache
def fixed_cards() -> Shaped[Card, "160"]:
    """The cards, in the order of their ids, which start at 1."""
    rows = _fixed_rows()
    numbers = ("id", "cost", "attack", "defense", "own_health", "enemy_health", "draw")
    return Card.of(
        present=True,
        kind=[getattr(Kind, row["type"].upper()) for row in rows],
        keywords=[keyword_bits(row["keywords"]) for row in rows],
        **{name: [int(row[name]) for row in rows] for name in numbers},
    )


def fixed_names() -> list[str]:
    return [row["name"] for row in _fixed_rows()]


def _fixed_rows() -> list[dict[str, str]]:
    table = resources.files("jaxlocm.game").joinpath("cards_12.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(table.splitlines()))


def draft_cards(rules: Rules) -> Shaped[Card, " cards"]:
    if not rules.card_set:
        return fixed_cards()
    return as_cards(rules.card_set).replace(id=np.arange(len(rules.card_set)) + 1)


def generate_offers(key: PRNGKeyArray, rules: Rules = LOCM_12) -> Shaped[Card, "90"]:
    """Thirty offers, one after another, each of three distinct cards from this game's sixty."""
    cards = jax.tree.map(jnp.asarray, draft_cards(rules))
    subset_key, offer_key = split(key)
    subset = permutation(subset_key, cards.shape[0], DRAFT_CARDS)

    # Each card is drawn from those that remain, then stepped past the ones already offered.
    remaining = len(subset) - np.arange(OFFER_SIZE)[:, None]
    a, b, c = (uniform(offer_key, (OFFER_SIZE, DECK_SIZE)) * remaining).astype(jnp.int32)
    b += b >= a
    c += c >= jnp.minimum(a, b)
    c += c >= jnp.maximum(a, b)
    return materialize(cards[subset[jnp.column_stack([a, b, c]).ravel()]])
