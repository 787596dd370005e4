"""Positions that a user has edited, made fit for the rules."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlocm.game.arrays import in_order_of, select
from jaxlocm.game.battle import Battle, Hero, Position
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import DECK_SIZE, HAND_SIZE, LANE_SIZE, LANES
from jaxlocm.system.errors import JaxlocmError, require_type

BLANK = Position(
    Hero.empty(),
    Hero.empty(),
    Card.empty(HAND_SIZE),
    Creature.empty(2, LANES, LANE_SIZE),
    np.int32(0),  # type: ignore[arg-type]
)


def tidied(position: Any) -> Position:
    """The rules count on a hand and lanes without gaps, and on `hand_size`."""
    require_type("position", position, Position, "the position of a state or an observation")
    for name, part, blank in zip(Position._fields, position, BLANK, strict=True):
        shapes = [list(map(np.shape, jax.tree.leaves(each))) for each in (part, blank)]
        if shapes[0] != shapes[1] or (name != "turn" and type(part) is not type(blank)):
            kind = "whole number" if name == "turn" else type(blank).__name__
            raise JaxlocmError(f"position.{name} must be a {kind} of shape {shapes[1][0]}")
    me, enemy, hand, board, turn = jax.tree.map(lambda x: jnp.asarray(x, jnp.int32), position)
    me = me.replace(hand_size=hand.present.sum())
    return Position(me, enemy, _closed_up(hand), jax.vmap(jax.vmap(_closed_up))(board), turn)


def _closed_up(slots: Any) -> Any:
    return in_order_of((~slots.present).astype(jnp.int32), slots.only(slots.present))


def battle_at(battle: Battle, position: Position) -> Battle:
    """The opponent keeps its hand. Any cards that it lacks are the last that it has drawn."""
    enemy, seat, slots = position.enemy, 1 - position.seat, np.arange(HAND_SIZE)
    places = (DECK_SIZE - enemy.deck_size - enemy.hand_size + slots).clip(0, DECK_SIZE - 1)
    held = select(position.seat == battle.position.seat, battle.enemy_hand, battle.position.hand)
    hand = select(held.present, held, battle.decks[seat, battle.draw_order[seat, places]])
    return battle._replace(position=position, enemy_hand=hand.only(slots < enemy.hand_size))
