"""The whole game, for two agents, as a PettingZoo AEC environment."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlocm.adapters import OBSERVATION_BOUND, share_the_card
from jaxlocm.adapters.rendering import FRAMES_PER_SECOND, RENDER_MODES, checked_mode, rendered
from jaxlocm.env.environment import Env
from jaxlocm.env.names import make
from jaxlocm.env.observation import flat_size
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.battle import NUM_ACTIONS
from jaxlocm.game.rules import rules_named
from jaxlocm.system.errors import needs_extra, whole_number
from jaxlocm.xla.guards import compiled_run

with needs_extra("pettingzoo"):
    from gymnasium.spaces import Box, Dict, Space
    from pettingzoo import AECEnv

    from jaxlocm.adapters.rendering import Actions

share_the_card()  # on import, which a worker that unpickles an environment does too


class LocmEnv(AECEnv):
    """Without `decks` the agents build their own first, and observations end with the offer."""

    metadata: dict[str, Any] = {  # noqa: RUF012
        "name": "locm_v0",
        "render_modes": RENDER_MODES,
        "render_fps": FRAMES_PER_SECOND,
        "is_parallelizable": False,
    }

    def __init__(
        self,
        rules: str = "1.5",
        decks: str | Path | None = None,
        mean_deck_card: bool = False,
        render_mode: str | None = None,
    ) -> None:
        super().__init__()
        self._env = make(f"locm-{rules_named(rules).version}", decks)
        self._chance, self._mean_deck_card = np.random.default_rng(), mean_deck_card
        self.render_mode = checked_mode(render_mode)
        self.possible_agents = ["player_0", "player_1"]
        shape = (flat_size(self._env.rules, mean_deck_card, with_offer=decks is None),)
        self.observation_spaces = {
            agent: Dict(
                observation=Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, shape, np.float32),
                action_mask=Box(0, 1, (NUM_ACTIONS,), np.int8),
            )
            for agent in self.possible_agents
        }
        self.action_spaces = {agent: Actions(NUM_ACTIONS) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    @compiled_run()
    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if seed is not None:
            self._chance = np.random.default_rng(whole_number("seed", seed))
        self.agents = list(self.possible_agents)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self._show(self._env.init(self._chance.integers(2**32, size=2, dtype=np.uint32)))

    @compiled_run()
    def step(self, action: Any) -> None:
        if self.terminations[self.agent_selection] or self.truncations[self.agent_selection]:
            self._was_dead_step(action)
            return
        self._cumulative_rewards[self.agent_selection] = 0.0
        self._show(self._env.step(self._state, action))
        self._accumulate_rewards()

    @compiled_run()
    def observe(self, agent: str) -> dict[str, np.ndarray]:
        seat = self.possible_agents.index(agent)
        may_move = seat == self._state.current_player.item() and not self._state.terminated
        mask = np.asarray(self._state.legal_action_mask) & may_move
        return {
            "observation": np.array(_vector_of(self._env, self._mean_deck_card, self._state, seat)),
            "action_mask": mask.astype(np.int8),
        }

    def action_masks(self) -> np.ndarray:
        """Of the agent to move, as booleans, for sb3-contrib's `MaskablePPO`."""
        return self.observe(self.agent_selection)["action_mask"].astype(bool)

    @compiled_run()
    def render(self) -> Any:
        """The game as the agent to move sees it."""
        return rendered(self._state, int(self._state.current_player), self.render_mode)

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
        if self.render_mode == "human":
            self.render()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _vector_of(env: Env, mean_deck_card: bool, state: State, seat: Array) -> Array:
    return env.observe_flat(seen_from(state, seat), mean_deck_card=mean_deck_card)
