"""A game from one turn of the referee's text."""

import functools
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.keys import require_one_key
from jaxlocm.arrays.ops import entry, select
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.env.builders import default_builder
from jaxlocm.env.edited import battle_at
from jaxlocm.env.environment import Env
from jaxlocm.env.state import Building, State, in_mid_battle
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import deal
from jaxlocm.game.rules import DECK_SIZE, HAND_SIZE, Kind
from jaxlocm.game.state import Battle, Position
from jaxlocm.protocol.messages import IN_HAND, Turn, read_turns
from jaxlocm.protocol.numbering import guess_turn_number
from jaxlocm.protocol.translate import columns, position_of
from jaxlocm.system.arguments import require_type, whole_number
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_text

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
        JaxlocmError: for anything but one well-formed battle turn of that version.
    """
    require_type("env", env, Env, "an environment of LOCM, from jaxlocm.make")
    given = _only_turn(text)
    if given.rules.version != env.rules.version:
        raise JaxlocmError(f"this turn is of LOCM {given.rules.version}, not {env.rules.version}")
    _check_cards(given)
    number = guess_turn_number(given) if turn is None else whole_number("turn", turn, least=0)
    if number > LAST_TURN:
        raise JaxlocmError(f"turn must be at most {LAST_TURN}, not {number}")
    parts = given.me, given.enemy, given.enemy_hand_size, columns(given.slots()), number
    parts = jax.tree.map(lambda part: np.asarray(part, np.int32), parts)
    return _game_at(env, jax.random.key(0) if key is None else key, parts, _unused_ids(given))


def _only_turn(text: str | list[str] | Path) -> Turn:
    require_type("text", text, str | list | Path, "the referee's text, its lines or a Path")
    if isinstance(text, list):
        text = "\n".join(map(str, text))
    lines = read_text(text) if isinstance(text, Path) else text
    if len(lines.split()) == 1:
        raise JaxlocmError(f"{lines[:60]!r} is no turn; to read a file, give a pathlib.Path")
    turns = list(read_turns(line.partition("#")[0] for line in lines.splitlines()))
    if len(turns) != 1:
        raise JaxlocmError(f"the text must hold one turn, not {len(turns)}")
    if turns[0].is_deck_building:
        raise JaxlocmError("a turn without mana is one of deck building, not of a battle")
    return turns[0]


def _check_cards(turn: Turn) -> None:
    uses = Counter(card.instance for card in turn.cards)
    for card in turn.cards:
        if uses[card.instance] > 1 or not 0 <= card.instance <= LAST_INSTANCE:
            raise JaxlocmError(
                f"each card needs an instance id of its own, from 0 to {LAST_INSTANCE}, "
                f"and {card.instance} is not one"
            )
        if card.location != IN_HAND and card.kind != Kind.CREATURE:
            raise JaxlocmError(f"card {card.instance} is an item, and cannot be on the board")


def _unused_ids(turn: Turn) -> Int[np.ndarray, "seat=2 30"]:
    """For the hidden cards, so that commands can name them once they are drawn."""
    taken = {card.instance + step for card in turn.cards for step in (-1, 0, 1)}
    free = [each for each in range(0, LAST_INSTANCE, 2) if each not in taken]
    return np.array(free[: 2 * DECK_SIZE], np.int32).reshape(2, DECK_SIZE)


@functools.partial(jax.jit, static_argnums=0)
def _game_at(env: Env, key: PRNGKeyArray, parts: tuple, instances: Array) -> State:
    require_one_key("read_position", key)
    position: Position = position_of(*parts)
    position = position._replace(enemy=position.enemy.replace(mana=1))
    deal_key, builder_key = split(key)
    dealt, builder = deal(env.rules, deal_key), env.builder or default_builder(env.rules)
    picks = jax.vmap(builder, (0, None))(split(builder_key), dealt.pool)
    battle = Battle(
        position,
        Card.empty(HAND_SIZE),
        dealt.pool[picks].replace(instance=instances),
        dealt.draw_order,
    )
    state = in_mid_battle(_fitted(battle_at(battle, position)))
    # The pool stays empty, since the cards of the text were not picked from it.
    building = Building(Card.empty(env.rules.pool_size), picks) if env.builder is None else None
    return jax.tree.map(_in_32_bits, state._replace(building=building))


def _fitted(battle: Battle) -> Battle:
    """The player has drawn its hand from its deck, and the opponent has played no invented card."""
    me, enemy, hand, *_ = battle.position
    is_own = (jnp.arange(2) == battle.position.seat)[:, None]
    drawn_as = jnp.argsort(battle.draw_order)
    slot = drawn_as - (DECK_SIZE - me.deck_size - me.hand_size)
    decks = select(is_own & (slot >= 0) & (slot < me.hand_size), entry(hand, slot), battle.decks)
    is_unplayed = drawn_as >= DECK_SIZE - enemy.deck_size - enemy.hand_size
    return battle._replace(decks=decks.only(is_own | is_unplayed))


def _in_32_bits(leaf: Array) -> Array:
    return leaf.astype(jnp.int32) if leaf.dtype == jnp.int64 else leaf
