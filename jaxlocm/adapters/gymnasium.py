"""The battle as a game for one agent, in which the opponent's turns happen inside the step.

Importing this registers `jaxlocm/Battle-v0` with Gymnasium.
"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from jaxlocm.adapters import OBSERVATION_BOUND, key_from, share_the_card
from jaxlocm.arena.players import as_contestant, line_up
from jaxlocm.config.names import OUTSIDE
from jaxlocm.env.builders import builder_named, default_builder, default_builder_name
from jaxlocm.env.environment import Env, State, at_battle_start, seen_from
from jaxlocm.env.observation import flat_observation, flat_size
from jaxlocm.game.arrays import select, split, stack, take, uniform
from jaxlocm.game.decks import Pool, battle_with, deal, public_pool
from jaxlocm.game.rules import Sizes
from jaxlocm.player import Memory, Player, Sees, battle_for, fingerprinted, first_memory, shown_to
from jaxlocm.system.errors import JaxlocmError, known_name, needs_extra, whole_number
from jaxlocm.xla.guards import compiled_run, full_precision

with needs_extra("gymnasium"):
    import gymnasium
    from gymnasium.spaces import Box
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space

    from jaxlocm.adapters.rendering import METADATA, Actions, checked_mode, rendered

share_the_card()  # on import, which a worker that unpickles an environment does too

CHANCE_SECOND = {"first": 0.0, "second": 1.0, "random": 0.5}


class BattleEnv(gymnasium.Env):
    """One battle against any player. An illegal action loses it: use `action_masks()`.

    The options are `opponent`, `rules`, `decks`, `cards`, `generator`, `pools`, the sizes of
    `jaxlocm.make`, `seat` and `mean_deck_card`.
    """

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **options: Any) -> None:
        self._battles = _Battles(1, render_mode, **options)
        self.metadata = dict(METADATA)  # Gymnasium's vector environments write into it
        self.render_mode = self._battles.render_mode
        self.observation_space = self._battles.observation_space
        self.action_space = Actions(self._battles.num_actions)

    @compiled_run()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        _refuse_reset_options(options or {})
        super().reset(seed=None if seed is None else whole_number("seed", seed))
        seen = self._battles.show(self._battles.dealt(key_from(self.np_random)[None]))
        return seen.observation[0], self._info()

    @compiled_run()
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        seen = self._battles.show(self._battles.stepped(action))
        reward, terminated = float(seen.reward[0]), bool(seen.terminated[0])
        return seen.observation[0], reward, terminated, False, self._info()

    @compiled_run()
    def render(self) -> Any:
        return self._battles.render()[0]

    def action_masks(self) -> np.ndarray:
        return self._battles.seen.action_mask[0].copy()

    def _info(self) -> dict[str, Any]:
        illegal_action = bool(self._battles.seen.illegal_action[0])
        return {"action_mask": self.action_masks(), "illegal_action": illegal_action}


class BattleVectorEnv(VectorEnv):
    """Many battles in one compiled step. By default, one that ends is replaced on the next.

    The options are those of `BattleEnv`, and it plays the games that so many of those would.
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
        self._battles = _Battles(self.num_envs, render_mode, **options)
        self.render_mode = self._battles.render_mode
        self.single_observation_space = self._battles.observation_space
        self.single_action_space = Actions(self._battles.num_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        mode = known_name("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.metadata = METADATA | {"autoreset_mode": AutoresetMode(mode)}
        self._most_steps = np.inf
        if max_episode_steps is not None:
            self._most_steps = whole_number("max_episode_steps", max_episode_steps, least=1)
        self._steps = np.zeros(self.num_envs, int)
        # Dealing is dear, so each place's next game is dealt ahead, in one batch with the others'.
        self._generators = np.random.default_rng().spawn(self.num_envs)
        self._next_keys = np.stack(list(map(key_from, self._generators)))
        self._is_dealt = np.zeros(self.num_envs, bool)

    @compiled_run()
    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """One `seed` stands for seed, seed + 1 and so on. `options` may have a `reset_mask`."""
        options = dict(options or {})
        mask = self._checked_mask(options.pop("reset_mask", None))
        _refuse_reset_options(options)
        seeds = self._checked_seeds(seed)
        games = None if mask.all() else self._battles.games
        super().reset(seed=seeds[0])
        for place in np.flatnonzero(mask).tolist():
            if seeds[place] is not None:
                self._generators[place] = np.random.default_rng(seeds[place])
                self._draw_next(place)
        return self._battles.show(self._restarted(games, mask)).observation, self._info()

    @compiled_run()
    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        mode, games = self.metadata["autoreset_mode"], self._battles.stepped(actions)
        had_ended = self._battles.seen.terminated | (self._steps >= self._most_steps)
        self._steps += 1
        if mode == AutoresetMode.NEXT_STEP and had_ended.any():
            games = self._restarted(games, had_ended)
        seen = self._battles.show(games)
        observation, info = seen.observation, self._info()
        truncated = self._steps >= self._most_steps
        ended = seen.terminated | truncated
        if mode == AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, object)
            for place in np.flatnonzero(ended):
                final[place] = observation[place]
            last = {"final_obs": final, "final_info": self._info(ended)}
            observation = self._battles.show(self._restarted(games, ended)).observation
            info = self._info() | _marked(last, ended)
        return observation, seen.reward, seen.terminated.copy(), truncated, info

    @compiled_run()
    def render(self) -> Any:
        return self._battles.render()

    def action_masks(self) -> np.ndarray:
        return self._battles.seen.action_mask.copy()

    def _info(self, places: np.ndarray | None = None) -> dict[str, Any]:
        illegal_action = self._battles.seen.illegal_action.copy()
        info = {"action_mask": self.action_masks(), "illegal_action": illegal_action}
        return _marked(info, np.ones(self.num_envs, bool) if places is None else places)

    def _restarted(self, games: "Duel | None", ended: np.ndarray) -> "Duel":
        if not self._is_dealt[ended].all():
            self._next_games = self._battles.dealt(self._next_keys.copy())
            self._is_dealt[:] = True
        for place in np.flatnonzero(ended).tolist():
            self._draw_next(place)
        self._steps[ended] = 0
        return self._next_games if games is None else _select(ended, self._next_games, games)

    def _draw_next(self, place: int) -> None:
        self._next_keys[place] = key_from(self._generators[place])
        self._is_dealt[place] = False

    def _checked_seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = whole_number("seed", seed)
            return range(first, first + self.num_envs)
        if len(seed) != self.num_envs:
            raise JaxlocmError(f"seed must be one number, or {self.num_envs}, not {len(seed)}")
        return [None if each is None else whole_number("seed", each) for each in seed]

    def _checked_mask(self, mask: Any) -> np.ndarray:
        mask = np.ones(self.num_envs, bool) if mask is None else np.array(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise JaxlocmError(
                f"reset_mask must be {self.num_envs} booleans, one or more of them true, not {mask}"
            )
        return mask


def _marked(info: dict[str, Any], places: np.ndarray) -> dict[str, Any]:
    """A vector environment says of each entry which places have it."""
    return info | {f"_{name}": places.copy() for name in info}


def _refuse_reset_options(options: Mapping[str, Any]) -> None:
    if options:
        raise JaxlocmError(
            f"reset cannot change {', '.join(map(str, options))}; an environment's options are "
            "fixed when it is made, so make one for each setting"
        )


class Duel(NamedTuple):
    state: State
    seat: Int[Array, ""]  # the agent's
    memory: Memory  # the opponent's
    pool: Pool | None  # if the opponent is to see it
    key: PRNGKeyArray


class Glimpse(NamedTuple):
    """What the agent is told."""

    observation: Float[Array, " features"]
    action_mask: Bool[Array, "145"]
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    illegal_action: Bool[Array, ""]


class _Battles:
    """Making one does not start JAX, since Gymnasium makes one before it forks its workers."""

    def __init__(
        self,
        count: int,
        render_mode: str | None,
        opponent: str | Path | Player = "greedy",
        rules: str | None = None,
        decks: str | Path | None = None,
        seat: str = "random",
        mean_deck_card: bool = False,
        **game: Any,
    ) -> None:
        if unknown := game.keys() - {"cards", "generator", "pools", *Sizes._fields}:
            raise JaxlocmError(f"unknown option {min(unknown)!r}")
        opponent = as_contestant(opponent, "opponent")
        if isinstance(opponent, str) and opponent.startswith(OUTSIDE):
            raise JaxlocmError(f"{opponent} is an outside program, which needs a referee")
        self._lineup = line_up([opponent], rules, decks, **game)
        dealing = self._lineup.rules
        builder = builder_named(self._lineup.decks[0] or default_builder_name(dealing), dealing)
        self._env = Env(dealing, builder)
        self.num_actions = self._env.num_actions
        self._chance_second = CHANCE_SECOND[known_name("seat", seat, CHANCE_SECOND)]
        self._count = count
        self._mean_deck_card = mean_deck_card
        self._shown: tuple[Duel, Any] | None = None
        self.render_mode = checked_mode(render_mode)
        shape = (flat_size(dealing, mean_deck_card),)
        self.observation_space = Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, shape, np.float32)

    @functools.cached_property
    def _opponent(self) -> Player:
        player: Any = self._lineup.contestants[0]
        return jax.device_put(fingerprinted(player))

    @property
    def games(self) -> Duel:
        return self._last_shown()[0]

    @property
    def seen(self) -> Any:
        """The games' `Glimpse`, as NumPy arrays."""
        return self._last_shown()[1]

    def _last_shown(self) -> tuple[Duel, Any]:
        if self._shown is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._shown

    def dealt(self, keys: UInt32[np.ndarray, "games 2"]) -> Duel:
        return new_duels(self._env, self._opponent, keys, self._chance_second)

    def stepped(self, actions: Any) -> Duel:
        games, actions = self.games, np.asarray(actions)
        if actions.size != self._count or not np.issubdtype(actions.dtype, np.integer):
            raise JaxlocmError(f"expected {self._count} integer action(s), got {actions!r}")
        in_32_bits = actions.astype(np.int64).clip(-1, self.num_actions).astype(np.int32).ravel()
        return _step(self._env, self._opponent, games, in_32_bits)

    def show(self, games: Duel) -> Any:
        """Keeps the games, and gives what is `seen` of them."""
        glimpse = _glimpse(self._env, self._mean_deck_card, games)
        self._shown = games, jax.tree.map(np.array, glimpse)
        if self.render_mode == "human":
            self.render()
        return self.seen

    def render(self) -> tuple:
        states, seats = jax.device_get((self.games.state, self.games.seat))
        return tuple(
            rendered(take(states, place), int(seat), self.render_mode)
            for place, seat in enumerate(seats)
        )


@functools.partial(jax.jit, static_argnums=0)
@full_precision()
def new_duels(
    env: Env, opponent: Player, keys: UInt32[Array, "games 2"], chance_second: float
) -> Duel:
    """Games at the agent's first decision. `env.builder` builds its deck."""

    def new_duel(key: PRNGKeyArray) -> Duel:
        deal_key, seat_key, own_key, their_key, play_key = split(key, 5)
        dealt = deal(env.rules, deal_key)
        seat = (uniform(seat_key) < chance_second).astype(jnp.int32)
        own = (env.builder or default_builder(env.rules))(own_key, dealt.pool)
        theirs = (opponent.build_deck or default_builder(env.rules))(their_key, dealt.pool)
        picks = select(seat == 0, stack(own, theirs), stack(theirs, own))
        state = at_battle_start(battle_for([opponent], battle_with(env.rules, dealt, picks)))
        pool = None if opponent.sees == Sees.POSITION else public_pool(env.rules, dealt.pool)
        memory = first_memory(opponent.memory, their_key)
        return _let_opponent_play(env, opponent, Duel(state, seat, memory, pool, play_key))

    return jax.vmap(new_duel)(keys)


@functools.partial(jax.jit, static_argnums=0)
@full_precision()
def _step(env: Env, opponent: Player, duels: Duel, actions: Int[Array, " games"]) -> Duel:
    def step(duel: Duel, action: Array) -> Duel:
        return _let_opponent_play(env, opponent, duel._replace(state=env.step(duel.state, action)))

    return jax.vmap(step)(duels, actions)


def _let_opponent_play(env: Env, opponent: Player, duel: Duel) -> Duel:
    def move(duel: Duel) -> Duel:
        key, move_key = split(duel.key)
        seen = shown_to(opponent, env.observe(duel.state), duel.state.battle, duel.pool)
        action, memory = opponent.act(move_key, seen, duel.memory)
        return duel._replace(state=env.step(duel.state, action), memory=memory, key=key)

    return jax.lax.while_loop(
        lambda duel: ~duel.state.terminated & (duel.state.current_player != duel.seat), move, duel
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _glimpse(env: Env, mean_deck_card: bool, duels: Duel) -> Glimpse:
    def of_one(duel: Duel) -> Glimpse:
        # A game can end in the opponent's turn, when `observe` would show the opponent's hand.
        state = seen_from(duel.state, duel.seat)
        return Glimpse(
            flat_observation(env.rules, env.observe(state), mean_deck_card),
            state.legal_action_mask,
            state.rewards[duel.seat],
            state.terminated,
            state.illegal_action,
        )

    return jax.vmap(of_one)(duels)


_select = jax.jit(jax.vmap(select))

gymnasium.register(
    "jaxlocm/Battle-v0", f"{__name__}:BattleEnv", vector_entry_point=f"{__name__}:BattleVectorEnv"
)
