"""A player that decides its whole turn at once, and then plays it out."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.arrays.chunked_cond import chunked_cond
from jaxlocm.env.observation import Observation, has_choice
from jaxlocm.game.actions import PASS
from jaxlocm.players.lines import NO_ACTIONS, Actions
from jaxlocm.players.player import Memory, Player, bound

Planner = Callable[[PRNGKeyArray, Observation, Memory], tuple[Actions, Memory]]

LINES_AT_ONCE = 16_384  # over all the games that plan together; this bounds a match's memory


class Plan(NamedTuple):
    actions: Actions  # those still to play
    turn: Int[Array, ""]
    memory: Memory  # the planner's, as it will be when the turn ends


def planning_player(planner: Planner, width: int, memory: Memory = ()) -> Player:
    """`width` is the number of lines that `planner` keeps for a game."""
    follow = bound(_follow_plan, (max(LINES_AT_ONCE // width, 1),), planner)
    return Player(follow, memory=Plan._make([NO_ACTIONS, np.int32(-1), memory]))


def _follow_plan(
    games_at_once: int, planner: Planner, key: PRNGKeyArray, observation: Observation, plan: Plan
) -> tuple[Array, Plan]:
    # In a batch, few games are at the start of this player's turn, and only those plan.
    turn, chooses = observation.position.turn, has_choice(observation)
    actions, memory = chunked_cond(
        chooses & (turn != plan.turn),
        lambda planner, *seen: planner(*seen),
        (jnp.where(chooses, plan.actions, PASS), plan.memory),
        planner,
        key,
        observation,
        plan.memory,
        chunk_size=games_at_once,
    )
    return actions[0], Plan(jnp.roll(actions, -1).at[-1].set(PASS), turn, memory)
