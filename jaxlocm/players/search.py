"""A beam search over the turn, led by a policy and judged by a value."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import concatenate
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.observation import Observation, as_sent
from jaxlocm.game.actions import PASS, legal_action_mask
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Position
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.lines import Actions, Lines
from jaxlocm.players.planning import planning_player
from jaxlocm.players.player import Player, bound, wants_history

# The best of many noisy values flatters itself, so a line also pays for being unlikely.
TRUST_IN_POLICY = 0.003
DECIDED = 1e3  # the score of a win, beyond any estimate


class PolicyValue(NamedTuple):
    logits: Float[Array, "145"]  # which actions to try first
    value: Float[Array, ""]  # of ending the turn here; a win is about 1


PolicyValueFn = Callable[[PRNGKeyArray, Observation], PolicyValue]


def searching_player(rules: Rules, policy_value_fn: Partial, width: int) -> Player:
    """Takes a win if it finds one, and else the best line of a beam of `width`."""
    player = planning_player(bound(_best_turn, (rules, width), policy_value_fn), width)
    return player.with_clues() if wants_history(policy_value_fn) else player


def _best_turn(
    rules: Rules, width: int, policy_value_fn: PolicyValueFn, key: Array, observation: Observation
) -> Actions:
    def best_line() -> Actions:
        return best_turns(rules, policy_value_fn, key, observation, width).actions[0]

    wins, actions = find_lethal(rules, observation.position)
    return jax.lax.cond(wins, lambda: actions, best_line)


def best_turns(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    observation: Observation,
    width: int,
    count: int = 1,
) -> Lines:
    """The `count` best ways to end the turn. Each depth keeps the `width` likeliest positions."""

    def evaluate(position: Position) -> tuple[Array, Array]:
        seen = looking_at(observation, position)
        logits, value = policy_value_fn(key, seen)
        logits = jnp.where(seen.legal_action_mask, logits.astype(jnp.float32), -jnp.inf)
        return jax.nn.log_softmax(logits), value

    def deepen(loop: tuple[Array, Lines, Lines]) -> tuple[Array, Lines, Lines]:
        depth, lines, afterstates = loop
        log_probs, values = column_major(jax.vmap(evaluate))(lines.position)
        estimates = values + TRUST_IN_POLICY * (lines.score + log_probs[:, PASS])
        results = jnp.where(lines.is_won, DECIDED, -DECIDED)
        ended = lines.scored(jnp.where(lines.position.is_over, results, estimates))
        afterstates = concatenate(afterstates, ended).best(count)
        longer = lines.extended(rules, depth, log_probs, 2 * width)
        return depth + 1, longer.merged().best(width), afterstates

    no_afterstates = Lines.starting_at(observation.position, count).scored(jnp.array(-jnp.inf))
    start = jnp.int32(0), Lines.starting_at(observation.position, width), no_afterstates
    start = varying_with((policy_value_fn, key, observation), start)
    return jax.lax.while_loop(lambda loop: loop[1].is_used.any(), deepen, start)[2]


def looking_at(observation: Observation, position: Position) -> Observation:
    """What the player would see later in the same turn."""
    return observation._replace(
        position=as_sent(position), legal_action_mask=legal_action_mask(position)
    )
