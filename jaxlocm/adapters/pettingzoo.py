"""The whole game, for two agents, as a PettingZoo AEC environment."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlocm.adapters import OBSERVATION_BOUND
from jaxlocm.catalog.environments import make
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.system.errors import needs_extra

with needs_extra("pettingzoo"):
    from gymnasium.spaces import Box, Dict, Discrete, Space
    from pettingzoo import AECEnv


class LocmEnv(AECEnv):
    """Without `decks` the agents build their own first, and observations end with the offer."""

    metadata: dict[str, Any] = {"name": "locm_v0", "render_modes": [], "is_parallelizable": False}  # noqa: RUF012

    def __init__(
        self, rules: str = "1.5", decks: str | None = None, mean_deck_card: bool = False
    ) -> None:
        super().__init__()
        self._env, self._chance = make(f"locm-{rules}", decks), np.random.default_rng()
        self._vector = functools.partial(_vector_of, self._env, mean_deck_card)
        self.possible_agents = ["player_0", "player_1"]
        shape = jax.eval_shape(
            self._vector, jax.eval_shape(self._env.init, jax.random.key(0)), 0
        ).shape
        self.observation_spaces = {
            agent: Dict(
                observation=Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, shape, np.float32),
                action_mask=Box(0, 1, (NUM_ACTIONS,), np.int8),
            )
            for agent in self.possible_agents
        }
        self.action_spaces = {agent: Discrete(NUM_ACTIONS) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if seed is not None:
            self._chance = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self._show(self._env.init(self._chance.integers(2**32, size=2, dtype=np.uint32)))

    def step(self, action: Any) -> None:
        if self.terminations[self.agent_selection]:
            self._was_dead_step(action)
            return
        self._cumulative_rewards[self.agent_selection] = 0.0
        self._show(self._env.step(self._state, action))
        self._accumulate_rewards()

    def observe(self, agent: str) -> dict[str, np.ndarray]:
        seat = self.possible_agents.index(agent)
        may_move = seat == self._state.current_player.item() and not self._state.terminated
        mask = np.asarray(self._state.legal_action_mask) & may_move
        return {
            "observation": np.array(self._vector(self._state, seat)),
            "action_mask": mask.astype(np.int8),
        }

    def render(self) -> None:
        """There are no render modes."""

    def close(self) -> None:
        """There is nothing to release."""

    def _show(self, state: State) -> None:
        self._state = state
        self.agent_selection = self.agents[state.current_player.item()]
        self.rewards = dict(zip(self.agents, state.rewards.tolist(), strict=True))
        self.terminations = dict.fromkeys(self.agents, bool(state.terminated))
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {
            agent: {"illegal_action": bool(state.illegal_action)} for agent in self.agents
        }


@functools.partial(jax.jit, static_argnums=(0, 1))
def _vector_of(env: Env, mean_deck_card: bool, state: State, seat: Array) -> Array:
    return env.observe_flat(seen_from(state, seat), mean_deck_card=mean_deck_card)
