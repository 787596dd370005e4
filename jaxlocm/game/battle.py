"""A battle: its state, its legal actions, and how it starts and passes the turn.

Here and everywhere, the shapes in the types are the official game's: a hand of 8, two lanes of 3,
decks of 30 and 145 actions. The code takes any.
"""

import functools
from collections.abc import Callable
from typing import Any, Final, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Shaped

from jaxlocm.game.arrays import entry, select
from jaxlocm.game.cards import Bits, Card, Creature, Flag, Packed, SplitBits
from jaxlocm.game.rules import (
    DECK_SIZE,
    ENEMY,
    FATIGUE_DAMAGE,
    HEALTH_PER_DRAW,
    LATE_ROUND,
    OFFICIAL_SIZES,
    OPENING_HAND,
    OWN,
    Keyword,
    Kind,
    Layout,
    Rules,
)
from jaxlocm.xla.hints import hints_apply, materialize


class Hero(Packed):
    """A player's public numbers."""

    health: Array
    draws: Array  # due at the start of its next turn
    counters: Array

    mana = Bits("counters", 0, 4)
    max_mana = Bits("counters", 4, 4)
    has_bonus = Flag("counters", 8)  # the second player's extra mana
    hand_size = Bits("counters", 9, 4)
    deck_size = Bits("counters", 13, 5)
    # 1.2: the highest one left, or 0. Only more than the official health needs the higher bits.
    rune = SplitBits(Bits("counters", 18, 5), Bits("counters", 26, 2))
    health_lost = Bits("counters", 23, 3)  # 1.5: loss that has not yet earned a draw

    def unbroken_rune(self, health: Array) -> Array:
        """The highest that is left to it at this health."""
        below = jnp.maximum(health - 1, 0) // HEALTH_PER_DRAW * HEALTH_PER_DRAW
        return jnp.minimum(self.rune, below)


class Position(NamedTuple):
    """The table as the player to move sees it. No action but a pass needs anything else."""

    me: Hero
    enemy: Hero
    hand: Shaped[Card, "8"]  # in draw order
    board: Shaped[Creature, "side=2 lane=2 place=3"]  # own side first; oldest first in a lane
    turn: Int[Array, ""]  # counts both players' turns from 0

    @property
    def layout(self) -> Layout:
        *_, lanes, lane_size = self.board.shape
        return Layout(lanes, lane_size, self.hand.shape[-1])

    @property
    def seat(self) -> Int[Array, ""]:
        return self.turn & 1

    @property
    def is_over(self) -> Bool[Array, ""]:
        return (self.me.health <= 0) | (self.enemy.health <= 0)

    @property
    def winner(self) -> Int[Array, ""]:
        """The winning seat, once the game is over. If both are dead, the player to move wins."""
        return self.seat ^ (self.enemy.health > 0)


class Plays(NamedTuple):
    """The cards that both players have played, the earliest first. The rest is empty."""

    cards: Shaped[Card, "60"]
    turns: Int[Array, "60"]  # in which each was played; the first seat's are even

    def after(self, position: Position, action: Int[Array, ""]) -> "Plays":
        """With the card, if any, that this legal action plays from the position's hand."""
        slot = decode(position, action).card
        play = Plays(entry(position.hand, slot).replace(instance=0), position.turn)
        is_next = np.arange(len(self.cards)) == self.cards.present.sum()
        return select(is_next & (slot < len(position.hand)), play, self)


class Battle(NamedTuple):
    """A position, and the cards that it hides."""

    position: Position
    enemy_hand: Shaped[Card, "8"]
    decks: Shaped[Card, "seat=2 30"]  # whole, in pick order
    draw_order: Int[Array, "seat=2 30"]  # which pick is drawn first, second, ...
    plays: Plays | None = None  # no rule needs them, so they are kept only on request
    pool: Shaped[Card, " pool"] | None = None  # likewise, for a state that would forget it

    def noting(self, action: Int[Array, ""]) -> "Battle":
        """Adds a legal action that is about to be played to the plays, if it keeps them."""
        return self._replace(plays=self.plays and self.plays.after(self.position, action))


def keeping_plays(battle: Battle) -> Battle:
    """For a battle at its start."""
    none = Card.empty(battle.draw_order.size), np.zeros(battle.draw_order.size, np.int32)
    return battle._replace(plays=Plays(*jax.tree.map(jnp.asarray, none)))


OPPONENT: Final = -1  # as a target
PASS: Final = 0
FIRST_SUMMON: Final = 1

Entry = TypeVar("Entry")
Mapped = TypeVar("Mapped")


class ActionTable(NamedTuple, Generic[Entry]):
    """Something for each action, arranged by source and target."""

    end_turn: Entry  # []
    summon: Entry  # [card, lane]
    use_on_opponent: Entry  # [card]
    use_on_creature: Entry  # [card, side, lane, place]
    attack_opponent: Entry  # [lane, place]
    attack_creature: Entry  # [lane, place, defender's place]

    def map(self, function: Callable[[Entry], Mapped]) -> "ActionTable[Mapped]":
        return ActionTable(*map(function, self))


def table_shapes(layout: Layout) -> ActionTable[tuple[int, ...]]:
    lanes, places, cards = layout
    return ActionTable(
        end_turn=(),
        summon=(cards, lanes),
        use_on_opponent=(cards,),
        use_on_creature=(cards, 2, lanes, places),
        attack_opponent=(lanes, places),
        attack_creature=(lanes, places, places),
    )


def by_number(position: Position, table: ActionTable[Any]) -> Shaped[Array, "145"]:
    """Lays a table out by action number. Its entries need only broadcast to their shapes."""
    table = ActionTable(*map(jnp.broadcast_to, materialize(table), table_shapes(position.layout)))
    on_creatures = table.use_on_creature.reshape(len(position.hand), -1)
    use = jnp.column_stack([table.use_on_opponent, on_creatures])
    attack = jnp.concatenate([table.attack_opponent[..., None], table.attack_creature], axis=-1)
    return jnp.concatenate([part.ravel() for part in (table.end_turn, table.summon, use, attack)])


class Move(Packed):
    """An action number, taken apart."""

    word: Array

    is_summon = Flag("word", 0)
    is_attack = Flag("word", 1)
    card = Bits("word", 2, 4)  # the place in hand, or one past the end if no card is played
    lane = Bits("word", 6, 2)  # of a summon
    attacker = Bits("word", 8, 5)  # a slot: a place on the flattened board
    target = Bits("word", 13, 7, signed=True)  # a slot, or OPPONENT


@functools.cache
def every_move(layout: Layout) -> Shaped[Move, "145"]:
    (lanes, places, cards), slots = layout, layout.slots
    moves = [Move.of(card=cards)]
    for card, lane in np.ndindex(cards, lanes):
        moves.append(Move.of(is_summon=True, card=card, lane=lane))
    for card in range(cards):
        moves += [Move.of(card=card, target=target) for target in (OPPONENT, *range(2 * slots))]
    for attacker in range(slots):
        facing = slots + attacker // places * places
        for target in (OPPONENT, *range(facing, facing + places)):
            moves.append(Move.of(is_attack=True, card=cards, attacker=attacker, target=target))
    return Move(np.stack([move.word for move in moves]))


def decode(position: Position, action: Int[Array, ""]) -> Move:
    return entry(every_move(position.layout), action)


# For the referee and the pages, which have only the official game.
SLOTS: Final = OFFICIAL_SIZES.layout.slots
NUM_ACTIONS: Final = OFFICIAL_SIZES.layout.num_actions
MOST_PLAYS: Final = 2 * DECK_SIZE
MOVES: Final = every_move(OFFICIAL_SIZES.layout)


def legal_actions(position: Position) -> ActionTable[Array]:
    hand, board = position.hand, position.board
    affordable = hand.cost <= position.me.mana
    creature, green, blue = (
        affordable & hand.is_a(kind) for kind in (Kind.CREATURE, Kind.GREEN, Kind.BLUE)
    )
    harmful = blue | (affordable & hand.is_a(Kind.RED))
    slots = position.layout.slots
    aims_at_slot = jnp.where(np.arange(2 * slots) < slots, green[:, None], harmful[:, None])
    has_room = ~board[OWN, :, -1].present

    ready, enemies = board[OWN].ready, board[ENEMY]
    is_guard = enemies.has(Keyword.GUARD)
    unguarded = ~is_guard.any(axis=-1, keepdims=True)
    exposed = is_guard | (enemies.present & unguarded)
    return ActionTable(
        end_turn=jnp.array(True),
        summon=creature[:, None] & has_room,
        use_on_opponent=blue,
        use_on_creature=materialize(aims_at_slot & board.present.ravel()).reshape(-1, *board.shape),
        attack_opponent=ready & unguarded,
        attack_creature=ready[:, :, None] & exposed[:, None, :],
    )


def legal_action_mask(position: Position) -> Bool[Array, "145"]:
    return by_number(position, legal_actions(position))


def must_pass(position: Position) -> Bool[Array, ""]:
    _, *others = legal_actions(position)
    if hints_apply():
        return ~jnp.stack([legal.any() for legal in others]).any()
    return ~jnp.concatenate([legal.ravel() for legal in others]).any()


def start_battle(
    rules: Rules, decks: Shaped[Card, "seat=2 30"], draw_order: Int[Array, "seat=2 30"]
) -> Battle:
    """The battle at the first player's first decision, when both hold five cards and one mana."""
    sizes, held = rules.sizes, OPENING_HAND + 1
    hero = Hero.of(
        health=sizes.health,
        draws=1,
        mana=1,
        max_mana=1,
        hand_size=held,
        deck_size=sizes.deck_size - held,
        rune=(sizes.health - 1) // HEALTH_PER_DRAW * HEALTH_PER_DRAW if rules.runes else 0,
    )
    on_top = decks[np.arange(2)[:, None], draw_order[:, : sizes.hand_size]]
    if (lacking := sizes.hand_size - sizes.deck_size) > 0:
        on_top = jax.tree.map(lambda words: jnp.pad(words, ((0, 0), (0, lacking))), on_top)
    hands = on_top.only(np.arange(sizes.hand_size) < held)
    board = Creature.empty(2, sizes.lanes, sizes.lane_size)
    position = Position(hero, hero.replace(has_bonus=True), hands[0], board, jnp.int32(0))
    return jax.tree.map(jnp.asarray, Battle(position, hands[1], decks, draw_order))


def end_turn(rules: Rules, battle: Battle) -> Battle:
    """Turns the table round and starts the other player's turn."""
    before = battle.position
    turn = before.turn + 1
    hand_size, deck_size = len(before.hand), battle.decks.shape[-1]
    hero = _refill_mana(before.enemy, rules.sizes.max_mana)
    draw = _draw_with_runes if rules.runes else _draw_with_fatigue
    me = draw(hero, room=hand_size - hero.hand_size, late=turn >= 2 * LATE_ROUND)

    slot = jnp.arange(hand_size)
    place_in_deck = deck_size - hero.deck_size + slot - hero.hand_size
    first_of_seat = deck_size * (turn & 1)  # in both decks laid end to end
    picks = entry(battle.draw_order.ravel(), first_of_seat + place_in_deck)
    drawn = entry(battle.decks.reshape(-1), first_of_seat + picks)
    hand = select((slot >= hero.hand_size) & (slot < me.hand_size), drawn, battle.enemy_hand)

    board = before.board[::-1]
    is_own = np.arange(2)[:, None, None] == OWN
    board = board.replace(ready=board.present & is_own, has_attacked=False)
    return battle._replace(
        position=Position(me, before.me, hand, board, turn), enemy_hand=before.hand
    )


def _refill_mana(hero: Hero, most: int) -> Hero:
    max_mana = jnp.minimum(hero.max_mana + 1, most + hero.has_bonus)
    bonus_spent = hero.has_bonus & (hero.mana == 0)
    max_mana -= bonus_spent
    return hero.replace(mana=max_mana, max_mana=max_mana, has_bonus=hero.has_bonus & ~bonus_spent)


def _draw_with_fatigue(hero: Hero, room: Int[Array, ""], late: Bool[Array, ""]) -> Hero:
    """A draw from an empty deck hurts, unless the hand is full. So does a late turn."""
    drawn = jnp.minimum(hero.draws, jnp.minimum(room, hero.deck_size))
    failed = jnp.where(drawn < room, hero.draws - drawn, 0)
    health = hero.health - FATIGUE_DAMAGE * (failed + late)
    return _after_drawing(hero, drawn).replace(health=health, health_lost=0)


def _draw_with_runes(hero: Hero, room: Int[Array, ""], late: Bool[Array, ""]) -> Hero:
    """A draw from an empty deck, or in a late turn, sets health to the next rune and breaks it."""
    available = jnp.where(late, 0, hero.deck_size)
    drawn = jnp.minimum(hero.draws, jnp.minimum(room, available))
    failed = jnp.where(drawn == available, hero.draws - drawn, 0)
    last_rune_broken = jnp.maximum(hero.rune - HEALTH_PER_DRAW * (failed - 1), 0)
    return _after_drawing(hero, drawn).replace(
        health=jnp.where(failed > 0, last_rune_broken, hero.health),
        rune=jnp.maximum(hero.rune - HEALTH_PER_DRAW * failed, 0),
    )


def _after_drawing(hero: Hero, drawn: Array) -> Hero:
    return hero.replace(draws=1, hand_size=hero.hand_size + drawn, deck_size=hero.deck_size - drawn)
