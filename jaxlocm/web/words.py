"""Cards and moves as the pages name them."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxlocm.game.actions import MOVES, OPPONENT, PASS, SLOTS
from jaxlocm.game.cards import Card
from jaxlocm.game.draft import fixed_names
from jaxlocm.game.rules import KIND_NAMES, LANE_SIZE, Rules
from jaxlocm.game.state import Position
from jaxlocm.view.scene import Names


class Gesture(NamedTuple):
    """A move, and the handles in the drawing that a player clicks to make it."""

    action: int
    words: str
    source: str | None = None
    target: str | None = None


def names_of(rules: Rules, cards: Iterable[Card]) -> Names:
    """The cards of 1.5 have no names, only their places in the pool."""
    if rules.draft:
        return dict(enumerate(fixed_names(), start=1))
    return {int(card.id): f"{KIND_NAMES[card.kind].title()} #{card.id}" for card in cards}


def gesture(position: Position, action: int, names: Names, near_seat: int) -> Gesture:
    """Of a legal action, in a position on the host."""
    if action == PASS:
        return Gesture(action, "end the turn")
    move, board = MOVES[action], position.board.reshape(-1)
    sides = ("near", "far") if position.seat == near_seat else ("far", "near")

    def at(slot: int) -> tuple[str, str]:
        if slot == OPPONENT:
            return "the opponent", sides[1]
        lane, place = divmod(slot % SLOTS, LANE_SIZE)
        return names[int(board[slot].id)], f"{sides[slot // SLOTS]}-{lane}-{place}"

    whom, target = (
        at(int(move.target)) if not move.is_summon else ("", f"{sides[0]}-lane-{move.lane}")
    )
    if move.is_attack:
        who, source = at(int(move.attacker))
        return Gesture(action, f"attack {whom} with {who}", source, target)
    card = names[int(position.hand[move.card].id)]
    words = f"summon {card} in lane {move.lane}" if move.is_summon else f"use {card} on {whom}"
    return Gesture(action, words, f"{sides[0]}-hand-{move.card}", target)
