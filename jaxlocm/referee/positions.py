"""Positions and actions as users write them: in the referee's text, and in words."""

import functools
import re
import reprlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.env.belief import battle_at, is_traced, require_possible
from jaxlocm.env.board import creature_face, face_of
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, State, in_mid_battle, typed_as
from jaxlocm.env.observation import Observation, has_ended, require_one_observation
from jaxlocm.game.arrays import entry, select
from jaxlocm.game.battle import OPPONENT, PASS, Battle, Position, every_move, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Building
from jaxlocm.game.rules import DECK_SIZE, HAND_SIZE, HEALTH_PER_DRAW, OFFER_SIZE, Kind
from jaxlocm.referee import messages
from jaxlocm.referee.messages import IN_HAND, PASS_COMMAND, Command, PlayerLine, Turn
from jaxlocm.referee.table import columns, position_of
from jaxlocm.system.errors import JaxlocmError, require_type, whole_number
from jaxlocm.system.files import read_text
from jaxlocm.xla.guards import usual_settings

LAST_INSTANCE = Card.bits["instance"].highest - 1  # its copy takes the next
LAST_TURN = 1000


@usual_settings()
def read_position(
    env: Env,
    text: str | list[str] | Path,
    key: PRNGKeyArray | None = None,
    *,
    turn: int | None = None,
) -> State:
    """A game at the start of a battle turn, from what the referee sends a bot then.

    Its legal actions are computed. The text does not give the decks or the opponent's hand, so they
    come from a new deal of `env`, and the opponent is taken to have left some mana unspent.

    Args:
        env: an environment of the text's version of LOCM.
        text: the text, its lines, or the `Path` of a file. `#` starts a comment.
        key: draws the hidden cards. By default they are always the same.
        turn: counts both players' turns from 0, so the second player has the odd ones. By default
            it is guessed from the mana and the instance ids.

    Raises:
        JaxlocmError: for anything but one battle turn of that version, or for an impossible one.
    """
    require_type("env", env, Env, "an environment of LOCM, from jaxlocm.make")
    env.rules.require_official_sizes("the referee's text")
    given = _only_turn(text)
    if given.rules.version != env.rules.version:
        raise JaxlocmError(f"this turn is of LOCM {given.rules.version}, not {env.rules.version}")
    _check_cards(given, are_official=not (env.rules.card_set or env.rules.given_decks))
    _check_player(given.me, len(given.at(IN_HAND)))
    _check_player(given.enemy, given.enemy_hand_size)
    number = (
        messages.guess_turn_number(given) if turn is None else whole_number("turn", turn, least=0)
    )
    if number > LAST_TURN:
        raise JaxlocmError(f"turn must be at most {LAST_TURN}, not {number}")
    parts = given.me, given.enemy, given.enemy_hand_size, columns(given.slots()), number
    parts = jax.tree.map(lambda part: np.asarray(part, np.int32), parts)
    key = jax.random.key(0) if key is None else key
    state = _game_at(env, key, parts, _unused_ids(given))
    require_possible(state.battle.position, env.card_limits)
    return state


def _only_turn(text: str | list[str] | Path) -> Turn:
    require_type("text", text, str | list | Path, "the referee's text, its lines or a Path")
    if isinstance(text, list):
        text = "\n".join(map(str, text))
    lines = read_text(text) if isinstance(text, Path) else text
    turns = list(messages.read_turns(line.partition("#")[0] for line in lines.splitlines()))
    if len(turns) != 1:
        raise JaxlocmError(f"the text must hold one turn, not {len(turns)}")
    if turns[0].is_deck_building:
        raise JaxlocmError("a turn without mana is one of deck building, not of a battle")
    return turns[0]


def _check_cards(turn: Turn, are_official: bool) -> None:
    uses = Counter(card.instance for card in turn.cards)
    for card in turn.cards:
        if uses[card.instance] > 1 or not 0 <= card.instance <= LAST_INSTANCE:
            raise JaxlocmError(
                f"each card needs an instance id of its own, from 0 to {LAST_INSTANCE}, "
                f"and {card.instance} is not one"
            )
        if card.location != IN_HAND and card.kind != Kind.CREATURE:
            raise JaxlocmError(f"card {card.instance} is an item, and cannot be on the board")
        if card.location == IN_HAND and card.lane != -1:
            raise JaxlocmError(f"card {card.instance} is in the hand, so its lane must be -1")
        if are_official and card.kind != Kind.CREATURE and card.enemy_health > 0:
            raise JaxlocmError(
                f"card {card.instance} would heal the opponent, as no official item does: write "
                f"the damage as {-card.enemy_health}, or make the environment with your own cards"
            )


def _check_player(player: PlayerLine, hand_size: int) -> None:
    if player.deck_size + hand_size > DECK_SIZE:
        raise JaxlocmError(f"a player's deck and hand hold at most {DECK_SIZE} cards together")
    if player.rune % HEALTH_PER_DRAW or player.rune >= max(player.health, 1):
        raise JaxlocmError(
            f"a rune is 0 or a multiple of {HEALTH_PER_DRAW} below its player's health, "
            f"so {player.rune} is none at {player.health}"
        )


def _unused_ids(turn: Turn) -> Int[np.ndarray, "seat=2 30"]:
    """For the hidden cards, so that commands can name them once they are drawn."""
    taken = {card.instance + step for card in turn.cards for step in (-1, 0, 1)}
    free = [each for each in range(0, LAST_INSTANCE, 2) if each not in taken]
    return np.array(free[: 2 * DECK_SIZE], np.int32).reshape(2, DECK_SIZE)


@functools.partial(jax.jit, static_argnums=0)
def _game_at(env: Env, key: PRNGKeyArray, parts: tuple, instances: Array) -> State:
    position = position_of(*parts)
    position = position._replace(enemy=position.enemy.replace(mana=1))
    dealt = Env(env.rules, env.builder or default_builder(env.rules)).init(key)
    decks = dealt.battle.decks.replace(instance=instances)
    battle = Battle(position, Card.empty(HAND_SIZE), decks, dealt.battle.draw_order)
    state = typed_as(dealt, in_mid_battle(_fitted(battle_at(battle, position)), env.num_actions))
    # The cards of the text were not picked from any pool.
    built = Building.of(env.rules, Card.empty(env.rules.pool_size), picks=0)
    return state if env.builder else state._replace(building=built)


def _fitted(battle: Battle) -> Battle:
    """The player has drawn its hand from its deck, and the opponent has played no invented card."""
    me, enemy, hand, *_ = battle.position
    is_own = (jnp.arange(2) == battle.position.seat)[:, None]
    drawn_as = jnp.argsort(battle.draw_order)
    slot = drawn_as - (DECK_SIZE - me.deck_size - me.hand_size)
    decks = select(is_own & (slot >= 0) & (slot < me.hand_size), entry(hand, slot), battle.decks)
    is_unplayed = drawn_as >= DECK_SIZE - enemy.deck_size - enemy.hand_size
    return battle._replace(decks=decks.only(is_own | is_unplayed))


# Actions in words.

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
    table = _table_of(game)
    number = np.asarray(action)
    count = table.position.layout.num_actions if table.offer is None else table.offer.shape[0]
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
    require_type("words", words, str, "text")
    wanted = _bare(words).strip("; ")
    if ";" in wanted:
        raise JaxlocmError("give one action at a time, since each changes the next one's number")
    # Free text may follow a command.
    command = " ".join(wanted.split()[: 1 if wanted.startswith("pass ") else 3]).upper()
    legal = {_bare(_words(table, action)): action for action in table.legal}
    commands = {_command(table, action): action for action in table.legal}
    if (action := legal.get(wanted, commands.get(command))) is not None:
        return action
    hint = f"the legal ones are: {'; '.join(legal)}" if legal else "the game is over"
    raise JaxlocmError(f"{reprlib.repr(words)} is not a legal action; {hint}")


def _table_of(game: Any) -> _Table:
    if is_traced(game):
        raise JaxlocmError("words are made outside jit, vmap and scan")
    if not isinstance(game, State):
        require_one_observation(game)
    position = game.battle.position if isinstance(game, State) else game.position
    mask = game.legal_action_mask
    if np.ndim(mask) != 1 or mask.size < position.layout.num_actions:
        raise JaxlocmError("words are for one game of LOCM, not for a batch or another game")
    if isinstance(game, State):
        is_over, building = game.terminated, game.building
        offer = building.offer(game.current_player) if building and building.is_under_way else None
    else:
        is_over, offer = has_ended(game), game.offer
    if offer is None or not offer.present.any():  # the position may have been edited
        offer, mask = None, _legal_action_mask(position)
    legal = [] if is_over else np.flatnonzero(mask).tolist()
    return _Table(jax.device_get(position), jax.device_get(offer), legal)


def _words(table: _Table, action: int) -> str:
    if table.offer is not None:
        return f"pick {action} [{face_of(table.offer[action])}]"
    if action == PASS:
        return "pass"
    layout = table.position.layout
    move = every_move(layout)[action]
    board = table.position.board.reshape(-1)

    def on_board(slot: int) -> str:
        if slot == OPPONENT:
            return "the opponent"
        lane, place = divmod(slot % layout.slots, layout.lane_size)
        face = creature_face(board[slot]) or "empty"
        return f"{'own' if slot < layout.slots else 'enemy'} {place} [{face}] in lane {lane}"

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
    move = every_move(table.position.layout)[action]
    hand, board = table.position.hand, table.position.board.reshape(-1)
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
