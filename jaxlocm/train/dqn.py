"""One Double DQN update, as each device runs it: deal, explore, remember, learn."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxlocm.arrays.chance import child, split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.once import once
from jaxlocm.arrays.ops import first_best, select
from jaxlocm.nets.masking import chosen
from jaxlocm.nets.network import Params
from jaxlocm.players.history import History
from jaxlocm.players.q_values import Decision, QFunction
from jaxlocm.system.errors import needs_extra
from jaxlocm.train.descent import budget_used, descend
from jaxlocm.train.exploration import Transition, blank_histories, explore
from jaxlocm.train.losses import Metrics
from jaxlocm.train.reserve import Cast, new_games
from jaxlocm.train.setup import DEVICE_AXIS, Hyperparameters, Setup
from jaxlocm.train.state import TrainState

with needs_extra("dqn"):
    from flashbax.buffers import trajectory_buffer

EXPLORATION_SPAN = 0.1  # of the budget, over which the chance of a random choice falls from 1


class Replay(NamedTuple):
    transitions: Transition  # [env, time]
    histories: History | None  # [env, seat], of the games in play


def replay_shapes(setup: Setup, hyper: Hyperparameters, train: TrainState) -> Replay:
    """For one device's games."""

    def empty(train: TrainState) -> Replay:
        histories = blank_histories(setup)
        states, key = jax.tree.map(lambda leaf: leaf[: setup.num_envs], train.states), train.key
        explored = explore(setup, hyper, train.params, states, histories, states, 1.0, key)
        example = jax.tree.map(lambda leaf: leaf[0, 0], explored.transitions)
        buffer = trajectory_buffer.init(example, setup.num_envs, setup.replay_steps)
        return Replay(buffer.experience, histories)

    return jax.eval_shape(empty, train)


def update(
    setup: Setup,
    hyper: Hyperparameters,
    fixed: None,
    train: TrainState,
    time_used: Float[Array, ""],
) -> tuple[TrainState, Metrics]:
    key = child(child(train.key, train.updates), jax.lax.axis_index(DEVICE_AXIS))
    deal_key, move_key, sample_key = split(key, 3)
    reserve, _, _ = new_games(setup, Cast(train.params), deal_key)
    falling = 1 - budget_used(hyper, train, time_used) / EXPLORATION_SPAN
    epsilon = jnp.maximum(falling, hyper.exploration)
    explored = explore(
        setup, hyper, train.params, train.states, train.replay.histories, reserve, epsilon, move_key
    )
    buffer = trajectory_buffer.add(_buffer(setup, train), explored.transitions)

    def gradient_of(params: Params, number: Array) -> tuple[Params, Metrics]:
        size = setup.sample_count // setup.minibatches
        drawn = trajectory_buffer.sample(buffer, child(sample_key, number), size, 1, 1).experience
        samples = once(jax.tree.map(lambda leaf: leaf[:, 0], drawn))
        of_loss = jax.grad(functools.partial(q_loss, setup.q_function), has_aux=True)
        return column_major(of_loss)(params, train.target_params, samples, hyper)

    minibatches = jnp.arange(setup.minibatches * setup.epochs)
    train, metrics = descend(hyper, train, time_used, gradient_of, minibatches)
    steps, games = jax.lax.psum(jnp.stack([explored.steps, explored.games]), DEVICE_AXIS)
    updates = train.updates + 1
    renews_target = updates % setup.target_updates == 0
    return train._replace(
        updates=updates,
        games=train.games + games,
        states=explored.states,
        replay=Replay(buffer.experience, explored.histories),
        target_params=select(renews_target, train.params, train.target_params),
    ), {**metrics, "epsilon": epsilon, "steps": steps}


def _buffer(setup: Setup, train: TrainState) -> Any:
    """Its cursor follows from the updates, so that a run can resume on any number of devices."""
    rollouts = setup.replay_steps // setup.rollout_steps
    return trajectory_buffer.TrajectoryBufferState(
        experience=train.replay.transitions,
        current_index=train.updates % rollouts * setup.rollout_steps,
        is_full=train.updates >= rollouts,
    )


def q_loss(
    q: QFunction,
    params: Params,
    target_params: Params,
    samples: Transition,
    hyper: Hyperparameters,
) -> tuple[Array, Metrics]:
    """The learner picks the next option, and the target network says what it is worth."""

    def value_of(params: Params, decision: Decision, option: Int[Array, ""]) -> Array:
        return chosen(q.values(params, hyper.rewards, decision), option)

    def terms(sample: Transition) -> Metrics:
        following = sample.following
        best = first_best(q.values(params, hyper.rewards, following), following.allowed)
        later = value_of(target_params, *following.narrowed_to(best))
        target = sample.reward + jnp.where(sample.goes_on, hyper.discount * later, 0)
        value = value_of(params, sample.decision, sample.option)
        return {"value_loss": (value - jax.lax.stop_gradient(target)) ** 2 / 2, "q_value": value}

    counted = jnp.maximum(samples.is_whole.sum(), 1)
    metrics = {
        name: (term * samples.is_whole).sum() / counted
        for name, term in jax.vmap(terms)(samples).items()
    }
    return metrics["value_loss"], metrics
