"""Cards, creatures and players as numbers of about unit size."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxlocm.arrays.ops import stack_columns
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.combat import Effects
from jaxlocm.game.rules import KEYWORD_LETTERS, LATE_ROUND, Area, Keyword, Kind
from jaxlocm.game.state import Hero, Position
from jaxlocm.system.arguments import require_type

STAT_LIMIT = 20  # stats have no cap, but beyond this the difference hardly matters


@usual_settings()
def card_features(
    card: Card, *extra: ArrayLike, products: bool = True
) -> Float[Array, "*cards features"]:
    """A row for each card: its kind, cost, stats, effects, area, keywords and any `extra` columns.

    `products` adds combinations of those, such as an item's damage if it has an area.
    An empty slot's row is all zeros, here and in the other features.
    """
    require_type("card", card, Card, "a Card, such as observation.deck")
    return _columns(
        *(card.is_a(kind) for kind in range(4)),
        card.cost / 4 - 1,
        jnp.minimum(card.cost, 3) / 2,
        *_stat(card.attack),
        *_stat(card.defense),
        card.own_health / 2,
        card.enemy_health / 2,
        card.draw / 2,
        card.area == Area.LANE,
        card.area == Area.BOTH_LANES,
        *_keywords(card),
        *(_products(card) if products else ()),
        *extra,
        present=card.present,
    )


@usual_settings()
def hand_features(hand: Card, mana: Array, *, products: bool = True) -> Float[Array, "8 features"]:
    """`card_features`, and how each card's cost compares with the mana."""
    require_type("hand", hand, Card, "a Card, such as observation.position.hand")
    spare = mana - hand.cost
    return card_features(
        hand, spare >= 0, spare == 0, jnp.clip(spare, -4, 8) / 4, products=products
    )


@usual_settings()
def board_features(board: Creature) -> Float[Array, "side=2 lane=2 place=3 features"]:
    """A row for each creature: its side, stats, readiness and keywords."""
    require_type("board", board, Creature, "observation.position.board")
    is_enemy = jnp.arange(2)[:, None, None]
    return _columns(
        is_enemy,
        1 - is_enemy,
        *_stat(board.attack),
        *_stat(board.defense),
        board.attack == 0,
        board.defense == 1,
        board.ready,
        board.has_attacked,
        *_keywords(board),
        present=board.present,
    )


@usual_settings()
def player_features(position: Position) -> Float[Array, " features"]:
    """Both players' health, mana, draws and counts of cards, and the turn."""
    require_type("position", position, Position, "observation.position")
    return _columns(
        *_hero(position.me),
        *_hero(position.enemy),
        position.me.mana / 4,
        position.me.mana == 0,
        position.seat,
        position.turn / LATE_ROUND,
    )


@dataclass(frozen=True)
class Features:
    """What an encoder or a head is told of each thing. A subclass tells it something else."""

    card = staticmethod(card_features)
    hand = staticmethod(hand_features)
    board = staticmethod(board_features)
    players = staticmethod(player_features)


FEATURES = Features()


def effect_columns(effects: Effects, position: Position) -> list[Array]:
    return [
        jnp.minimum(effects.own_health, STAT_LIMIT) / 4,
        jnp.maximum(effects.enemy_health, -STAT_LIMIT) / 4,
        effects.draw / 2,
        4 * (position.enemy.health + effects.enemy_health <= 0),
    ]


def _products(card: Card) -> list[Array]:
    """A card's worth is a product of its fields, which one narrow layer is slow to find."""
    attack, defense = (jnp.minimum(jnp.abs(stat), 12) / 4 for stat in (card.attack, card.defense))
    has_area, stats = card.area != Area.TARGET, attack + defense
    is_creature, is_green = card.kind == Kind.CREATURE, card.kind == Kind.GREEN
    hits_many, has_copy = has_area & ~is_creature, has_area & is_creature
    is_for_own_side = is_creature | is_green
    return [
        card.cost == 0,
        stats * (1 + has_area) / (card.cost + 1),
        *(has_area * effect / 2 for effect in (card.draw, card.enemy_health)),
        *(hits_many * effect / 2 for effect in (card.enemy_health, card.own_health, card.draw)),
        has_copy,
        has_copy * stats / 2,
        (hits_many & is_green) * attack,
        (hits_many & ~is_green) * defense,
        is_creature * attack,
        is_creature * defense,
        (is_for_own_side & card.has(Keyword.CHARGE)) * attack,
        *(
            is_for_own_side & card.has(each)
            for each in (Keyword.WARD, Keyword.LETHAL, Keyword.GUARD)
        ),
    ]


def _hero(hero: Hero) -> list[Array]:
    return [
        jnp.minimum(hero.health, 60) / 15 - 1.5,
        jnp.minimum(hero.health, 12) / 6 - 2,
        hero.max_mana / 4 - 1,
        hero.has_bonus,
        jnp.minimum(hero.draws, 8) / 2,
        hero.hand_size / 3 - 1.5,
        hero.deck_size / 10 - 2,
        jnp.minimum(hero.deck_size, 5) / 2.5 - 2,
        hero.rune / 15,
        hero.health_lost / 4,
    ]


def _stat(value: Array) -> tuple[Array, Array]:
    """Its size, and a closer look at the small values on which most fights turn."""
    return jnp.clip(value, -STAT_LIMIT, STAT_LIMIT) / 4, jnp.clip(value, -4, 4) / 2


def _keywords(card: Card | Creature) -> list[Array]:
    return [card.has(1 << bit) for bit in range(len(KEYWORD_LETTERS))]


def _columns(*columns: ArrayLike, present: ArrayLike = True) -> Array:
    """An empty slot is all zeros, so a layer without a bias needs no mask."""
    return stack_columns(
        [jnp.where(present, column, 0) for column in jnp.broadcast_arrays(*columns)]
    )
