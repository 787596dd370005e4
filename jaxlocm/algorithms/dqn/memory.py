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


class ObservationWithTurns(NamedTuple):
    """Stands in for an `Observation`."""

    position: Position
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]
    undrawn: Bool[Array, "30"]
    offer: Shaped[Card, " offer"] | None
    recent_turns: Float[Array, "turns features"]


class RecentTurns(NamedTuple):
    starts: Float[Array, "turns features"]  # of the player's last turns, this one last
    turn: Int[Array, ""]

    @staticmethod
    def empty(turns: int) -> "RecentTurns":
        return RecentTurns._make([np.zeros((turns, TURN_FEATURES), np.float32), np.int32(-1)])

    def noting(self, position: Position) -> "RecentTurns":
        starts = jnp.vstack([self.starts[1:], turn_features(position)])
        return select(position.turn == self.turn, self, RecentTurns(starts, position.turn))

    def added_to(self, observation: Observation) -> Any:
        return ObservationWithTurns(
            **without_history(observation)._asdict(), recent_turns=self.starts
        )


def remembering(player: Player, turns: int) -> Player:
    """The same player, shown its last `turns` turns with each observation."""
    if not turns:
        return player
    memory = RecentTurns.empty(turns), player.memory
    return player._replace(act=Partial(_remembering, player.act), memory=memory)


def _remembering(
    act: Act, key: PRNGKeyArray, observation: Observation, memory: tuple[RecentTurns, Memory]
) -> tuple[Array, Memory]:
    turns = memory[0].noting(observation.position)
    action, own_memory = act(key, turns.added_to(observation), memory[1])
    return action, (turns, own_memory)
