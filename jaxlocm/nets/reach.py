"""A player's reach: the damage that it could still deal in this turn. It is an estimate.

No line is played. Each action's own damage is added to that of the best set of other cards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxlocm.arrays.materialize import materialize, materialized
from jaxlocm.arrays.ops import short_sum, unstack_columns
from jaxlocm.game import combat
from jaxlocm.game.actions import SLOTS, ActionTable, by_number, legal_actions
from jaxlocm.game.rules import ENEMY, HAND_SIZE, LANES, OWN, Area, Keyword, Kind
from jaxlocm.game.state import Position

# Each set of cards is one of the 16 from each half of the hand. Two short axes are faster than one.
HALF = HAND_SIZE // 2
IS_IN_SET = (np.arange(2**HALF) >> np.arange(HALF)[:, None] & 1).astype(np.int32)  # [card, set]
UNAFFORDABLE = -99


class Totals(NamedTuple):
    """Of one card, or of a set of them."""

    cost: Array
    damage: Array  # that each would add on today's board
    arrivals: Array
    chargers: Array  # those of the arrivals that can attack at once
    idle_attack: Array  # of the others
    # What the green items with an area do for each creature that they hit:
    area_damage: Array
    area_attack: Array
    area_charge: Array


@jax.jit  # so that it is traced only once
def reach(position: Position) -> Int[Array, "145"]:
    """For each action, the most damage of a turn that goes on with it. It ignores legality."""
    ready, gains = damage_gains(position)
    allowed = jax.tree.map(lambda legal, gain: legal * gain, legal_actions(position), gains)
    of_items = jnp.maximum(allowed.use_on_opponent, allowed.use_on_creature.max(axis=(1, 2, 3)))
    best = materialize(jnp.maximum(allowed.summon.max(axis=1), of_items))
    cards = _totals_of_cards(position, damage=best)

    sets = jax.tree.map(_over_sets, cards)
    is_affordable = sets.cost <= position.me.mana
    alone = jnp.where(is_affordable, sets.damage, UNAFFORDABLE)
    together = alone + is_affordable * _combos(sets, SLOTS - position.board[OWN].present.sum())
    # Only a summon is credited with a combo, since the creatures must come first.
    after_summon, after_item = (_best_with_each(each) for each in (together, alone))
    after_attack = jnp.maximum(after_item.max(), 0)
    after_summon, after_item = after_summon - cards.damage, after_item - cards.damage
    rest = ActionTable(
        end_turn=-ready,
        summon=after_summon[:, None],
        use_on_opponent=after_item,
        use_on_creature=after_item[:, None, None, None],
        attack_opponent=after_attack,
        attack_creature=after_attack,
    )
    return by_number(jax.tree.map(lambda gain, rest: ready + gain + rest, gains, rest))


@materialized
def damage_gains(position: Position) -> tuple[Int[Array, ""], ActionTable[Array]]:
    """What the ready creatures can deal now, and what each action deals or adds to that."""
    hand, board = position.hand, position.board
    own, is_guard = board[OWN], board.has(Keyword.GUARD)
    blows = own.attack * own.ready
    force, guards = materialize((short_sum(blows)[:, None], short_sum(is_guard[ENEMY])[:, None]))
    is_open = guards == 0

    def freed(force: Array) -> Array:
        """By the end of one guard, which gets its share of the attack that the lane holds back."""
        return force // jnp.maximum(guards, 1)

    card = hand[:, None]
    left, right = unstack_columns(combat.arrivals(card.area, jnp.arange(LANES), own))
    charge = card.has(Keyword.CHARGE) * card.attack * (left * is_open[0] + right * is_open[1])

    item = hand[:, None, None, None]
    after = combat.item_on_creature(item, board)
    on_own = is_open * (after.attack * after.ready - blows)
    on_enemy = (is_guard & ~after.has(Keyword.GUARD)) * freed(force)
    on_each = jnp.where(np.arange(2)[:, None, None] == OWN, on_own, on_enemy)

    fight = combat.fight(board[OWN, :, :, None], board[ENEMY, :, None, :])
    breaks_guard = is_guard[ENEMY, :, None] & ~fight.defender.present
    opened = breaks_guard * freed(force - blows)[..., None]
    return short_sum((is_open * force)[:, 0]), ActionTable(
        end_turn=jnp.int32(0),
        summon=charge - combat.card_effects(card, left + right).enemy_health,
        use_on_opponent=-combat.item_on_opponent(hand).enemy_health,
        use_on_creature=combat.sum_over_area(
            item.area, on_each - item.enemy_health * board.present
        ),
        attack_opponent=jnp.int32(0),
        attack_creature=opened - fight.effects.enemy_health - (is_open * blows)[..., None],
    )


def _totals_of_cards(position: Position, damage: Int[Array, "8"]) -> Totals:
    hand = position.hand
    has_area, charges = hand.area != Area.TARGET, hand.has(Keyword.CHARGE)
    arrivals, spreads = hand.is_creature * (1 + has_area), hand.is_a(Kind.GREEN) & has_area
    of_creatures = arrivals, arrivals * charges, arrivals * ~charges * hand.attack
    of_items = (spreads * each for each in (-hand.enemy_health, hand.attack, 1 * charges))
    return Totals(hand.cost, damage, *of_creatures, *of_items)


def _combos(sets: Totals, room: Array) -> Array:
    """What a set's green items with an area add by also hitting the creatures that it summons."""
    arrivals, chargers = jnp.minimum(sets.arrivals, room), jnp.minimum(sets.chargers, room)
    all_attack = arrivals * sets.area_attack + sets.idle_attack
    attack = jnp.where(sets.area_charge > 0, all_attack, chargers * sets.area_attack)
    return arrivals * sets.area_damage + attack


def _over_sets(values: Int[Array, "8"]) -> Int[Array, "set=16 set=16"]:
    first, second = materialize([short_sum(half * IS_IN_SET.T) for half in jnp.split(values, 2)])
    return first[:, None] + second


@materialized
def _best_with_each(damage: Int[Array, "set=16 set=16"]) -> Int[Array, "8"]:
    """For each card, the most among the sets that hold it."""
    halves = (materialize(damage).max(axis=other) for other in (1, 0))
    return jnp.concatenate(
        [jnp.where(IS_IN_SET, half, UNAFFORDABLE).max(axis=1) for half in halves]
    )
