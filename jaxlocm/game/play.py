"""One action within a turn: summon, use or attack."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Shaped

from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import entry, first, select, short_sum, without
from jaxlocm.game import combat
from jaxlocm.game.actions import SLOTS, Move, decode
from jaxlocm.game.cards import Card, Creature, creature_from
from jaxlocm.game.combat import Effects
from jaxlocm.game.rules import HEALTH_PER_DRAW, LANE_SIZE, LANES, OWN, Rules
from jaxlocm.game.state import Hero, Position

SLOT = np.arange(2 * SLOTS, dtype=np.int32).reshape(2, LANES, LANE_SIZE)
Board = Shaped[Creature, "side=2 lane=2 place=3"]


class Outcome(NamedTuple):
    board: Board  # with a gap where a creature died
    effects: Effects


def play(rules: Rules, position: Position, action: Int[Array, ""]) -> Position:
    """The position after a legal action other than a pass."""
    move, me = decode(action), position.me
    card = entry(position.hand, move.card)
    outcome = select(
        move.is_attack,
        _attack(position.board, move),
        select(
            move.is_summon,
            _summon(rules, position.board, card, move),
            _use(rules, position.board, card, move),
        ),
    )
    board, effects = materialize(outcome)
    paid = me.replace(mana=me.mana - card.cost, hand_size=me.hand_size - 1)
    me = select(move.is_attack, me, paid).replace(draws=me.draws + effects.draw)
    return position._replace(
        me=_change_health(rules, me, effects.own_health),
        enemy=_change_health(rules, position.enemy, effects.enemy_health),
        hand=without(position.hand, move.card),
        board=_close_gaps(rules, board),
    )


def _summon(rules: Rules, board: Board, card: Card, move: Move) -> Outcome:
    arriving = combat.arrivals(card.area, move.lane, board[OWN])
    past_last = np.arange(LANE_SIZE) - short_sum(board[OWN].present)[:, None]
    filled = (SLOT < SLOTS) & (past_last >= 0) & (past_last < arriving[:, None])
    creature = creature_from(card)
    if rules.areas:
        is_copy = (past_last > 0) | (jnp.arange(LANES)[:, None] != move.lane)
        creature = creature.replace(instance=card.instance + is_copy)
    return Outcome(select(filled, creature, board), combat.card_effects(card, short_sum(arriving)))


def _use(rules: Rules, board: Board, item: Card, move: Move) -> Outcome:
    hit = move.target == SLOT
    if rules.areas:
        hit = board.present & (combat.sum_over_area(item.area, hit.astype(jnp.int32)) > 0)
    return Outcome(
        select(hit, combat.item_on_creature(item, board), board),
        select(
            move.target < 0, combat.item_on_opponent(item), combat.card_effects(item, hit.sum())
        ),
    )


def _attack(board: Board, move: Move) -> Outcome:
    slots = board.reshape(-1)
    attacker, at_opponent = entry(slots, move.attacker), move.target < 0
    fight = combat.fight(attacker, entry(slots, move.target))
    attacker_after = select(at_opponent, combat.exhausted(attacker), fight.attacker)
    board = select(move.target == SLOT, fight.defender, board)
    return Outcome(
        select(move.attacker == SLOT, attacker_after, board),
        select(at_opponent, combat.attack_opponent(attacker), fight.effects),
    )


def _close_gaps(rules: Rules, board: Board) -> Board:
    # Only an area can leave two gaps ahead of a survivor.
    for _ in range(LANE_SIZE - 1 if rules.areas else 1):
        board = without(board, first(~board.present))
    return board


def _change_health(rules: Rules, hero: Hero, change: Array) -> Hero:
    """Damage earns extra draws: by breaking runes, or for every five health lost."""
    health = hero.health + change
    if rules.runes:
        highest_unbroken = jnp.maximum(health - 1, 0) // HEALTH_PER_DRAW * HEALTH_PER_DRAW
        rune = jnp.minimum(hero.rune, highest_unbroken)
        earned = (hero.rune - rune) // HEALTH_PER_DRAW
        return hero.replace(health=health, rune=rune, draws=hero.draws + earned)
    earned, rest = divmod(hero.health_lost + jnp.maximum(-change, 0), HEALTH_PER_DRAW)
    return hero.replace(health=health, health_lost=rest, draws=hero.draws + earned)
