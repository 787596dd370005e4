"""A player's memory of its earlier turns, for a network that reads one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.ops import select
from jaxlocm.env.history import without_history
from jaxlocm.env.observation import Observation
from jaxlocm.game.cards import Card
from jaxlocm.game.state import Position
from jaxlocm.nets.turn_memory import TURN_FEATURES, turn_features
from jaxlocm.players.player import Act, Memory, Player


class ObservationWithHistory(NamedTuple):
    """Stands in for an `Observation`."""

    position: Position
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]
    undrawn: Bool[Array, "30"]
    offer: Shaped[Card, " offer"] | None
    history: Float[Array, "turns features"]


class History(NamedTuple):
    starts: Float[Array, "turns features"]  # of the player's last turns, this one last
    turn: Int[Array, ""]

    @staticmethod
    def empty(turns: int) -> "History":
        return History._make([np.zeros((turns, TURN_FEATURES), np.float32), np.int32(-1)])

    def noting(self, position: Position) -> "History":
        starts = jnp.vstack([self.starts[1:], turn_features(position)])
        return select(position.turn == self.turn, self, History(starts, position.turn))

    def added_to(self, observation: Observation) -> Any:
        return ObservationWithHistory(*without_history(observation), self.starts)


def remembering(player: Player, turns: int) -> Player:
    """The same player, shown its last `turns` turns with each observation."""
    if not turns:
        return player
    memory = History.empty(turns), player.memory
    return player._replace(act=Partial(_with_history, player.act), memory=memory)


def _with_history(
    act: Act, key: PRNGKeyArray, observation: Observation, memory: tuple[History, Memory]
) -> tuple[Array, Memory]:
    history = memory[0].noting(observation.position)
    action, own_memory = act(key, history.added_to(observation), memory[1])
    return action, (history, own_memory)
