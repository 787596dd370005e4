"""Starting a battle, and passing the turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Shaped

from jaxlocm.arrays.ops import entry, select
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import (
    DECK_SIZE,
    FATIGUE_DAMAGE,
    HAND_SIZE,
    HEALTH_PER_DRAW,
    LANE_SIZE,
    LANES,
    LATE_ROUND,
    MAX_MANA,
    OPENING_HAND,
    OWN,
    STARTING_HEALTH,
    Rules,
)
from jaxlocm.game.state import Battle, Hero, Position


def start_battle(
    rules: Rules, decks: Shaped[Card, "seat=2 30"], draw_order: Int[Array, "seat=2 30"]
) -> Battle:
    """The battle at the first player's first decision, when both hold five cards and one mana."""
    held = OPENING_HAND + 1
    hero = Hero.of(
        health=STARTING_HEALTH,
        draws=1,
        mana=1,
        max_mana=1,
        hand_size=held,
        deck_size=DECK_SIZE - held,
        rune=STARTING_HEALTH - HEALTH_PER_DRAW if rules.runes else 0,
    )
    hands = decks[np.arange(2)[:, None], draw_order[:, :HAND_SIZE]].only(
        np.arange(HAND_SIZE) < held
    )
    board = Creature.empty(2, LANES, LANE_SIZE)
    position = Position(hero, hero.replace(has_bonus=True), hands[0], board, jnp.int32(0))
    return jax.tree.map(jnp.asarray, Battle(position, hands[1], decks, draw_order))


def end_turn(rules: Rules, battle: Battle) -> Battle:
    """Turns the table round and starts the other player's turn."""
    before = battle.position
    turn = before.turn + 1
    hero = _refill_mana(before.enemy)
    draw = _draw_with_runes if rules.runes else _draw_with_fatigue
    me = draw(hero, late=turn >= 2 * LATE_ROUND)

    slot, seat = jnp.arange(HAND_SIZE), turn & 1
    place_in_deck = DECK_SIZE - hero.deck_size + slot - hero.hand_size
    first_of_seat = DECK_SIZE * seat  # in both decks laid end to end
    picks = entry(battle.draw_order.ravel(), first_of_seat + place_in_deck)
    drawn = entry(battle.decks.reshape(-1), first_of_seat + picks)
    hand = select((slot >= hero.hand_size) & (slot < me.hand_size), drawn, battle.enemy_hand)

    board = before.board[::-1]
    is_own = np.arange(2)[:, None, None] == OWN
    board = board.replace(ready=board.present & is_own, has_attacked=False)
    return battle._replace(
        position=Position(me, before.me, hand, board, turn), enemy_hand=before.hand
    )


def _refill_mana(hero: Hero) -> Hero:
    max_mana = jnp.minimum(hero.max_mana + 1, MAX_MANA + hero.has_bonus)
    bonus_spent = hero.has_bonus & (hero.mana == 0)
    max_mana -= bonus_spent
    return hero.replace(mana=max_mana, max_mana=max_mana, has_bonus=hero.has_bonus & ~bonus_spent)


def _draw_with_fatigue(hero: Hero, late: Bool[Array, ""]) -> Hero:
    """A draw from an empty deck hurts, unless the hand is full. So does a late turn."""
    room = HAND_SIZE - hero.hand_size
    drawn = jnp.minimum(hero.draws, jnp.minimum(room, hero.deck_size))
    failed = jnp.where(drawn < room, hero.draws - drawn, 0)
    health = hero.health - FATIGUE_DAMAGE * (failed + late)
    return _after_drawing(hero, drawn).replace(health=health, health_lost=0)


def _draw_with_runes(hero: Hero, late: Bool[Array, ""]) -> Hero:
    """A draw from an empty deck, or in a late turn, sets health to the next rune and breaks it."""
    available = jnp.where(late, 0, hero.deck_size)
    drawn = jnp.minimum(hero.draws, jnp.minimum(HAND_SIZE - hero.hand_size, available))
    failed = jnp.where(drawn == available, hero.draws - drawn, 0)
    last_rune_broken = jnp.maximum(hero.rune - HEALTH_PER_DRAW * (failed - 1), 0)
    return _after_drawing(hero, drawn).replace(
        health=jnp.where(failed > 0, last_rune_broken, hero.health),
        rune=jnp.maximum(hero.rune - HEALTH_PER_DRAW * failed, 0),
    )


def _after_drawing(hero: Hero, drawn: Array) -> Hero:
    return hero.replace(draws=1, hand_size=hero.hand_size + drawn, deck_size=hero.deck_size - drawn)
