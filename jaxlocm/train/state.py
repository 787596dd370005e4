"""What one update hands to the next."""

from typing import Any, NamedTuple

import optax
from jax import Array
from jaxtyping import Int, UInt32

from jaxlocm.env.state import State
from jaxlocm.nets.network import Params
from jaxlocm.train.league import League
from jaxlocm.train.reserve import Build, Notes

DIVIDED_FIELDS = ("states", "builds", "notes", "replay")  # by game, over the devices


class TrainState(NamedTuple):
    """Everything that the next update depends on."""

    params: Params
    optimizer_state: optax.OptState
    key: UInt32[Array, "2"]  # never changes: each update derives its own from `updates`
    updates: Int[Array, ""]
    games: Int[Array, ""]
    states: State  # the games in play
    builds: Build | None
    notes: Notes = Notes()
    league: League | None = None
    replay: Any = None  # this and the next are DQN's
    target_params: Params = None
