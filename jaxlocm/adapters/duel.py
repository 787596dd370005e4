"""The battle as a game for one agent: the opponent's turns happen inside the step."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.adapters.rendering import rendered
from jaxlocm.arena.players import as_contestant, load_player, rules_for
from jaxlocm.env.batches import replace_ended
from jaxlocm.env.builders import default_builder, default_builder_name
from jaxlocm.env.environment import Env
from jaxlocm.env.names import make
from jaxlocm.env.observation import flat_observation, flat_size
from jaxlocm.env.state import State, at_battle_start, seen_from
from jaxlocm.game.arrays import fold_in, select, split, stack, take, uniform
from jaxlocm.game.battle import NUM_ACTIONS
from jaxlocm.game.decks import Pool, battle_with, deal, public_pool
from jaxlocm.player import Memory, Player, battle_for, fingerprinted, shown_to, wants_history
from jaxlocm.system.errors import JaxlocmError, known_name
from jaxlocm.xla.guards import compiled_run


class Duel(NamedTuple):
    state: State
    seat: Int[Array, ""]  # the agent's
    memory: Memory  # the opponent's
    pool: Pool | None  # only if the opponent wants it
    key: PRNGKeyArray


class Glimpse(NamedTuple):
    """What the agent is told."""

    observation: Float[Array, " features"]
    action_mask: Bool[Array, "145"]
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    illegal_action: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=(0, 1))
def new_duels(
    env: Env, count: int, opponent: Player, key: PRNGKeyArray, chance_second: float
) -> Duel:
    """A batch of games, each at the agent's first decision. `env.builder` builds its deck.

    `key` is raw key data: one for the batch, or one for each game.
    """

    def new_duel(key: PRNGKeyArray) -> Duel:
        deal_key, seat_key, own_key, their_key, play_key = split(key, 5)
        dealt, seat = (
            deal(env.rules, deal_key),
            (uniform(seat_key) < chance_second).astype(jnp.int32),
        )
        own = (env.builder or default_builder(env.rules))(own_key, dealt.pool)
        theirs = (opponent.build_deck or default_builder(env.rules))(their_key, dealt.pool)
        picks = select(seat == 0, stack(own, theirs), stack(theirs, own))
        state = at_battle_start(battle_for([opponent], battle_with(env.rules, dealt, picks)))
        pool = public_pool(env.rules, dealt.pool) if wants_history(opponent) else None
        return _let_opponent_play(env, opponent, Duel(state, seat, opponent.memory, pool, play_key))

    keys = split(key, count) if key.ndim == 1 else jax.vmap(fold_in, (0, None))(key, 0)
    return jax.vmap(new_duel)(keys)


@functools.partial(jax.jit, static_argnums=0)
def step_duels(env: Env, opponent: Player, duels: Duel, actions: Int[Array, " duels"]) -> Duel:
    def step(duel: Duel, action: Array) -> Duel:
        return _let_opponent_play(env, opponent, duel._replace(state=env.step(duel.state, action)))

    return jax.vmap(step)(duels, actions)


restart_duels = jax.jit(replace_ended)


@functools.partial(jax.jit, static_argnums=(0, 1))
def glimpse(env: Env, mean_deck_card: bool, duels: Duel) -> Glimpse:
    def of_one(duel: Duel) -> Glimpse:
        # A game can end in the opponent's turn, when `observe` would show the opponent's hand.
        state = seen_from(duel.state, duel.seat)
        vector = flat_observation(env.rules, env.observe(state), mean_deck_card)
        return Glimpse(
            vector,
            state.legal_action_mask,
            state.rewards[duel.seat],
            state.terminated,
            state.illegal_action,
        )

    return jax.vmap(of_one)(duels)


def _let_opponent_play(env: Env, opponent: Player, duel: Duel) -> Duel:
    def move(duel: Duel) -> Duel:
        key, move_key = split(duel.key)
        seen = shown_to(opponent, env.observe(duel.state), duel.state.battle, duel.pool)
        action, memory = opponent.act(move_key, seen, duel.memory)
        return duel._replace(state=env.step(duel.state, action), memory=memory, key=key)

    return jax.lax.while_loop(
        lambda duel: ~duel.state.terminated & (duel.state.current_player != duel.seat), move, duel
    )


CHANCE_SECOND = {"first": 0.0, "second": 1.0, "random": 0.5}


class DuelBatch:
    """Making one does not start JAX, since Gymnasium makes one before it forks its workers."""

    def __init__(
        self,
        count: int,
        opponent: str | Path | Player = "greedy",
        rules: str | None = None,
        decks: str | Path | None = None,
        seat: str = "random",
        mean_deck_card: bool = False,
    ) -> None:
        self._chance_second = CHANCE_SECOND[known_name("seat", seat, CHANCE_SECOND)]
        self._count, self._mean_deck_card = count, mean_deck_card
        self._given, self._decks = as_contestant(opponent, "opponent"), decks
        version = rules_for([self._given], rules)
        self.env = make(f"locm-{version.version}", decks or default_builder_name(version))
        self.observation_size = flat_size(version, mean_deck_card)
        self.games: Duel | None = None

    @functools.cached_property
    def _opponent(self) -> Player:
        given, version = self._given, self.env.rules.version
        player = given if isinstance(given, Player) else load_player(given, version)
        player = player.with_decks(self.env.builder if self._decks else None)
        return jax.device_put(fingerprinted(player, self.env.rules))

    @compiled_run()
    def dealt(self, *chances: np.random.Generator) -> Duel:
        """From one generator for the batch, or from one for each game."""
        keys = [chance.integers(2**32, size=2, dtype=np.uint32) for chance in chances]
        key = keys[0] if len(keys) == 1 else np.stack(keys)
        return new_duels(self.env, self._count, self._opponent, key, self._chance_second)

    @compiled_run()
    def stepped(self, actions: Any) -> Duel:
        actions = np.asarray(actions)
        if actions.size != self._count or not np.issubdtype(actions.dtype, np.integer):
            raise JaxlocmError(f"expected {self._count} integer action(s), got {actions!r}")
        in_32_bits = actions.astype(np.int64).clip(-1, NUM_ACTIONS).astype(np.int32).ravel()
        return step_duels(self.env, self._opponent, self.games, in_32_bits)

    @compiled_run()
    def show(self, games: Duel) -> Any:
        """Keeps the games, and gives their `Glimpse` as NumPy arrays."""
        self.games = games
        self.seen: Any = jax.tree.map(np.array, glimpse(self.env, self._mean_deck_card, games))
        return self.seen

    @compiled_run()
    def rendered(self, number: int, render_mode: str | None) -> Any:
        assert self.games is not None
        state, seat = take((self.games.state, self.games.seat), number)
        return rendered(state, int(seat), render_mode)
