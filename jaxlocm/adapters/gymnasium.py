"""Gymnasium environments of the battle. Importing this registers `jaxlocm/Battle-v0`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlocm.adapters import OBSERVATION_BOUND, share_the_card
from jaxlocm.adapters.duel import Duel, DuelBatch, restart_duels
from jaxlocm.adapters.rendering import FRAMES_PER_SECOND, RENDER_MODES, checked_mode
from jaxlocm.game.battle import NUM_ACTIONS
from jaxlocm.system.errors import JaxlocmError, known_name, needs_extra, unknown_name, whole_number
from jaxlocm.xla.guards import compiled_run

with needs_extra("gymnasium"):
    import gymnasium
    from gymnasium.spaces import Box
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space

    from jaxlocm.adapters.rendering import Actions

share_the_card()  # on import, which a worker that unpickles an environment does too

METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": FRAMES_PER_SECOND}
OPTIONS = ("opponent", "rules", "decks", "seat", "mean_deck_card")


def _batch(count: int, options: dict[str, Any]) -> tuple[DuelBatch, Box]:
    if unknown := options.keys() - set(OPTIONS):
        raise unknown_name("option", min(unknown), OPTIONS)
    duels = DuelBatch(count, **options)
    return duels, Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (duels.observation_size,), np.float32)


def _begun(duels: DuelBatch) -> DuelBatch:
    if duels.games is None:
        raise gymnasium.error.ResetNeeded("call reset() first")
    return duels


class BattleEnv(gymnasium.Env):
    """One battle against any player. An illegal action loses it: use `action_masks()`.

    The options are `opponent`, `rules`, `decks`, `seat` and `mean_deck_card`.
    """

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        self._duels, self.observation_space = _batch(1, options)
        self.action_space, self.render_mode = Actions(NUM_ACTIONS), checked_mode(render_mode)

    @compiled_run()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=None if seed is None else whole_number("seed", seed))
        return self._show(self._duels.dealt(self.np_random)).observation[0], self._info()

    @compiled_run()
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        seen = self._show(_begun(self._duels).stepped(action))
        reward, terminated = float(seen.reward[0]), bool(seen.terminated[0])
        return seen.observation[0], reward, terminated, False, self._info()

    def render(self) -> Any:
        return _begun(self._duels).rendered(0, self.render_mode)

    def action_masks(self) -> np.ndarray:
        return _begun(self._duels).seen.action_mask[0].copy()

    def _show(self, games: Duel) -> Any:
        seen = self._duels.show(games)
        if self.render_mode == "human":
            self.render()
        return seen

    def _info(self) -> dict[str, Any]:
        return {
            "action_mask": self.action_masks(),
            "illegal_action": bool(self._duels.seen.illegal_action[0]),
        }


class BattleVectorEnv(VectorEnv):
    """Many battles in one compiled step. By default, one that ends is replaced on the next.

    The options are those of `BattleEnv`.
    """

    metadata: dict[str, Any] = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int,
        render_mode: str | None = None,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, least=1)
        self._duels, self.single_observation_space = _batch(self.num_envs, options)
        self.single_action_space, self.render_mode = Actions(NUM_ACTIONS), checked_mode(render_mode)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = known_name("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.metadata = METADATA | {"autoreset_mode": AutoresetMode(mode)}
        self._most_steps = np.inf
        if max_episode_steps is not None:
            self._most_steps = whole_number("max_episode_steps", max_episode_steps, least=1)
        self._steps = np.zeros(self.num_envs, int)

    @compiled_run()
    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`seed` may have one for each game, and `options["reset_mask"]` picks those to reset."""
        mask = self._checked_mask((options or {}).get("reset_mask"))
        if seeds := self._seeds(seed):
            super().reset(seed=next(iter(each for each in seeds if each is not None), None))
        own = [self.np_random if each is None else np.random.default_rng(each) for each in seeds]
        if len(own) > 1:
            self.np_random.random()  # or the reserve would repeat the first game's deal
        self._reserve, self._taken = self._duels.dealt(self.np_random), 0
        games = self._duels.dealt(*(own if len(own) > 1 else [self.np_random]))
        if not mask.all():
            games = restart_duels(_begun(self._duels).games, mask, games, np.arange(self.num_envs))
        self._steps[mask] = 0
        return self._show(games).observation, self._info()

    @compiled_run()
    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        games, mode = _begun(self._duels).stepped(actions), self.metadata["autoreset_mode"]
        had_ended = self._duels.seen.terminated | (self._steps >= self._most_steps)
        self._steps += 1
        if mode == AutoresetMode.NEXT_STEP:
            games = self._restarted(games, had_ended)
        seen, truncated, info = self._show(games), self._steps >= self._most_steps, self._info()
        observation, ended = seen.observation, seen.terminated | truncated
        if mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, object)
            for number in np.flatnonzero(ended):
                final[number] = observation[number]
            observation = self._show(self._restarted(games, ended)).observation
            last = {"final_obs": final, "final_info": info}
            info = self._info() | last | {f"_{name}": ended.copy() for name in last}
        return observation, seen.reward, seen.terminated.copy(), truncated, info

    def render(self) -> Any:
        duels = _begun(self._duels)
        return tuple(duels.rendered(number, self.render_mode) for number in range(self.num_envs))

    def action_masks(self) -> np.ndarray:
        return _begun(self._duels).seen.action_mask.copy()

    def _restarted(self, games: Duel, ended: np.ndarray) -> Duel:
        if not ended.any():
            return games
        if self._taken + ended.sum() > self.num_envs:
            self._reserve, self._taken = self._duels.dealt(self.np_random), 0
        rows = self._taken + ended.cumsum() - 1
        self._taken, self._steps[ended] = self._taken + int(ended.sum()), 0
        return restart_duels(games, ended, self._reserve, rows)

    def _seeds(self, seed: Any) -> list[int | None]:
        seeds = [] if seed is None else [seed] if np.ndim(seed) == 0 else list(seed)
        if np.ndim(seed) and len(seeds) != self.num_envs:
            raise JaxlocmError(f"seed must be one number, or {self.num_envs}, not {len(seeds)}")
        return [None if each is None else whole_number("seed", each) for each in seeds]

    def _checked_mask(self, mask: Any) -> np.ndarray:
        mask = np.ones(self.num_envs, bool) if mask is None else np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise JaxlocmError(
                f"reset_mask must be {self.num_envs} booleans, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
        return mask

    def _show(self, games: Duel) -> Any:
        seen = self._duels.show(games)
        if self.render_mode == "human":
            self.render()
        return seen

    def _info(self) -> dict[str, Any]:
        info = {
            "action_mask": self.action_masks(),
            "illegal_action": self._duels.seen.illegal_action,
        }
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}


gymnasium.register(
    "jaxlocm/Battle-v0", f"{__name__}:BattleEnv", vector_entry_point=f"{__name__}:BattleVectorEnv"
)
