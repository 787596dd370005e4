"""The 145 action numbers, and which of them are legal."""

from collections.abc import Callable
from typing import Any, Final, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Shaped

from jaxlocm.arrays.hints import applies
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import entry
from jaxlocm.arrays.packed import Bits, Flag, Packed
from jaxlocm.game.rules import ENEMY, HAND_SIZE, LANE_SIZE, LANES, OWN, Keyword, Kind
from jaxlocm.game.state import Position

SLOTS: Final = LANES * LANE_SIZE  # on one side of the board
USE_TARGETS: Final = 1 + 2 * SLOTS
ATTACK_TARGETS: Final = 1 + LANE_SIZE

OPPONENT: Final = -1  # as a target

PASS: Final = 0
FIRST_SUMMON: Final = 1
FIRST_USE: Final = FIRST_SUMMON + HAND_SIZE * LANES
FIRST_ATTACK: Final = FIRST_USE + HAND_SIZE * USE_TARGETS
NUM_ACTIONS: Final = FIRST_ATTACK + SLOTS * ATTACK_TARGETS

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


TABLE_SHAPES: Final = ActionTable[tuple[int, ...]](
    end_turn=(),
    summon=(HAND_SIZE, LANES),
    use_on_opponent=(HAND_SIZE,),
    use_on_creature=(HAND_SIZE, 2, LANES, LANE_SIZE),
    attack_opponent=(LANES, LANE_SIZE),
    attack_creature=(LANES, LANE_SIZE, LANE_SIZE),
)


def by_number(table: ActionTable[Any]) -> Shaped[Array, "145"]:
    """Lays a table out by action number. Its entries need only broadcast to their shapes."""
    table = ActionTable(*map(jnp.broadcast_to, materialize(table), TABLE_SHAPES))
    use = jnp.column_stack([table.use_on_opponent, table.use_on_creature.reshape(HAND_SIZE, -1)])
    attack = jnp.concatenate([table.attack_opponent[..., None], table.attack_creature], axis=-1)
    return jnp.concatenate([part.ravel() for part in (table.end_turn, table.summon, use, attack)])


class Move(Packed):
    """An action number, taken apart."""

    word: Array

    is_summon = Flag("word", 0)
    is_attack = Flag("word", 1)
    card = Bits("word", 2, 4)  # the place in hand, or one past the end if no card is played
    lane = Bits("word", 6, 1)  # of a summon
    attacker = Bits("word", 7, 4)  # a slot: a place on the flattened board
    target = Bits("word", 11, 5, signed=True)  # a slot, or OPPONENT


def _every_move() -> Shaped[Move, "145"]:
    moves = [Move.of(card=HAND_SIZE)]
    for card, lane in np.ndindex(HAND_SIZE, LANES):
        moves.append(Move.of(is_summon=True, card=card, lane=lane))
    for card in range(HAND_SIZE):
        moves += [Move.of(card=card, target=target) for target in (OPPONENT, *range(2 * SLOTS))]
    for attacker in range(SLOTS):
        facing = SLOTS + attacker // LANE_SIZE * LANE_SIZE
        for target in (OPPONENT, *range(facing, facing + LANE_SIZE)):
            moves.append(Move.of(is_attack=True, card=HAND_SIZE, attacker=attacker, target=target))
    return Move(np.stack([move.word for move in moves]))


MOVES: Final = _every_move()


def decode(action: Int[Array, ""]) -> Move:
    return entry(MOVES, action)


def legal_actions(position: Position) -> ActionTable[Array]:
    hand, board = position.hand, position.board
    affordable = hand.cost <= position.me.mana
    creature, green, blue = (
        affordable & hand.is_a(kind) for kind in (Kind.CREATURE, Kind.GREEN, Kind.BLUE)
    )
    harmful = blue | (affordable & hand.is_a(Kind.RED))
    aims_at_slot = jnp.where(np.arange(2 * SLOTS) < SLOTS, green[:, None], harmful[:, None])
    has_room = ~board[OWN, :, -1].present

    ready, enemies = board[OWN].ready, board[ENEMY]
    is_guard = enemies.has(Keyword.GUARD)
    unguarded = ~is_guard.any(axis=-1, keepdims=True)
    exposed = is_guard | (enemies.present & unguarded)
    return ActionTable(
        end_turn=jnp.array(True),
        summon=creature[:, None] & has_room,
        use_on_opponent=blue,
        use_on_creature=materialize(aims_at_slot & board.present.ravel()).reshape(
            TABLE_SHAPES.use_on_creature
        ),
        attack_opponent=ready & unguarded,
        attack_creature=ready[:, :, None] & exposed[:, None, :],
    )


def legal_action_mask(position: Position) -> Bool[Array, "145"]:
    return by_number(legal_actions(position))


def must_pass(position: Position) -> Bool[Array, ""]:
    _, *others = legal_actions(position)
    if applies("separate_leaves"):
        return ~jnp.stack([legal.any() for legal in others]).any()
    return ~jnp.concatenate([legal.ravel() for legal in others]).any()
