"""One PPO update, as each device runs it: deal, collect, estimate advantages, learn."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import child, split, uniform
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.once import once
from jaxlocm.arrays.ops import Tree
from jaxlocm.arrays.tiles import mean_in_tiles
from jaxlocm.game.decks import Pool
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Player
from jaxlocm.train.advantages import (
    DeckSamples,
    advantages,
    as_the_learner_sees,
    credit_draws,
    dealt_out,
    even_weights,
    finished_builds,
)
from jaxlocm.train.descent import descend
from jaxlocm.train.losses import Metrics, MoveSamples, deck_loss, hand_loss, move_loss
from jaxlocm.train.reserve import Cast, Role, new_games
from jaxlocm.train.rollout import Step, collect, sign_of
from jaxlocm.train.setup import DEVICE_AXIS, Hyperparameters, Setup
from jaxlocm.train.state import TrainState

HAND_GUESS_INTERVAL = 8  # a guess scores the whole pool, so only one sample in this many makes one


def update(
    setup: Setup,
    hyper: Hyperparameters,
    fixed: Player | None,
    train: TrainState,
    time_used: Float[Array, ""],
) -> tuple[TrainState, Metrics]:
    shared_key = child(train.key, train.updates)
    deal_key, move_key, sample_key = split(child(shared_key, jax.lax.axis_index(DEVICE_AXIS)), 3)
    cast, league = Cast(train.params, fixed=fixed), train.league
    if league is not None:
        cast = cast._replace(frozen=league.rival_params, frozen_is_learner=league.rival_is_learner)

    reserve, *fresh = new_games(setup, cast, deal_key)
    builds, notes = jax.tree.map(
        lambda *both: jnp.concatenate(both), [train.builds, train.notes], fresh
    )
    steps, states = collect(setup, cast, train.states, reserve, notes.roles, move_key)
    steps = as_the_learner_sees(steps)

    moves, decks = _move_samples(setup, hyper, steps, sample_key), None
    if builds is not None:
        builds = credit_draws(builds, steps, advantages(steps, hyper.discount, hyper.deck_lambda))
        decks = finished_builds(builds, notes.roles, steps, setup.reserve_size, setup.minibatches)

    train, metrics = _learn(setup, hyper, train, time_used, moves, decks, notes.pool)

    played, finished = steps.played[:-1], (steps.played & steps.ended)[:-1]
    steps_played, games = jax.lax.psum(jnp.stack([played.sum(), finished.sum()]), DEVICE_AXIS)
    updates, games = train.updates + 1, train.games + games
    if league is not None:
        freezes = games // hyper.refresh_games > train.games // hyper.refresh_games
        league = league.with_results(*_record_against_frozen(steps, notes.roles))
        league = league.renewed(shared_key, train.params, freezes, updates)
    builds, notes = jax.tree.map(lambda leaf: leaf[steps.game[-1]], (builds, notes))
    train = train._replace(
        updates=updates, games=games, states=states, builds=builds, notes=notes, league=league
    )
    return train, {**metrics, "steps": steps_played}


def _move_samples(
    setup: Setup, hyper: Hyperparameters, steps: Step, key: PRNGKeyArray
) -> MoveSamples:
    advantage = advantages(steps, hyper.discount, hyper.gae_lambda).ravel()
    steps = jax.tree.map(lambda leaf: jax.lax.collapse(leaf[:-1], 0, 2), steps)
    if steps.by_learner is not None:
        # The learner's steps are drawn in a random order, so that no work is spent on the others.
        steps = steps._replace(played=steps.played & steps.by_learner)
        order = jnp.argsort(uniform(key, advantage.shape) + ~steps.played)
        rows = dealt_out(order[: setup.sample_count], setup.minibatches)
        steps, advantage = jax.tree.map(lambda leaf: leaf[rows], (steps, advantage))
    sign = sign_of(steps.observation.position.seat)
    spread = jnp.sqrt(jax.lax.pmean(jnp.square(advantage).mean(), DEVICE_AXIS))
    return MoveSamples(
        steps,
        sign * advantage / (spread + 1e-8),
        sign * (advantage + steps.value),
        even_weights(steps.played),
    )


def _record_against_frozen(steps: Step, roles: Int[Array, "games seat=2"]) -> Array:
    """The learner's wins, and the games, on all devices."""
    is_frozen = roles[steps.game] == Role.FROZEN
    counted = (steps.played & steps.ended & is_frozen.any(axis=-1)).at[-1].set(False)
    won = counted & (steps.first_seat_won == is_frozen[..., 1])
    return jax.lax.psum(jnp.stack([won.sum(), counted.sum()]), DEVICE_AXIS)


def _learn(
    setup: Setup,
    hyper: Hyperparameters,
    train: TrainState,
    time_used: Float[Array, ""],
    moves: MoveSamples,
    decks: DeckSamples | None,
    pools: Pool | None,
) -> tuple[TrainState, Metrics]:
    minibatches = _in_minibatches((moves, decks), setup.minibatches)

    def gradient_of(params: Params, index: Array) -> tuple[Params, Metrics]:
        moves, decks = once(jax.tree.map(lambda leaf: leaf[index], minibatches))
        return _gradient(setup.network, params, hyper, moves, decks, pools)

    order = jnp.tile(jnp.arange(setup.minibatches), setup.epochs)
    return descend(hyper, train, time_used, gradient_of, order)


def _gradient(
    network: Network,
    params: Params,
    hyper: Hyperparameters,
    moves: MoveSamples,
    decks: DeckSamples | None,
    pools: Pool | None,
) -> tuple[Params, Metrics]:
    of_moves = column_major(jax.grad(functools.partial(move_loss, network), has_aux=True))
    tile = network.cpu_tile or len(moves.weight)
    gradient, metrics = mean_in_tiles(lambda moves: of_moves(params, moves, hyper), tile)(moves)
    if pools is not None:
        of_hands = jax.grad(functools.partial(hand_loss, network), has_aux=True)
        some = jax.tree.map(lambda leaf: leaf[::HAND_GUESS_INTERVAL], moves)
        hand_gradient, hand_metrics = of_hands(params, some, pools, hyper)
        gradient, metrics = jax.tree.map(jnp.add, gradient, hand_gradient), metrics | hand_metrics
    if decks is None:
        return gradient, metrics
    # The deck head shares no weights with the rest, and its long pool axis needs no other layout.
    of_decks = jax.grad(functools.partial(deck_loss, network), has_aux=True)
    deck_gradient, deck_metrics = of_decks(params, decks, hyper)
    return gradient | {"deck_head": deck_gradient["deck_head"]}, metrics | deck_metrics


def _in_minibatches(samples: Tree, count: int) -> Tree:
    """Moves come in order of time, so a minibatch spans many games and needs no shuffle."""
    return jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), samples)
