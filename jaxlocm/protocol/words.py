"""Action numbers in words, and back."""

import re
import reprlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlocm.arrays.switches import usual_settings
from jaxlocm.env.observation import Observation, require_one_observation
from jaxlocm.env.state import State
from jaxlocm.game.actions import MOVES, NUM_ACTIONS, OPPONENT, PASS, SLOTS, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import on_offer
from jaxlocm.game.rules import LANE_SIZE, OFFER_SIZE, VERSIONS
from jaxlocm.game.state import Position
from jaxlocm.protocol.answers import PASS_COMMAND, Command
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.view.scene import creature_face, face_of

MOST_LISTED = 20  # of the legal actions, in an error
_legal_action_mask = jax.jit(legal_action_mask)


class _Table(NamedTuple):
    """One game on the host."""

    position: Position
    offer: Card | None  # only while decks are built
    legal: list[int]


@usual_settings()
def action_to_words(game: State | Observation, action: Any, *, referee: bool = False) -> str:
    """An action in words, such as "summon hand 2 [(3) Creature 4/2 charge] in lane 0".

    Args:
        game: a state or an observation, from before the action. It cannot be traced.
        action: its number. It need not be legal.
        referee: gives the referee's command instead, such as "SUMMON 14 0". That needs instance
            ids, which only the states from `read_position` have.

    Raises:
        JaxlocmError: for a number that is no action, or a command that the game cannot name.
    """
    table, number = _table_of(game), np.asarray(action)
    count = NUM_ACTIONS if table.offer is None else table.offer.shape[0]
    if number.ndim or number.dtype.kind not in "iu" or not 0 <= number < count:
        raise JaxlocmError(f"an action is a number from 0 to {count - 1}, not {action!r}")
    if not referee:
        return _words(table, int(number))
    if (command := _command(table, int(number))) is None:
        raise JaxlocmError(
            f"the referee has no command for {_words(table, int(number))!r}: its cards need "
            "instance ids of their own, as in a state from read_position"
        )
    return command


@usual_settings()
def action_from_words(game: State | Observation, words: str) -> int:
    """The number of a legal action, from either of the forms that `action_to_words` gives.

    Case does not matter, and the cards in brackets may be left out: "summon hand 2 in lane 0".

    Raises:
        JaxlocmError: unless the words name one legal action. The message lists those.
    """
    table = _table_of(game)
    if not isinstance(words, str):
        raise JaxlocmError(f"words must be text, not {reprlib.repr(words)}")
    if len([part for part in _bare(words).split(";") if part.strip()]) > 1:
        raise JaxlocmError("give one action at a time, since each changes the next one's number")
    wanted = _bare(words).strip("; ")
    # Free text may follow a command.
    command = " ".join(wanted.split()[: 1 if wanted.startswith("pass ") else 3]).upper()
    legal = {_bare(_words(table, action)): action for action in table.legal}
    commands = {_command(table, action): action for action in table.legal}
    if (action := legal.get(wanted, commands.get(command))) is not None:
        return action
    listed = "; ".join(list(legal)[:MOST_LISTED]) + "; ..." * (len(legal) > MOST_LISTED)
    hint = f"the legal ones are: {listed}" if legal else "the game is over"
    if None in commands and re.match(r"[A-Z]+ \d+ -?\d", command):
        hint = f"only a state from read_position has the referee's instance ids, and {hint}"
    raise JaxlocmError(f"{reprlib.repr(words)} is not a legal action; {hint}")


def _table_of(game: Any) -> _Table:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(game)):
        raise JaxlocmError("words are made outside jit, vmap and scan")
    if not isinstance(game, State):
        require_one_observation(game)
    if np.shape(mask := game.legal_action_mask) != (NUM_ACTIONS,):
        raise JaxlocmError("words are for one game of LOCM, not for a batch or another game")
    position, offer = jax.device_get(_seen(game))
    is_over = np.all(mask)
    if offer is None or not offer.present.any():  # the position may have been edited
        offer, mask = None, _legal_action_mask(position)
    return _Table(position, offer, [] if is_over else np.flatnonzero(mask).tolist())


def _seen(game: State | Observation) -> tuple[Position, Card | None]:
    if not isinstance(game, State):
        return game.position, game.offer
    if game.building is None or not game.building.is_under_way:
        return game.battle.position, None
    pool, picks = game.building
    (rules,) = (each for each in VERSIONS.values() if (each.pool_size,) == pool.shape)
    return game.battle.position, on_offer(rules, pool, picks[game.current_player])


def _words(table: _Table, action: int) -> str:
    if table.offer is not None:
        return f"pick {action} [{face_of(table.offer[action])}]"
    if action == PASS:
        return "pass"
    move, board = MOVES[action], table.position.board.reshape(-1)

    def on_board(slot: int) -> str:
        if slot == OPPONENT:
            return "the opponent"
        lane, place = divmod(slot % SLOTS, LANE_SIZE)
        face = creature_face(board[slot]) or "empty"
        return f"{'own' if slot < SLOTS else 'enemy'} {place} [{face}] in lane {lane}"

    if move.is_attack:
        return f"attack {on_board(int(move.target))} with {on_board(int(move.attacker))}"
    card = table.position.hand[move.card]
    played = f"hand {move.card} [{face_of(card) if card.present else 'empty'}]"
    if move.is_summon:
        return f"summon {played} in lane {move.lane}"
    return f"use {played} on {on_board(int(move.target))}"


def _command(table: _Table, action: int) -> str | None:
    """None if it would not say which cards are meant."""
    if table.offer is not None:
        return f"{'PICK' if table.offer.shape == (OFFER_SIZE,) else 'CHOOSE'} {action}"
    if action == PASS:
        return str(PASS_COMMAND)
    move, hand, board = MOVES[action], table.position.hand, table.position.board.reshape(-1)
    cards = [board[move.attacker] if move.is_attack else hand[move.card]]
    if not move.is_summon and move.target != OPPONENT:
        cards.append(board[move.target])
    in_use = [*hand.instance[hand.present], *board.instance[board.present]]
    if not all(card.present and in_use.count(card.instance) == 1 for card in cards):
        return None
    verb = "SUMMON" if move.is_summon else "ATTACK" if move.is_attack else "USE"
    numbers = [*(card.instance for card in cards), move.lane if move.is_summon else OPPONENT]
    return str(Command(verb, *map(int, numbers[:2])))


def _bare(words: str) -> str:
    return " ".join(re.sub(r"\[[^][]*]", " ", words).lower().split())
