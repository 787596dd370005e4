"""Between the protocol's numbers and the engine's arrays."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxlocm.arrays.ops import entry
from jaxlocm.game.actions import OPPONENT, PASS, decode
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import HAND_SIZE, LANE_SIZE, LANES, MAX_MANA, OWN
from jaxlocm.game.state import Hero, Position
from jaxlocm.protocol.answers import VERBS
from jaxlocm.protocol.messages import IN_HAND, CardLine, PlayerLine

CARD_FIELDS = [name for name in CardLine._fields if name in Card.bits]
CREATURE_FIELDS = [name for name in CardLine._fields if name in Creature.bits]


def cards_of(lines: CardLine, present: Bool[Array, " cards"] | bool = True) -> Card:
    """From a card line whose fields are arrays. Those that are not `present` are empty."""
    lines = lines._replace(instance=lines.instance * (lines.instance != -1))  # as in a pool
    return Card.of(
        present=present, **{name: getattr(lines, name) * present for name in CARD_FIELDS}
    )


def columns(lines: Sequence[CardLine]) -> CardLine:
    return CardLine(*np.array(lines, np.int32).T)


def lines_of(cards: Card) -> list[CardLine]:
    """The cards as a pool or an offer shows them."""
    rows = zip(*(np.asarray(getattr(cards, name)).tolist() for name in CARD_FIELDS), strict=True)
    place = {"instance": -1, "location": IN_HAND, "lane": -1}
    return [CardLine(**dict(zip(CARD_FIELDS, row, strict=True)) | place) for row in rows]


def command_of(position: Position, action: Int[Array, ""]) -> Int[Array, "3"]:
    """An action as a command: the number of its verb, its source and its target."""
    move, on_board = decode(action), position.board.instance.ravel()
    verb = jnp.select(
        [action == PASS, move.is_summon, move.is_attack],
        [VERBS.index("PASS"), VERBS.index("SUMMON"), VERBS.index("ATTACK")],
        VERBS.index("USE"),
    )
    source = jnp.where(
        move.is_attack, on_board[move.attacker], entry(position.hand, move.card).instance
    )
    target = jnp.where(move.target == OPPONENT, OPPONENT, on_board[move.target])
    command = jnp.stack([verb, source, jnp.where(move.is_summon, move.lane, target)])
    return jnp.where(action == PASS, 0, command)


def position_of(
    me: PlayerLine, enemy: PlayerLine, enemy_hand_size: Array, slots: CardLine, turn: Array
) -> Position:
    """The position as a turn starts.

    `slots` has arrays of the hand's 8 slots and then the board's 12, with id -1 where one is empty.
    """
    filled, in_hand = jnp.asarray(slots.id) >= 0, np.arange(np.size(slots.id)) < HAND_SIZE
    hand, on_board = cards_of(slots, filled & in_hand)[:HAND_SIZE], filled & ~in_hand
    creatures = {name: getattr(slots, name) * on_board for name in CREATURE_FIELDS}
    board = Creature.of(present=on_board, **creatures)[HAND_SIZE:].reshape(2, LANES, LANE_SIZE)
    board = board.replace(ready=board.present & (jnp.arange(2) == OWN)[:, None, None])

    def hero(line: PlayerLine, turns_started: Array, **fields: Array | int) -> Hero:
        has_bonus = line.max_mana > jnp.minimum(turns_started, MAX_MANA)
        return Hero.of(**line._asdict() | fields, has_bonus=has_bonus)

    return Position(
        me=hero(me, turn // 2 + 1, mana=me.max_mana, draws=1, hand_size=hand.present.sum()),
        enemy=hero(enemy, (turn + 1) // 2, hand_size=enemy_hand_size),
        hand=hand,
        board=board,
        turn=turn,
    )
