"""A player that decides its whole turn at once, and then plays it out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.tree_util import Partial
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.arrays.hints import applies
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import FIRST_SUMMON, PASS
from jaxlocm.players.lines import NO_ACTIONS, Actions
from jaxlocm.players.player import Player

Planner = Callable[[PRNGKeyArray, Observation], Actions]


class Plan(NamedTuple):
    actions: Actions  # those still to play
    turn: Int[Array, ""]


def planning_player(planner: Partial) -> Player:
    return Player(Partial(_follow, planner), memory=Plan._make([NO_ACTIONS, np.int32(-1)]))


def _follow(
    planner: Planner, key: PRNGKeyArray, observation: Observation, plan: Plan
) -> tuple[Array, Plan]:
    # Few games of a batch start a turn at once. A CPU gains by visiting only those.
    current = sequential_vmap(_current) if applies("sequential") else _current
    actions = current(planner, key, observation, plan)
    return actions[0], Plan(jnp.roll(actions, -1).at[-1].set(PASS), observation.position.turn)


def _current(planner: Planner, key: PRNGKeyArray, observation: Observation, plan: Plan) -> Actions:
    has_choice = observation.legal_action_mask[FIRST_SUMMON:].any()
    return jax.lax.cond(
        has_choice & (observation.position.turn != plan.turn),
        lambda: planner(key, observation),
        lambda: jnp.where(has_choice, plan.actions, PASS),
    )
