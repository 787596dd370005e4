"""One PPO update, as each device runs it: deal, collect, estimate advantages, learn."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, UInt32

from jaxlocm.arrays.chance import child, split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.once import once
from jaxlocm.arrays.ops import Tree
from jaxlocm.env.state import State
from jaxlocm.nets.network import Network, Params
from jaxlocm.train.advantages import (
    DeckSamples,
    advantages,
    credit_draws,
    even_weights,
    finished_builds,
)
from jaxlocm.train.losses import Metrics, MoveSamples, deck_loss, move_loss
from jaxlocm.train.rollout import Build, Step, collect, new_games, seat_sign
from jaxlocm.train.setup import DEVICE_AXIS, Hyperparameters, Setup


class TrainState(NamedTuple):
    """Everything that the next update depends on."""

    params: Params
    optimizer_state: optax.OptState
    key: UInt32[Array, "2"]  # never changes: each update derives its own from `updates`
    updates: Int[Array, ""]
    games: Int[Array, ""]
    states: State  # the games in play: with `builds`, the only part split over devices
    builds: Build | None


def optimizer(hyper: Hyperparameters) -> optax.GradientTransformation:
    return optax.chain(
        optax.clip_by_global_norm(hyper.max_grad_norm), optax.scale_by_adam(b2=0.99, eps=1e-6)
    )


def update(
    setup: Setup, hyper: Hyperparameters, train: TrainState, time_used: Float[Array, ""]
) -> tuple[TrainState, Metrics]:
    key = child(child(train.key, train.updates), jax.lax.axis_index(DEVICE_AXIS))
    deal_key, move_key = split(key)
    reserve, new_builds = new_games(setup, train.params, deal_key)
    steps, states = collect(setup, train.params, train.states, reserve, move_key)

    moves = _move_samples(steps, hyper)
    builds = decks = None
    if new_builds is not None:
        builds = jax.tree.map(lambda *both: jnp.concatenate(both), train.builds, new_builds)
        builds = credit_draws(builds, steps, advantages(steps, hyper.discount, hyper.deck_lambda))
        decks = finished_builds(builds, steps, setup.reserve_size, setup.minibatches)
        builds = jax.tree.map(lambda leaf: leaf[steps.game[-1]], builds)

    budget_left = 1 - jnp.maximum(train.games / hyper.games, time_used)
    params, optimizer_state, metrics = _learn(setup, hyper, train, moves, decks, budget_left)

    played, finished = moves.step.played, moves.step.played & moves.step.ended
    steps_played, games = jax.lax.psum(jnp.stack([played.sum(), finished.sum()]), DEVICE_AXIS)
    train = TrainState(
        params, optimizer_state, train.key, train.updates + 1, train.games + games, states, builds
    )
    return train, {**metrics, "steps": steps_played}


def _move_samples(steps: Step, hyper: Hyperparameters) -> MoveSamples:
    advantage = advantages(steps, hyper.discount, hyper.gae_lambda)
    steps = jax.tree.map(lambda leaf: leaf[:-1], steps)
    sign = seat_sign(steps.observation)
    spread = jnp.sqrt(jax.lax.pmean(jnp.square(advantage).mean(), DEVICE_AXIS))
    samples = MoveSamples(
        steps,
        sign * advantage / (spread + 1e-8),
        sign * (advantage + steps.value),
        even_weights(steps.played),
    )
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), samples)


def _learn(
    setup: Setup,
    hyper: Hyperparameters,
    train: TrainState,
    moves: MoveSamples,
    decks: DeckSamples | None,
    budget_left: Array,
) -> tuple[Params, optax.OptState, Metrics]:
    # As one vector, the weights need one exchange between devices and one pass of the optimiser.
    weights, unravel = ravel_pytree(train.params)
    minibatches = _in_minibatches((moves, decks), setup.minibatches)

    def descend(carry: tuple, index: Array) -> tuple[tuple, Metrics]:
        weights, optimizer_state = carry
        minibatch = once(jax.tree.map(lambda leaf: leaf[index], minibatches))
        gradient, metrics = _gradient(setup.network, unravel(weights), hyper, *minibatch)
        gradient = jax.lax.pmean(ravel_pytree(gradient)[0], DEVICE_AXIS)
        direction, optimizer_state = optimizer(hyper).update(gradient, optimizer_state)
        return (weights - hyper.learning_rate * budget_left * direction, optimizer_state), metrics

    order = jnp.tile(jnp.arange(setup.minibatches), setup.epochs)
    (weights, optimizer_state), metrics = jax.lax.scan(
        descend, (weights, train.optimizer_state), order
    )
    return unravel(weights), optimizer_state, jax.tree.map(jnp.mean, metrics)


def _gradient(
    network: Network,
    params: Params,
    hyper: Hyperparameters,
    moves: MoveSamples,
    decks: DeckSamples | None,
) -> tuple[Params, Metrics]:
    of_moves = column_major(jax.grad(functools.partial(move_loss, network), has_aux=True))
    gradient, metrics = of_moves(params, moves, hyper)
    if decks is None:
        return gradient, metrics
    # The deck head shares no weights with the rest, and its long pool axis needs no other layout.
    of_decks = jax.grad(functools.partial(deck_loss, network), has_aux=True)
    deck_gradient, deck_metrics = of_decks(params, decks, hyper)
    return gradient | {"deck_head": deck_gradient["deck_head"]}, metrics | deck_metrics


def _in_minibatches(samples: Tree, count: int) -> Tree:
    """Moves come in order of time, so a minibatch spans many games and needs no shuffle."""
    return jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), samples)
