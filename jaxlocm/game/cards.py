"""Cards, and the creatures that they become."""

import numpy as np
from jax import Array
from jaxtyping import Bool, Shaped
from numpy.typing import ArrayLike

from jaxlocm.arrays.materialize import materialized
from jaxlocm.arrays.packed import Bits, Flag, Packed
from jaxlocm.game.rules import GivenCard, Keyword, Kind


class Card(Packed):
    """An array of cards in a pool, deck or hand. Index it like an array, and read fields by name.

    Each field is an array of the cards' `shape`. They are packed into two 32-bit words.
    """

    stats: Array
    traits: Array

    attack = Bits("stats", 0, 8, signed=True)
    defense = Bits("stats", 8, 8, signed=True)
    own_health = Bits("stats", 16, 6, signed=True)  # the three effects of being played
    enemy_health = Bits("stats", 22, 6, signed=True)
    draw = Bits("stats", 28, 4)
    keywords = Bits("traits", 0, 6)  # a bit for each of BCDGLW, from the lowest
    present = Flag("traits", 6)  # false in an empty slot
    kind = Bits("traits", 7, 2)  # 0 for a creature, and 1 to 3 for a green, red or blue item
    cost = Bits("traits", 9, 4)
    area = Bits("traits", 13, 2)  # 0 for the target, 1 for its lane, 2 for both lanes
    id = Bits("traits", 15, 8)  # the place in the pool (1.5) or the card's number (1.2)
    instance = Bits("traits", 23, 8)  # a label for the text protocol; no rule reads it

    _checks_arrays = True  # no rule changes a card

    def has(self, keyword: int) -> Array:
        return (self.keywords & keyword) != 0

    def is_a(self, kind: int) -> Array:
        return self.present & (self.kind == kind)

    @property
    def is_creature(self) -> Array:
        return self.is_a(Kind.CREATURE)


class Creature(Packed):
    """Creatures on the board. Items stack, so their stats need more room than a card's."""

    stats: Array
    traits: Array

    attack = Bits("stats", 0, 16, signed=True)
    defense = Bits("stats", 16, 16, signed=True)
    keywords = Bits("traits", 0, 6)
    present = Flag("traits", 6)
    ready = Flag("traits", 7)
    has_attacked = Flag("traits", 8)  # in this turn
    id = Bits("traits", 15, 8)
    instance = Bits("traits", 23, 8)

    def has(self, keyword: int) -> Array:
        return (self.keywords & keyword) != 0


@materialized
def creature_from(card: Card) -> Creature:
    return Creature.of(
        attack=card.attack,
        defense=card.defense,
        keywords=card.keywords,
        present=True,
        ready=card.has(Keyword.CHARGE),
        id=card.id,
        instance=card.instance,
    )


def is_same_card(a: Shaped[Card, " a"], b: Shaped[Card, " b"]) -> Bool[Array, "a b"]:
    """For each pair, whether they are copies of one card. An empty place is a copy of none."""
    a, b = a.replace(instance=0)[:, None], b.replace(instance=0)
    return a.present & (a.stats == b.stats) & (a.traits == b.traits)


def as_cards(cards: ArrayLike) -> Shaped[Card, "*cards"]:
    """From an array whose last axis has a `GivenCard`'s fields."""
    fields = GivenCard(*np.moveaxis(np.asarray(cards), -1, 0))
    return Card.of(present=True, **fields._asdict())
