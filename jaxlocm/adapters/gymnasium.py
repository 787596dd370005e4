"""Gymnasium environments of the battle. Importing this registers `jaxlocm/Battle-v0`."""

from typing import Any

import jax
import numpy as np

from jaxlocm.adapters import OBSERVATION_BOUND
from jaxlocm.adapters.duel import Duel, glimpse, new_duels, restart_duels, step_duels
from jaxlocm.catalog.environments import make
from jaxlocm.catalog.players import load_player, rules_for
from jaxlocm.env.builders import default_builder_name
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.game.rules import rules_named
from jaxlocm.players.player import Player
from jaxlocm.system.errors import JaxlocmError, needs_extra, unknown_name

with needs_extra("gymnasium"):
    import gymnasium
    from gymnasium.spaces import Box, Discrete
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space

CHANCE_SECOND = {"first": 0.0, "second": 1.0, "random": 0.5}


class _Duels:
    """A batch of games against one opponent, kept between calls."""

    def __init__(
        self,
        count: int,
        opponent: str | Player = "greedy",
        rules: str | None = None,
        decks: str | None = None,
        seat: str = "random",
        mean_deck_card: bool = False,
    ) -> None:
        if seat not in CHANCE_SECOND:
            raise unknown_name("seat", seat, CHANCE_SECOND)
        version = rules_for([] if isinstance(opponent, Player) else [str(opponent)], rules).version
        self.env = make(f"locm-{version}", decks or default_builder_name(rules_named(version)))
        player = opponent if isinstance(opponent, Player) else load_player(opponent, version)
        self._opponent = jax.device_put(player.with_decks(self.env.builder if decks else None))
        self._count, self._chance_second, self._mean_deck_card = (
            count,
            CHANCE_SECOND[seat],
            mean_deck_card,
        )
        self._games: Duel | None = None
        state = jax.eval_shape(self.env.init, jax.random.key(0))
        vector = jax.eval_shape(
            lambda state: self.env.observe_flat(state, mean_deck_card=mean_deck_card), state
        )
        self.space = Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, vector.shape, np.float32)

    def dealt(self, chance: np.random.Generator) -> Duel:
        key = chance.integers(2**32, size=2, dtype=np.uint32)
        return new_duels(self.env, self._count, self._opponent, key, self._chance_second)

    def stepped(self, actions: Any) -> Duel:
        actions = np.asarray(actions)
        if actions.size != self._count or not np.issubdtype(actions.dtype, np.integer):
            raise JaxlocmError(f"expected {self._count} integer action(s), got {actions!r}")
        if self._games is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        in_32_bits = actions.astype(np.int64).clip(-1, NUM_ACTIONS).astype(np.int32).ravel()
        return step_duels(self.env, self._opponent, self._games, in_32_bits)

    def show(self, games: Duel) -> Any:
        """The games' `Glimpse`, as NumPy arrays."""
        self._games = games
        self.seen: Any = jax.tree.map(np.array, glimpse(self.env, self._mean_deck_card, games))
        return self.seen


class BattleEnv(gymnasium.Env):
    """One battle against any player. An illegal action loses it: use `action_masks()`.

    The options are `opponent`, `rules`, `decks`, `seat` and `mean_deck_card`.
    """

    def __init__(self, render_mode: None = None, **options: Any) -> None:
        self._duels = _Duels(1, **options)
        self.observation_space, self.action_space = self._duels.space, Discrete(NUM_ACTIONS)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._duels.show(self._duels.dealt(self.np_random)).observation[0], self._info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        seen = self._duels.show(self._duels.stepped(action))
        return (
            seen.observation[0],
            float(seen.reward[0]),
            bool(seen.terminated[0]),
            False,
            self._info(),
        )

    def action_masks(self) -> np.ndarray:
        return self._duels.seen.action_mask[0].copy()

    def _info(self) -> dict[str, Any]:
        return {
            "action_mask": self.action_masks(),
            "illegal_action": bool(self._duels.seen.illegal_action[0]),
        }


class BattleVectorEnv(VectorEnv):
    """Many battles in one compiled step. A game that ends is replaced on the following step."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, num_envs: int, render_mode: None = None, **options: Any) -> None:
        if num_envs < 1:
            raise JaxlocmError(f"num_envs must be at least 1, not {num_envs}")
        self.num_envs, self._duels = num_envs, _Duels(num_envs, **options)
        self.single_observation_space = self._duels.space
        self.single_action_space = Discrete(NUM_ACTIONS)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._reserve, self._taken = self._duels.dealt(self.np_random), 0
        return self._duels.show(self._duels.dealt(self.np_random)).observation, self._info()

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        games, ended = self._duels.stepped(actions), self._duels.seen.terminated
        if ended.any():
            if self._taken + ended.sum() > self.num_envs:
                self._reserve, self._taken = self._duels.dealt(self.np_random), 0
            games = restart_duels(games, ended, self._reserve, self._taken + ended.cumsum() - 1)
            self._taken += int(ended.sum())
        seen = self._duels.show(games)
        return (
            seen.observation,
            seen.reward,
            seen.terminated.copy(),
            np.zeros_like(ended),
            self._info(),
        )

    def action_masks(self) -> np.ndarray:
        return self._duels.seen.action_mask.copy()

    def _info(self) -> dict[str, Any]:
        info = {
            "action_mask": self.action_masks(),
            "illegal_action": self._duels.seen.illegal_action,
        }
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}


gymnasium.register(
    "jaxlocm/Battle-v0", f"{__name__}:BattleEnv", vector_entry_point=f"{__name__}:BattleVectorEnv"
)
