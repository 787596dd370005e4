"""The small card game of Nishimura, Mori and Okada: one lane of units, and nothing else.

It borrows LOCM's cards and combat. An `area` of 1 here means that a card brings a 1/1 with it.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.card_files.cards import Deck, read_deck
from jaxlocm.env.environment import (
    Environment,
    State,
    at_first_move,
    check_action,
    compiled_method,
    settled,
)
from jaxlocm.env.observation import Observation, observe_battle, over_batch
from jaxlocm.game import play as combat
from jaxlocm.game.arrays import entry, first, select, without
from jaxlocm.game.battle import Battle, Hero, Position
from jaxlocm.game.cards import Card, Creature, as_cards, creature_from
from jaxlocm.game.decks import shuffled
from jaxlocm.game.rules import DECK_SIZE, ENEMY, OWN, CardLimits, GivenCard, Keyword, is_deck_file
from jaxlocm.system.errors import as_known, as_path, unknown_name
from jaxlocm.xla.guards import require_one_key, varying_with

MAX_HEALTH: Final = 20
MAX_MANA: Final = 5
HAND_SIZE: Final = 9
BOARD_SIZE: Final = 5
OPENING_HAND: Final = 5
CARD_LIMITS: Final = CardLimits(("creature",), MAX_MANA, keywords="C", highest_area=1)

TARGETS: Final = 1 + BOARD_SIZE  # the opponent, and then its units
FIRST_PLAY: Final = 1  # after the pass
FIRST_ATTACK: Final = FIRST_PLAY + HAND_SIZE
NUM_ACTIONS: Final = FIRST_ATTACK + BOARD_SIZE * TARGETS

DECKS = Path(__file__).with_name("mini_decks")
DECK_NAMES: Final = ("paper", "aggro", "control")
PLACE = np.arange(BOARD_SIZE)
TOKEN = Creature.of(present=True, attack=1, defense=1)


def deck_named(name: str) -> Deck:
    name = as_known(name, DECK_NAMES)
    if name not in DECK_NAMES and not is_deck_file(name):
        raise unknown_name("deck", name, [*DECK_NAMES, "FILE.csv"])
    return read_deck(DECKS / f"{name}.csv" if name in DECK_NAMES else as_path(name), CARD_LIMITS)


def start_battle(key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> Battle:
    """The first player, who attacks first, gains no card and no mana in its first turn."""
    order = shuffled(key, decks)

    def sit_down(seat: int) -> tuple[Hero, Card]:
        size = decks.present[seat].sum()
        hero = Hero.of(health=MAX_HEALTH, mana=1, max_mana=1, deck_size=size)
        return _draw(hero, Card.empty(HAND_SIZE), decks[seat], order[seat], OPENING_HAND)

    (me, hand), (enemy, enemy_hand) = sit_down(0), sit_down(1)
    position = Position(me, enemy, hand, Creature.empty(2, 1, BOARD_SIZE), jnp.int32(0))
    return jax.tree.map(jnp.asarray, Battle(position, enemy_hand, decks, order))


def by_number(
    end_turn: Array | int, play: Array, attack_opponent: Array, attack_unit: Array
) -> Shaped[Array, "40"]:
    """From something for the pass, each card, each attacker, and each attacker and defender."""
    attacks = jnp.column_stack([attack_opponent, attack_unit])
    return jnp.concatenate([jnp.reshape(end_turn, 1), play, attacks.ravel()])


def legal_action_mask(position: Position) -> Bool[Array, "40"]:
    hand, ready = position.hand, position.board[OWN, 0].ready
    affordable = hand.present & (hand.cost <= position.me.mana)
    return by_number(True, affordable, ready, ready[:, None] & position.board[ENEMY, 0].present)


def act(battle: Battle, action: Int[Array, ""]) -> Battle:
    """The battle after a legal action."""
    attacker, target = divmod(action - FIRST_ATTACK, TARGETS)
    attacked = battle._replace(position=_attack(battle.position, attacker, target))
    within_turn = select(action < FIRST_ATTACK, _play(battle, action - FIRST_PLAY), attacked)
    return select(action < FIRST_PLAY, _end_turn(battle), within_turn)


def _play(battle: Battle, place: Array) -> Battle:
    """A unit that finds the board full is destroyed, and its effects happen all the same."""
    me, enemy, hand, board, turn = battle.position
    card = entry(hand, place)
    seat = battle.position.seat
    past_last = PLACE - board[OWN].present.sum()
    own = select(past_last == 0, creature_from(card), board[OWN])
    own = select((past_last == 1) & (card.area > 0), TOKEN, own)
    me = me.replace(
        health=jnp.minimum(me.health + card.own_health, MAX_HEALTH),
        mana=me.mana - card.cost,
        hand_size=me.hand_size - 1,
    )
    me, hand = _draw(
        me, without(hand, place), battle.decks[seat], battle.draw_order[seat], card.draw
    )
    enemy = enemy.replace(health=jnp.minimum(enemy.health + card.enemy_health, MAX_HEALTH))
    board = select(np.arange(2)[:, None, None] == OWN, own, board)
    return battle._replace(position=Position(me, enemy, hand, board, turn))


def _attack(position: Position, attacker: Array, target: Array) -> Position:
    board = position.board
    at_opponent = target == 0
    striker = entry(board[OWN, 0], attacker)
    fight = combat.fight(striker, entry(board[ENEMY, 0], target - 1))
    is_own = np.arange(2)[:, None, None] == OWN
    striker_after = select(at_opponent, combat.exhausted(striker), fight.attacker)
    board = select(is_own & (attacker == PLACE), striker_after, board)
    board = select(~is_own & (target - 1 == PLACE), fight.defender, board)
    enemy = position.enemy.replace(health=position.enemy.health - at_opponent * striker.attack)
    return position._replace(enemy=enemy, board=without(board, first(~board.present)))


def _end_turn(battle: Battle) -> Battle:
    before = battle.position
    seat = 1 - before.seat
    mana = jnp.minimum(before.enemy.max_mana + 1, MAX_MANA)
    me = before.enemy.replace(mana=mana, max_mana=mana)
    me, hand = _draw(me, battle.enemy_hand, battle.decks[seat], battle.draw_order[seat], 1)
    board = before.board[::-1]
    board = board.replace(
        ready=board.present & (np.arange(2)[:, None, None] == OWN), has_attacked=False
    )
    position = Position(me, before.me, hand, board, before.turn + 1)
    return battle._replace(position=position, enemy_hand=before.hand)


def _draw(
    hero: Hero, hand: Card, deck: Card, order: Array, count: Array | int
) -> tuple[Hero, Card]:
    """A card drawn into a full hand is destroyed, and a draw from an empty deck loses."""
    slot = np.arange(HAND_SIZE)
    drawn = jnp.minimum(count, hero.deck_size)
    held = jnp.minimum(hero.hand_size + drawn, HAND_SIZE)
    cards = entry(deck, entry(order, DECK_SIZE - hero.deck_size + slot - hero.hand_size))
    health = jnp.where(drawn < count, 0, hero.health)
    after = hero.replace(health=health, hand_size=held, deck_size=hero.deck_size - drawn)
    return after, select((slot >= hero.hand_size) & (slot < held), cards, hand)


@dataclass(frozen=True)
class MiniEnv(Environment):
    deck: tuple[GivenCard, ...]  # that `init` gives to both players

    @property
    def num_actions(self) -> int:
        return NUM_ACTIONS

    @property
    def card_limits(self) -> CardLimits:
        return CARD_LIMITS

    @compiled_method
    def init(self, key: PRNGKeyArray) -> State:
        require_one_key("init", key)
        return self._start(key, as_cards([self.deck] * 2))

    @compiled_method
    def _start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        battle = start_battle(key, decks)
        state = at_first_move(battle, legal_action_mask(battle.position))
        return varying_with((key, decks), state)

    @compiled_method
    def _step(self, state: State, action: Int[Array, ""]) -> State:
        action = action.astype(jnp.int32)
        proceeds, forfeits = check_action(state, action)
        battle = select(proceeds, act(state.battle, action), state.battle)
        return settled(state, at_first_move(battle, legal_action_mask(battle.position)), forfeits)

    @compiled_method
    def observe(self, state: State) -> Observation:
        self.require_one_game(state)
        return observe_battle(state.battle, state.legal_action_mask)

    @compiled_method
    def observe_flat(self, state: State) -> Float[Array, "67"]:
        return flat_observation(self.observe(state))

    @compiled_method
    def flatten(self, observation: Observation) -> Float[Array, "*batch 67"]:
        return over_batch(flat_observation, observation)


def flat_observation(observation: Observation) -> Float[Array, "67"]:
    """The paper's vector, with each number divided by the greatest that the paper gives it."""
    me, enemy, hand, board, _ = observation.position
    own, theirs = board[OWN, 0], board[ENEMY, 0]
    has = hand.area, hand.own_health, hand.enemy_health, hand.draw, hand.has(Keyword.CHARGE)
    effect = jnp.select([each != 0 for each in has], list(range(1, len(has) + 1)))
    small = (
        jnp.stack([me.mana, enemy.max_mana]),
        *(hand.defense, hand.attack, hand.cost, effect),
        *(own.defense, own.attack, theirs.defense, theirs.attack),
    )
    parts = (
        jnp.stack([me.health, enemy.health]) / MAX_HEALTH,
        jnp.concatenate(small) / 5,
        own.ready,
        jnp.stack([me.deck_size, enemy.deck_size]) / DECK_SIZE,
    )
    return jnp.concatenate(parts, dtype=jnp.float32)
