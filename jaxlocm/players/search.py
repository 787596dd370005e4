"""A beam search over the turn, led by a policy and judged by a value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import concatenate, take
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.observation import Observation, as_sent
from jaxlocm.env.plays import Plays, plays_of
from jaxlocm.game.actions import PASS, legal_action_mask
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Position
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.lines import Actions, Lines
from jaxlocm.players.planning import planning_player
from jaxlocm.players.player import Player, bound, shown_as_much_as

# The best of many noisy values flatters itself, so a line also pays for being unlikely.
TRUST_IN_POLICY = 0.003
DECIDED = 1e3  # the score of a win, beyond any estimate


class PolicyValue(NamedTuple):
    logits: Float[Array, "145"]  # which actions to try first
    value: Float[Array, ""]  # of ending the turn here; a win is about 1
    carry: Any = ()  # a recurrent network's next


PolicyValueFn = Callable[..., PolicyValue]
"""A function of a key, an observation and, only if it is recurrent, a carry."""


def if_any(carry: Any) -> tuple:
    """The last arguments of a policy-value function or a critic."""
    return (carry,) if jax.tree.leaves(carry) else ()


def searching_player(rules: Rules, policy_value_fn: Partial, width: int, carry: Any = ()) -> Player:
    """Takes a win if it finds one, and else the best line of a beam of `width`."""
    planner = bound(_best_turn, (rules, width), policy_value_fn)
    return shown_as_much_as(policy_value_fn, planning_player(planner, width, carry))


def _best_turn(
    rules: Rules,
    width: int,
    policy_value_fn: PolicyValueFn,
    key: Array,
    observation: Observation,
    carry: Any,
) -> tuple[Actions, Any]:
    def best_line() -> tuple[Actions, Any]:
        lines = best_turns(rules, policy_value_fn, key, observation, width, carry=carry)
        return take((lines.actions, lines.carry), 0)

    wins, actions = find_lethal(rules, observation.position)
    return jax.lax.cond(wins, lambda: (actions, carry), best_line)


def best_turns(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    observation: Observation,
    width: int,
    count: int = 1,
    carry: Any = (),
) -> Lines:
    """The `count` best ways to end the turn. Each depth keeps the `width` likeliest positions.

    Each comes with the carry that a player would have after playing it move by move.
    """

    def evaluate(position: Position, plays: Plays | None, carry: Any) -> tuple[Array, Array, Any]:
        seen: Any = looking_at(observation, position)
        seen = seen._replace(plays=plays) if plays else seen
        logits, value, carry = policy_value_fn(key, seen, *if_any(carry))
        logits = jnp.where(seen.legal_action_mask, logits.astype(jnp.float32), -jnp.inf)
        return jax.nn.log_softmax(logits), value, carry

    def deepen(loop: tuple[Array, Lines, Lines]) -> tuple[Array, Lines, Lines]:
        depth, lines, afterstates = loop
        known = lines.position, lines.plays, lines.carry
        log_probs, values, carries = column_major(jax.vmap(evaluate))(*known)
        lines = lines._replace(carry=carries)
        estimates = values + TRUST_IN_POLICY * (lines.score + log_probs[:, PASS])
        results = jnp.where(lines.is_won, DECIDED, -DECIDED)
        ended = lines.scored(jnp.where(lines.position.is_over, results, estimates))
        afterstates = concatenate(afterstates, ended).best(count)
        longer = lines.extended(rules, depth, log_probs, 2 * width)
        return depth + 1, longer.merged().best(width), afterstates

    def root(count: int) -> Lines:
        return Lines.starting_at(observation.position, count, plays_of(observation), carry)

    start = jnp.int32(0), root(width), root(count).scored(jnp.array(-jnp.inf))
    start = varying_with((policy_value_fn, key, observation, carry), start)
    return jax.lax.while_loop(lambda loop: loop[1].is_used.any(), deepen, start)[2]


def looking_at(observation: Observation, position: Position) -> Observation:
    """What the player would see later in the same turn."""
    return observation._replace(
        position=as_sent(position), legal_action_mask=legal_action_mask(position)
    )
