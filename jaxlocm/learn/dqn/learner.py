"""Double DQN: deal, explore, remember, learn."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int, PRNGKeyArray, UInt32

from jaxlocm.agent.factories import q_function_of
from jaxlocm.arrays.chance import fold_in, split
from jaxlocm.arrays.cpu_gradient import with_cpu_gradient
from jaxlocm.arrays.ops import select, take, zeros
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.decks import battle_with, deal
from jaxlocm.learn.dqn.exploration import Transition, blank_histories, explore
from jaxlocm.learn.dqn.losses import q_loss
from jaxlocm.learn.learner import Learner, in_32_bits
from jaxlocm.learn.losses import Loss, Metrics, checked, total
from jaxlocm.learn.reserve import SHORT_GAME_STEPS, SHORT_GAME_TURNS, finished_games
from jaxlocm.nets.network import Params
from jaxlocm.players.history import History
from jaxlocm.players.q_values import QFunction, Rewards
from jaxlocm.system.errors import needs_extra

with needs_extra("dqn"):
    from flashbax.buffers import trajectory_buffer

EXPLORATION_SPAN = 0.1  # of the budget, over which the chance of a random choice falls from 1


class Replay(NamedTuple):
    transitions: Transition  # [env, time]
    histories: History | None  # [env, seat], of the games in play


class DQNState(NamedTuple):
    """Everything that the next update depends on."""

    params: Params
    optimizer_state: optax.OptState
    key: UInt32[Array, "2"]  # never changes: each update derives its own from `updates`
    updates: Int[Array, ""]
    games: Int[Array, ""]
    states: State  # the games in play
    replay: Replay
    target_params: Params


class DQN(Learner):
    per_game: ClassVar[tuple[str, ...]] = "states", "replay"

    @property
    def q_function(self) -> QFunction:
        return q_function_of(self.config, self.network)

    @property
    def rewards(self) -> Rewards:
        return Rewards(self.hyper.resource_weight, self.hyper.turn_penalty)

    def first_state(self, params: Params, *shared: Any) -> DQNState:
        states, histories = finished_games(self.env, self.num_envs), blank_histories(self)
        rollout = functools.partial(explore, self, self.q_function, self.rewards)
        example = jax.eval_shape(rollout, params, states, histories, states, 1.0, jax.random.key(0))
        capacity = self.config.replay_rollouts * self.config.rollout_steps
        one = jax.eval_shape(lambda transitions: take(transitions, (0, 0)), example.transitions)
        replay = Replay(zeros(one, batch=(self.num_envs, capacity)), histories)
        return DQNState._make((params, *shared, states, replay, params))

    @in_32_bits
    def update(self, state: DQNState, time_used: ArrayLike = 0.0) -> tuple[DQNState, Metrics]:
        _, (deal_key, move_key, sample_key) = self.update_keys(state, 3)
        config, q = self.config, self.q_function

        # Deal.
        game_length = SHORT_GAME_TURNS if q.turn_options else SHORT_GAME_STEPS
        deal_keys = split(deal_key, self.share_of_rollout(1 / game_length))
        reserve = in_tiles(jax.vmap(self.new_game))(deal_keys)

        # Explore, and remember.
        falling = 1 - self.budget_used(state, time_used) / EXPLORATION_SPAN
        epsilon = jnp.maximum(falling, self.hyper.exploration)
        games = state.states, state.replay.histories, reserve
        explored = explore(self, q, self.rewards, state.params, *games, epsilon, move_key)
        buffer = trajectory_buffer.add(self.buffer(state), explored.transitions)

        # Learn.
        def minibatch(number: Array) -> Transition:
            key, size = fold_in(sample_key, number), self.share_of_rollout(1) // config.minibatches
            return take(
                trajectory_buffer.sample(buffer, key, size, 1, 1).experience, (slice(None), 0)
            )

        loss = with_cpu_gradient(functools.partial(self.loss, state.target_params))
        state, metrics = self.optimize(state, time_used, loss, minibatch)

        steps, finished = self.shard.sum(jnp.stack([explored.steps, explored.games]))
        renews_target = (state.updates + 1) % config.target_updates == 0
        return state._replace(
            updates=state.updates + 1,
            games=state.games + finished,
            states=explored.states,
            replay=Replay(buffer.experience, explored.histories),
            target_params=select(renews_target, state.params, state.target_params),
        ), {**metrics, "epsilon": epsilon, "steps": steps}

    def new_game(self, key: PRNGKeyArray) -> State:
        keys, rules, builder = split(key, 3), self.env.rules, self.env.builder
        assert builder is not None  # the config refuses learned decks
        dealt = deal(rules, keys[0])
        picks = jax.vmap(builder, (0, None))(keys[1:], dealt.pool)
        return at_battle_start(battle_with(rules, dealt, picks))

    def buffer(self, state: DQNState) -> Any:
        """Its cursor follows from the updates, so a run can resume on any number of devices."""
        rollouts = self.config.replay_rollouts
        return trajectory_buffer.TrajectoryBufferState(
            experience=state.replay.transitions,
            current_index=state.updates % rollouts * self.config.rollout_steps,
            is_full=state.updates >= rollouts,
        )

    def loss(self, target_params: Params, params: Params, batch: Transition) -> Loss:
        own = q_loss(
            self.q_function, self.rewards, self.hyper.discount, params, target_params, batch
        )
        output = jax.vmap(self.network.forward, (None, 0))(params, batch.observation)
        return total(own, checked(self.extra_loss(params, batch, output)))
