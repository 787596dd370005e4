"""What every action would change, for a small part of the cost of playing each one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlocm.game import combat
from jaxlocm.game.actions import ActionTable
from jaxlocm.game.cards import Creature
from jaxlocm.game.combat import Effects
from jaxlocm.game.rules import ENEMY, LANES, OWN
from jaxlocm.game.state import Position


class Material(NamedTuple):
    """Totals over creatures, counted for the player to move and against its opponent."""

    creatures: Array
    attack: Array
    defense: Array


class Change(NamedTuple):
    material: Material
    effects: Effects


def preview(position: Position) -> ActionTable[Change]:
    """The change that each action makes at once. An illegal action's entry is arbitrary."""
    hand, own, enemy = position.hand, position.board[OWN], position.board[ENEMY]
    zero = jnp.int32(0)
    unchanged = Material(zero, zero, zero)

    card = hand[:, None]
    placed = combat.arrivals(card.area, jnp.arange(LANES), own).sum(axis=-1)
    summoned = Material(placed, placed * card.attack, placed * card.defense)

    attacker, defender = own[:, :, None], enemy[:, None, :]
    fight = combat.fight(attacker, defender)
    traded = jax.tree.map(
        jnp.subtract, _growth(attacker, fight.attacker), _growth(defender, fight.defender)
    )
    return ActionTable(
        end_turn=Change(unchanged, Effects(zero, zero, zero)),
        summon=Change(summoned, combat.card_effects(card, placed)),
        use_on_opponent=Change(unchanged, combat.item_on_opponent(hand)),
        use_on_creature=_items_on_creatures(position),
        attack_opponent=Change(unchanged, combat.attack_opponent(own)),
        attack_creature=Change(traded, fight.effects),
    )


def _items_on_creatures(position: Position) -> Change:
    item, board = position.hand[:, None, None, None], position.board
    sign = jnp.where(jnp.arange(2) == OWN, 1, -1)[:, None, None]
    growth = _growth(board, combat.item_on_creature(item, board))
    material = Material(*(sign * combat.sum_over_area(item.area, part) for part in growth))
    return Change(material, combat.card_effects(item, combat.creatures_hit(item, board)))


def _growth(before: Creature, after: Creature) -> Material:
    return Material(
        after.present.astype(jnp.int32) - before.present,
        after.attack - before.attack,
        after.defense - before.defense,
    )
