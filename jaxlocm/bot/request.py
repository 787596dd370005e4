"""A battle turn as the fixed-size arrays that the compiled program takes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt32

from jaxlocm.bot.tracker import Tracker
from jaxlocm.env.plays import MOST_PLAYS
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.protocol.messages import CardLine, Turn, padded

Numbers = Any  # NumPy arrays here, and JAX's inside the program


class Request(NamedTuple):
    key: UInt32[Numbers, "2"]
    players: Int[Numbers, "2 fields"]
    enemy_hand_size: Int[Numbers, ""]
    turn_number: Int[Numbers, ""]
    slots: Int[Numbers, "20 fields"]  # the hand, then the board
    deck: Int[Numbers, "30 fields"]
    undrawn: Bool[Numbers, "30"]
    played: Int[Numbers, "30 fields"]  # by the opponent
    pool: Int[Numbers, "pool fields"]
    plays: Int[Numbers, "60 fields"]  # of both players, in order
    turns_of_plays: Int[Numbers, "60"]


def card_table(cards: list[CardLine], size: int) -> Int[np.ndarray, "size fields"]:
    return np.array(padded(cards, size), np.int32)


def battle_request(key: np.ndarray, turn: Turn, tracker: Tracker) -> tuple[Request, dict[int, int]]:
    """Also gives the referee's instance id for each label that the engine will use.

    A card's label is twice its slot, which fits whatever the referee's numbers are and leaves the
    next label free for its copy.
    """
    slots, plays = turn.slots(), tracker.plays[:MOST_PLAYS]
    request = Request(
        key,
        np.array([turn.me, turn.enemy], np.int32),
        np.array(turn.enemy_hand_size, np.int32),
        np.array(tracker.turn_number, np.int32),
        np.array([card._replace(instance=2 * at) for at, card in enumerate(slots)], np.int32),
        card_table(tracker.deck, DECK_SIZE),
        np.array(tracker.undrawn + [False] * (DECK_SIZE - len(tracker.undrawn))),
        card_table(tracker.played[:DECK_SIZE], DECK_SIZE),
        card_table(tracker.pool, turn.rules.pool_size),
        card_table([card for card, _ in plays], MOST_PLAYS),
        np.array([number for _, number in plays] + [0] * (MOST_PLAYS - len(plays)), np.int32),
    )
    return request, {2 * at: card.instance for at, card in enumerate(slots)}
