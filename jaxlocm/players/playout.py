"""Playing whole turns ahead in a batch of battles, with one policy in both seats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import first_best, select
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.observation import Observation, observe_battle
from jaxlocm.game.actions import PASS, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Battle, Position
from jaxlocm.game.turns import end_turn
from jaxlocm.players.player import shown_to
from jaxlocm.players.search import PolicyValueFn

Critic = Callable[[Observation, Card], Float[Array, ""]]
"""A privileged critic: the value for the player to move, given the other hand."""


def values_ahead(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    critic: Critic,
    key: PRNGKeyArray,
    battles: Battle,
    turns: int,
    pool: Pool | None = None,
) -> Float[Array, "turns battles"]:
    """For the player who now ends its turn in each battle: the value after each later turn."""
    seats = battles.position.seat

    def pass_the_turn(battle: Battle) -> Battle:
        return select(battle.position.is_over, battle, end_turn(rules, battle))

    def value(battle: Battle, seat: Array) -> Array:
        result = jnp.where(battle.position.winner == seat, 1.0, -1.0)
        estimate = critic(_seen_by(critic, battle, pool), battle.enemy_hand)
        estimate = jnp.where(battle.position.seat == seat, estimate, -estimate)
        return jnp.where(battle.position.is_over, result, estimate)

    def act(battle: Battle, goes_on: Array) -> tuple[Position, Bool[Array, ""]]:
        seen = _seen_by(policy_value_fn, battle, pool)
        action = first_best(policy_value_fn(key, seen).logits)
        acts = goes_on & (action != PASS) & ~battle.position.is_over
        return select(acts, play(rules, battle.position, action), battle.position), acts

    def take_turn(battles: Battle, _: None) -> tuple[Battle, Array]:
        positions = jax.lax.while_loop(
            lambda loop: loop[1].any(),
            lambda loop: _for_each(act)(battles._replace(position=loop[0]), loop[1]),
            (battles.position, ~battles.position.is_over),
        )[0]
        battles = jax.vmap(pass_the_turn)(battles._replace(position=positions))
        return battles, _for_each(value)(battles, seats)

    start = varying_with((policy_value_fn, battles), jax.vmap(pass_the_turn)(battles))
    return jax.lax.scan(take_turn, start, length=turns)[1]


def _for_each(function: Callable) -> Callable:
    return lambda *batches: materialize(column_major(jax.vmap(function))(*batches))


def _seen_by(function: Callable, battle: Battle, pool: Pool | None) -> Observation:
    observation = observe_battle(battle, legal_action_mask(battle.position))
    return shown_to(function, observation, battle, pool)
