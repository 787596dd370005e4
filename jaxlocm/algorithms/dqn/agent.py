"""How the weights of a Q-learner play."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxlocm.agent.agent import Agent
from jaxlocm.algorithms.dqn.memory import remembering
from jaxlocm.algorithms.dqn.q_values import QFunction, Rewards
from jaxlocm.players.player import Player
from jaxlocm.system.errors import JaxlocmError


class QAgent(Agent):
    def player(self, **options: Any) -> Player:
        player = remembering(super().player(**options), self.config.memory_turns)
        return player.made_for(self.config.rules)

    def _bound(self, method: Any) -> Partial:
        config = self.config
        rewards = Rewards(np.float32(config.resource_weight), np.float32(config.turn_penalty))
        return Partial(method, QFunction.of(config, self._playing), self.params, rewards)

    def _likeliest(self) -> Player:
        return QFunction.of(self.config, self._playing).player(self._bound(QFunction.choose))

    def _policy_value_fn(self, ends_turn: bool) -> Partial:
        return self._bound(QFunction.of_ending_here if ends_turn else QFunction.of_playing_on)

    def _critic(self) -> Partial:
        raise JaxlocmError(f"+reply needs a PPO agent, not {self.config.algorithm}; try +search")
