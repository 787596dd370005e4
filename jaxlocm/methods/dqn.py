"""Double DQN: explore, remember, learn."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.config.schema import Config
from jaxlocm.env.environment import Env, State
from jaxlocm.env.observation import Observation
from jaxlocm.game import arrays
from jaxlocm.game.arrays import first_best, sample, select, take, zeros
from jaxlocm.game.battle import PASS
from jaxlocm.learn import optimizers
from jaxlocm.learn.envs import training_env
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.optimizers import Loss, MeanOverRows, Metrics, checked, no_loss
from jaxlocm.learn.self_play import Policy, SelfPlay, shortened
from jaxlocm.methods.papers import shuffling
from jaxlocm.methods.q_agent import Decision, QFunction, RecentTurns, Rewards
from jaxlocm.nets.heads import chosen
from jaxlocm.nets.network import Params
from jaxlocm.system.errors import needs_extra
from jaxlocm.xla.guards import varying_with

with needs_extra("dqn"):
    from flashbax.buffers import trajectory_buffer

EXPLORATION_SPAN = 0.1  # of the budget, over which the chance of a random choice falls from 1
SHORT_GAME_TURNS = 10


class Choice(NamedTuple):
    decision: Decision
    option: Int[Array, ""]


class Waiting(NamedTuple):
    """Each seat's latest choice, which becomes a transition when that seat next chooses."""

    choices: Choice  # [seat]
    was_made: Bool[Array, "seat=2"]
    result: Float[Array, "seat=2"]  # for that seat, if the game has ended since


class Transition(NamedTuple):
    """From a player's choice to its next one. The other's turn is part of what happens."""

    decision: Decision
    option: Int[Array, ""]
    reward: Float[Array, ""]
    following: Decision
    goes_on: Bool[Array, ""]
    is_whole: Bool[Array, ""]  # false for the padding before a seat's very first choice

    @property
    def observation(self) -> Observation:
        return self.decision.observation

    @property
    def action(self) -> Int[Array, "*samples"]:
        """Of a whole turn, the first."""
        lines = self.decision.afterstates
        return self.option if lines is None else lines.actions[..., 0, 0]

    @property
    def weight(self) -> Float[Array, "*samples"]:
        return self.is_whole.astype(jnp.float32)


def transitions_of(
    rewards: Rewards,
    waiting: Waiting,
    choices: Choice,
    played: Bool[Array, " time"],
    result: Float[Array, " time"],  # for the player who chose, if that ended the game
) -> tuple[Waiting, Transition]:
    """Of one table. Each choice completes that seat's one before it, however it turned out."""

    def note(latest: tuple, step: tuple) -> tuple[tuple, tuple]:
        (rows, were_made, results), (row, seat, is_played, result) = latest, step
        is_own = jnp.arange(2) == seat
        noted = select(is_own & is_played, (row, True, 0.0), latest)
        payoffs = jnp.where(noted[2] == 0, jnp.where(is_own, result, -result), noted[2])
        return (*noted[:2], payoffs), (rows[seat], were_made[seat] & is_played, results[seat])

    steps = 2 + jnp.arange(len(played)), choices.decision.observation.position.seat, played, result
    start = jnp.arange(2), waiting.was_made, waiting.result
    (latest, *rest), (rows, is_whole, result) = jax.lax.scan(note, start, steps)
    every = arrays.concatenate(waiting.choices, choices)
    rows = jnp.where(is_whole, rows, steps[0])  # a real position pads better than zeros
    decision, option = jax.vmap(Decision.narrowed_to)(*take(every, rows))

    def shaped(decision: Decision, option: Array, following: Decision) -> Array:
        next_start = rewards.for_starting(following.observation.position)
        if decision.afterstates is None:
            ending = rewards.for_ending(decision.observation.position)
            return (option == PASS) * (ending + next_start)
        return jax.vmap(rewards.for_ending)(decision.afterstates.position)[option] + next_start

    goes_on = result == 0
    following = choices.decision
    reward = jnp.where(goes_on, jax.vmap(shaped)(decision, option, following), result)
    transitions = Transition(decision, option, reward, following, goes_on, is_whole)
    return Waiting(take(every, latest), *rest), transitions


def q_loss(
    q: QFunction,
    rewards: Rewards,
    discount: ArrayLike,
    params: Params,
    target_params: Params,
    batch: Transition,
) -> Loss:
    """The learner picks the next option, and the target network says what it is worth."""

    def value_of(params: Params, decision: Decision, option: Int[Array, ""]) -> Array:
        return chosen(q.values(params, rewards, decision), option)

    def terms(sample: Transition) -> Metrics:
        following = sample.following
        best = first_best(q.values(params, rewards, following), following.allowed)
        later = value_of(target_params, *following.narrowed_to(best))
        target = sample.reward + jnp.where(sample.goes_on, discount * later, 0)
        value = value_of(params, sample.decision, sample.option)
        td_error = jax.lax.stop_gradient(target) - value
        return {"value_loss": td_error**2 / 2, "q_value": value}

    means = optimizers.weighted_means(jax.vmap(terms)(batch), batch.weight)
    return means["value_loss"], means


class Replay(NamedTuple):
    transitions: Transition  # [env, time]
    waiting: Waiting


class DQN(Learner):
    """Its own state is the target network, and for each game a `Replay`."""

    name: ClassVar[str] = "dqn"
    settings: ClassVar[tuple[str, ...]] = (
        *("discount", "replay_rollouts", "target_updates", "exploration", "mlp-shuffled"),
        *("resource_weight", "turn_penalty", "decompose_reward", "memory_turns"),
    )

    @property
    def q_function(self) -> QFunction:
        return QFunction.of(self.config, self.network)

    @property
    def rewards(self) -> Rewards:
        return Rewards(self.hyper.resource_weight, self.hyper.turn_penalty)

    def init_own(self, params: Params) -> Params:
        return params

    def init(self, key: PRNGKeyArray) -> LearnerState:
        state = super().init(key)
        choice = take(state.tables.waiting.extras, 0)
        decision, option = jax.eval_shape(Decision.narrowed_to, *choice)
        number, flag = jnp.float32(0), jnp.array(False)
        transition = Transition(decision, option, number, choice.decision, flag, flag)
        capacity = self.config.replay_rollouts * self.config.rollout_steps
        replay = Replay(
            zeros(transition, (self.num_envs, capacity)),
            zeros(Waiting(choice, flag, number), (self.num_envs, 2)),
        )
        return state._replace(own_per_env=varying_with((key, self.hyper), replay))

    def self_play(self, state: LearnerState) -> SelfPlay:
        return shuffling(super().self_play(state), self.config)

    def policy(self, state: LearnerState) -> Policy:
        turns = self.config.memory_turns
        return super().policy(state)._replace(memory=RecentTurns.empty(turns) if turns else None)

    def act(
        self,
        params: Params,
        key: PRNGKeyArray,
        observation: Observation,
        memory: RecentTurns | None,
        state: State,
    ) -> tuple[Array, Choice, RecentTurns | None]:
        if memory is not None:
            memory = memory.noting(observation.position)
            observation = memory.added_to(observation)
        decision = self.q_function.decision(key, observation)
        best = first_best(self.q_function.values(params, self.rewards, decision), decision.allowed)
        explores = arrays.uniform(arrays.fold_in(key, 2)) < self.hyper.exploration
        option = jnp.where(explores, sample(key, decision.allowed), best)
        return decision.actions_for(option), Choice(decision, option), memory

    def update(
        self, state: LearnerState, time_used: ArrayLike = 0.0
    ) -> tuple[LearnerState, Metrics]:
        config = self.config
        budget_used = self.budget_used(state, time_used)

        # Explore.
        epsilon = jnp.maximum(1 - budget_used / EXPLORATION_SPAN, self.hyper.exploration)
        buffer = self._buffer(state)
        state, trajectory = self.with_hyperparameters(exploration=epsilon).play(state)

        # Remember.
        of_tables = jax.vmap(functools.partial(transitions_of, self.rewards), (0, 1, 1, 1))
        waiting, transitions = of_tables(
            state.own_per_env.waiting, trajectory.extras, trajectory.played, trajectory.reward
        )
        buffer = trajectory_buffer.add(buffer, transitions)
        state = state._replace(own_per_env=Replay(buffer.experience, waiting))

        # Learn.
        size = trajectory.played.size // config.minibatches
        keys = self.keys(state, config.epochs * config.minibatches)
        drawn = jax.vmap(lambda key: trajectory_buffer.sample(buffer, key, size, 1, 1))(keys)
        minibatches = jax.tree.map(lambda leaf: leaf[:, :, 0], drawn.experience)
        loss = functools.partial(self.loss, state.own)
        objective = MeanOverRows(loss) if self.extra_loss is no_loss else loss, minibatches
        state, metrics = self.optimize(state, budget_used, objective)

        target_params = select(state.updates % config.target_updates == 0, state.params, state.own)
        metrics |= {"epsilon": epsilon, "steps": trajectory.steps}
        return state._replace(own=target_params), metrics

    def loss(self, target_params: Params, params: Params, batch: Transition) -> Loss:
        own = q_loss(
            self.q_function, self.rewards, self.hyper.discount, params, target_params, batch
        )
        if self.extra_loss is no_loss:
            return own
        output = jax.vmap(self.network.forward, (None, 0))(params, batch.observation)
        return optimizers.total(own, checked(self.extra_loss(params, batch, output), "extra_loss"))

    def _buffer(self, state: LearnerState) -> Any:
        """Its cursor follows from the updates, so a run can resume on any number of devices."""
        rollouts = self.config.replay_rollouts
        return trajectory_buffer.TrajectoryBufferState(
            experience=state.own_per_env.transitions,
            current_index=state.updates % rollouts * self.config.rollout_steps,
            is_full=state.updates >= rollouts,
        )


class TurnDQN(DQN):
    """It chooses among afterstates, so a step is a whole turn."""

    name: ClassVar[str] = "turn-dqn"
    settings: ClassVar[tuple[str, ...]] = *DQN.settings, "turn_options"

    @classmethod
    def _env_for(cls, config: Config) -> Env:
        return WholeTurns(**vars(training_env(config)))

    def self_play(self, state: LearnerState) -> SelfPlay:
        turns = shortened(SHORT_GAME_TURNS, self.config.health)
        return dataclasses.replace(super().self_play(state), short_game=turns)


@dataclasses.dataclass(frozen=True)
class WholeTurns(Env):
    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        def goes_on(loop: tuple[Array, State]) -> Array:
            return (loop[1].current_player == state.current_player) & ~loop[1].terminated

        def play(loop: tuple[Array, State]) -> tuple[Array, State]:
            return loop[0] + 1, Env.step(self, loop[1], action[loop[0]])

        start = varying_with(action, (jnp.int32(0), state))
        return jax.lax.while_loop(goes_on, play, start)[1]


def make_dqn(config: Config, **parts: Any) -> Learner:
    return (DQN if config.algorithm == DQN.name else TurnDQN).create(config, **parts)
