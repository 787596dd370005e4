"""The small game as an environment."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxlocm.arrays.keys import require_one_key
from jaxlocm.arrays.ops import select
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.base import Environment, compiled_method, require_two_decks
from jaxlocm.env.observation import Observation, observe_battle, over_batch
from jaxlocm.env.state import State, after_step, at_first_move, check_action
from jaxlocm.game.cards import Card, as_cards
from jaxlocm.game.rules import DECK_SIZE, ENEMY, OWN, GivenCard, Keyword
from jaxlocm.mini import rules as mini


@dataclass(frozen=True)
class MiniEnv(Environment):
    deck: tuple[GivenCard, ...]  # that `init` gives to both players

    num_actions: ClassVar[int] = mini.NUM_ACTIONS

    @compiled_method
    def init(self, key: PRNGKeyArray) -> State:
        require_one_key("init", key)
        return self.start(key, as_cards([self.deck] * 2))

    @compiled_method
    def start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        require_one_key("start", key)
        require_two_decks(decks)
        battle = mini.start_battle(key, decks)
        state = at_first_move(battle, mini.legal_action_mask(battle.position))
        return varying_with((key, decks), state)

    def _advance(self, state: State, action: Array) -> State:
        proceeds, forfeits = check_action(state, action)
        battle = select(proceeds, mini.act(state.battle, action), state.battle)
        position = battle.position
        return after_step(state, position.seat, mini.legal_action_mask(position), forfeits, battle)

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
        jnp.stack([me.health, enemy.health]) / mini.MAX_HEALTH,
        jnp.concatenate(small) / 5,
        own.ready,
        jnp.stack([me.deck_size, enemy.deck_size]) / DECK_SIZE,
    )
    return jnp.concatenate(parts, dtype=jnp.float32)
