"""Playing whole turns ahead in a batch of battles, with one policy in both seats."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import first_best, select
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.observation import Observation, observe_battle
from jaxlocm.env.plays import with_play
from jaxlocm.game.actions import PASS, legal_action_mask
from jaxlocm.game.decks import Pool
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Battle
from jaxlocm.game.turns import end_turn
from jaxlocm.players.player import shown_to
from jaxlocm.players.search import PolicyValueFn, if_any

Critic = Callable[..., Float[Array, ""]]
"""A privileged critic: the value for the player to move, given the other hand and any carry."""


def values_ahead(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    critic: Critic,
    key: PRNGKeyArray,
    battles: Battle,
    turns: int,
    pool: Pool | None = None,
    carries: tuple[Any, Any] = ((), ()),
) -> Float[Array, "turns battles"]:
    """For the player who now ends its turn in each battle: the value after each later turn.

    `carries` are that player's and its opponent's, with a row for each battle.
    """
    seats = battles.position.seat

    def value(battle: Battle, seat: Array, carry: Any) -> Array:
        result = jnp.where(battle.position.winner == seat, 1.0, -1.0)
        estimate = critic(_seen_by(critic, battle, pool), battle.enemy_hand, *if_any(carry))
        estimate = jnp.where(battle.position.seat == seat, estimate, -estimate)
        return jnp.where(battle.position.is_over, result, estimate)

    def take_turn(loop: tuple, _: None) -> tuple[tuple, Array]:
        battles, (waiting, moving) = loop
        battles, moved = played_turn(rules, policy_value_fn, key, battles, moving, pool)
        battles = passed_turn(rules, battles)
        return (battles, (moved, waiting)), _for_each(value)(battles, seats, waiting)

    start = varying_with((policy_value_fn, battles), (passed_turn(rules, battles), carries))
    return jax.lax.scan(take_turn, start, length=turns)[1]


def passed_turn(rules: Rules, battles: Battle) -> Battle:
    return jax.vmap(lambda one: select(one.position.is_over, one, end_turn(rules, one)))(battles)


def played_turn(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    battles: Battle,
    carries: Any,
    pool: Pool | None,
) -> tuple[Battle, Any]:
    """The battles and the movers' carries when the policy is about to pass."""

    def act(battle: Battle, carry: Any, goes_on: Array) -> tuple[dict[str, Any], Any, Array]:
        seen = _seen_by(policy_value_fn, battle, pool)
        logits, _, next_carry = policy_value_fn(key, seen, *if_any(carry))
        action = first_best(logits)
        acts = goes_on & (action != PASS) & ~battle.position.is_over
        after = with_play(battle, action)._replace(position=play(rules, battle.position, action))
        return _changing(select(acts, after, battle)), select(goes_on, next_carry, carry), acts

    changed, carries, _ = jax.lax.while_loop(
        lambda loop: loop[2].any(),
        lambda loop: _for_each(act)(battles._replace(**loop[0]), *loop[1:]),
        (_changing(battles), carries, ~battles.position.is_over),
    )
    return battles._replace(**changed), carries


def _changing(battle: Battle) -> dict[str, Any]:
    """Within a turn. The loop need not copy the rest."""
    return {name: part for name, part in battle._asdict().items() if name in ("position", "plays")}


def _for_each(function: Callable) -> Callable:
    return lambda *batches: materialize(column_major(jax.vmap(function))(*batches))


def _seen_by(function: Callable, battle: Battle, pool: Pool | None) -> Observation:
    observation = observe_battle(battle, legal_action_mask(battle.position))
    return shown_to(function, observation, battle, pool)
