"""The whole game, for two agents, as a PettingZoo AEC environment."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlocm.adapters import OBSERVATION_BOUND, key_from, share_the_card
from jaxlocm.env.environment import Env, State, seen_from
from jaxlocm.env.names import make
from jaxlocm.env.observation import flat_size
from jaxlocm.game.rules import Sizes, rules_named
from jaxlocm.system.errors import JaxlocmError, needs_extra, whole_number
from jaxlocm.xla.guards import compiled_run

with needs_extra("pettingzoo"):
    from gymnasium.spaces import Box, Dict, Space
    from pettingzoo import AECEnv
    from pettingzoo.utils import wrappers

    from jaxlocm.adapters.rendering import METADATA, Actions, checked_mode, rendered

share_the_card()  # on import, which a worker that unpickles an environment does too

OF_THE_GAME = {"cards", "generator", "pools", *Sizes._fields}
OPTIONS = {"rules", "decks", "mean_deck_card", "render_mode", *OF_THE_GAME}


def env(**options: Any) -> AECEnv:
    """A `LocmEnv` in the wrappers that check the calls to PettingZoo's own games."""
    return wrappers.OrderEnforcingWrapper(wrappers.AssertOutOfBoundsWrapper(LocmEnv(**options)))


class LocmEnv(AECEnv):
    """Without `decks` the agents build their own first, and observations end with the offer.

    As in PettingZoo's classic games, an illegal action pays its agent -1 and the other agent 0.
    The other options are `cards`, `generator`, `pools` and the sizes, as in `jaxlocm.make`.
    """

    metadata = METADATA | {"name": "locm_v1", "is_parallelizable": False}

    def __init__(
        self,
        rules: str = "1.5",
        decks: str | Path | None = None,
        mean_deck_card: bool = False,
        render_mode: str | None = None,
        **game: Any,
    ) -> None:
        super().__init__()
        if unknown := game.keys() - OF_THE_GAME:
            raise JaxlocmError(f"unknown option {min(unknown)!r}")
        self._env = make(f"locm-{rules_named(rules).version}", decks, **game)
        num_actions = self._env.num_actions
        self._chance = np.random.default_rng()
        self._mean_deck_card = mean_deck_card
        self.agents: list[str] = []
        self.render_mode = checked_mode(render_mode)
        self.possible_agents = ["player_0", "player_1"]
        shape = (flat_size(self._env.rules, mean_deck_card, with_offer=decks is None),)
        self.observation_spaces = {
            agent: Dict(
                observation=Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, shape, np.float32),
                action_mask=Box(0, 1, (num_actions,), np.int8),
            )
            for agent in self.possible_agents
        }
        self.action_spaces = {agent: Actions(num_actions) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space:
        return self.action_spaces[agent]

    @compiled_run()
    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        # PettingZoo's own test gives an option that means nothing, so only ours are refused.
        if fixed := OPTIONS & set(options or ()):
            raise JaxlocmError(f"reset cannot change {min(fixed)}; make another environment")
        if seed is not None:
            self._chance = np.random.default_rng(whole_number("seed", seed))
        self.agents = list(self.possible_agents)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self._show(self._env.init(key_from(self._chance)))

    @compiled_run()
    def step(self, action: Any) -> None:
        if not self.agents:
            raise JaxlocmError("no game is under way; call reset()")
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
        rewards = np.minimum(state.rewards, 0) if state.illegal_action else state.rewards
        self.rewards = dict(zip(self.agents, rewards.tolist(), strict=True))
        self.terminations = dict.fromkeys(self.agents, bool(state.terminated))
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {
            agent: {"illegal_action": bool(state.illegal_action)} for agent in self.agents
        }
        if self.render_mode == "human":
            self.render()


raw_env = LocmEnv


@functools.partial(jax.jit, static_argnums=(0, 1))
def _vector_of(env: Env, mean_deck_card: bool, state: State, seat: Array) -> Array:
    return env.observe_flat(seen_from(state, seat), mean_deck_card=mean_deck_card)
