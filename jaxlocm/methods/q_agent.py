"""How an agent plays by Q-values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.agent import Agent
from jaxlocm.config.schema import Config
from jaxlocm.env.observation import Observation, without_history
from jaxlocm.game.arrays import first_best, select
from jaxlocm.game.battle import PASS, Position
from jaxlocm.game.rules import Sizes
from jaxlocm.methods.memory import TURN_FEATURES, turn_features
from jaxlocm.nets.network import Network, Params
from jaxlocm.player import Act, Memory, Player
from jaxlocm.search import beam
from jaxlocm.search.beam import Actions, Lines, PolicyValue, resource_policy_value
from jaxlocm.system.errors import JaxlocmError


class RecentTurns(NamedTuple):
    starts: Float[Array, "turns features"]  # of the player's last turns, this one last
    turn: Int[Array, ""]

    @staticmethod
    def empty(turns: int) -> "RecentTurns":
        return RecentTurns._make([np.zeros((turns, TURN_FEATURES), np.float32), np.int32(-1)])

    def noting(self, position: Position) -> "RecentTurns":
        starts = jnp.vstack([self.starts[1:], turn_features(position)])
        return select(position.turn == self.turn, self, RecentTurns(starts, position.turn))

    def added_to(self, observation: Observation) -> Observation:
        return without_history(observation)._replace(recent_turns=self.starts)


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


TEMPERATURE = 0.02  # turns Q-values into a policy that can lead a search


class Rewards(NamedTuple):
    """A turn earns the weighted lead at its end and at the next one's start, less a penalty."""

    resource_weight: ArrayLike
    turn_penalty: ArrayLike

    def for_ending(self, position: Position) -> Float[Array, ""]:
        return self.for_starting(position) - self.turn_penalty

    def for_starting(self, position: Position) -> Float[Array, ""]:
        return beam.resources(position) * self.resource_weight


class Decision(NamedTuple):
    observation: Observation
    afterstates: Lines | None  # the options are these afterstates, or without them the actions

    @property
    def allowed(self) -> Bool[Array, "*decisions options"]:
        observation, afterstates = self
        return observation.legal_action_mask if afterstates is None else afterstates.is_used

    def actions_for(self, option: Int[Array, ""]) -> Actions | Array:
        return option if self.afterstates is None else self.afterstates.actions[option]

    def narrowed_to(self, option: Int[Array, ""]) -> tuple["Decision", Int[Array, ""]]:
        """Without the other afterstates, which each cost a network pass; and the new option."""
        if self.afterstates is None:
            return self, option
        only = jax.tree.map(lambda leaf: leaf[option][None], self.afterstates)
        return self._replace(afterstates=only), jnp.zeros_like(option)


@jax.tree_util.register_static
@dataclass(frozen=True)
class QFunction:
    network: Network
    turn_options: int  # 0 if it chooses single actions
    decomposes: bool  # the known part of the reward is added, and the network learns the rest

    @staticmethod
    def of(config: Config, network: Network) -> "QFunction":
        turn_options = config.turn_options if config.algorithm == "turn-dqn" else 0
        return QFunction(network, turn_options, config.decompose_reward)

    def resized(self, sizes: Sizes) -> "QFunction":
        return QFunction(self.network.resized(sizes), self.turn_options, self.decomposes)

    def decision(self, key: PRNGKeyArray, observation: Observation) -> Decision:
        if not (count := self.turn_options):
            return Decision(observation, None)
        rules = self.network.rules
        best = beam.best_turns(rules, resource_policy_value, key, observation, count, count)
        return Decision(observation, best)

    def values(
        self, params: Params, rewards: Rewards, decision: Decision
    ) -> Float[Array, " options"]:
        observation, afterstates = decision
        if afterstates is None:
            return self._of_actions(params, rewards, observation)
        seen = jax.vmap(beam.looking_at, (None, 0))(observation, afterstates.position)
        values = jax.vmap(self._of_ending, (None, None, 0))(params, rewards, seen)
        return jnp.where(afterstates.position.is_over, jnp.where(afterstates.is_won, 1, -1), values)

    def _of_actions(self, params: Params, rewards: Rewards, observation: Observation) -> Array:
        """A dueling network: the value head, and the action head's departures from its mean."""
        output, legal = self.network.forward(params, observation), observation.legal_action_mask
        logits = jnp.where(legal, output.logits, 0)
        known = self._known(rewards, observation) * (np.arange(legal.size) == PASS)
        return known + output.value + logits - logits.sum() / jnp.maximum(legal.sum(), 1)

    def _of_ending(self, params: Params, rewards: Rewards, observation: Observation) -> Array:
        return self._known(rewards, observation) + self.network.forward(params, observation).value

    def _known(self, rewards: Rewards, observation: Observation) -> Array:
        return self.decomposes * rewards.for_ending(observation.position)

    def player(self, choose: Partial) -> Player:
        player = Player.from_policy(choose)  # with turn options, it answers with a whole turn
        return beam.planning_player(player.act, self.turn_options) if self.turn_options else player

    def of_playing_on(
        self, params: Params, rewards: Rewards, key: PRNGKeyArray, observation: Observation
    ) -> PolicyValue:
        decision = self.decision(key, observation)
        values = jnp.where(decision.allowed, self.values(params, rewards, decision), -jnp.inf)
        by_action = values
        if (lines := decision.afterstates) is not None:  # an action is worth its best afterstate
            by_action = jnp.full(observation.legal_action_mask.shape, -jnp.inf)
            by_action = by_action.at[lines.actions[:, 0]].max(values)
        return PolicyValue(by_action / TEMPERATURE, values.max())

    def choose(
        self, params: Params, rewards: Rewards, key: PRNGKeyArray, observation: Observation
    ) -> Actions | Array:
        decision = self.decision(key, observation)
        best = first_best(self.values(params, rewards, decision), decision.allowed)
        return decision.actions_for(best)

    def of_ending_here(
        self, params: Params, rewards: Rewards, key: PRNGKeyArray, observation: Observation
    ) -> PolicyValue:
        if self.turn_options:
            value = self._of_ending(params, rewards, observation)
            return resource_policy_value(key, observation)._replace(value=value)
        values = self._of_actions(params, rewards, observation)
        return PolicyValue(values / TEMPERATURE, values[PASS])


class QAgent(Agent):
    def player(self, **options: Any) -> Player:
        player = remembering(super().player(**options), self.config.memory_turns)
        return player.made_for(self.config.rules)

    def _bound(self, method: Any) -> Partial:
        config = self.config
        if None in (config.resource_weight, config.turn_penalty):
            raise JaxlocmError("this agent's rewards were being swept; make it outside the vmap")
        rewards = Rewards(np.float32(config.resource_weight), np.float32(config.turn_penalty))
        return Partial(method, QFunction.of(config, self.network), self.params, rewards)

    def _likeliest(self) -> Player:
        return QFunction.of(self.config, self.network).player(self._bound(QFunction.choose))

    def _policy_value_fn(self, ends_turn: bool) -> Partial:
        return self._bound(QFunction.of_ending_here if ends_turn else QFunction.of_playing_on)

    def _critic(self) -> Partial:
        raise JaxlocmError(f"+reply needs a PPO agent, not {self.config.algorithm}; try +search")
