"""Learning through time: minibatches of whole sequences, replayed from their stored carries."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.env.observation import has_choice
from jaxlocm.game.arrays import Tree, select, take
from jaxlocm.learn.learner import Learner, draw_by_priority
from jaxlocm.nets.network import Network, Output, Params
from jaxlocm.xla.hints import materialize, varying_with


class Sequences(NamedTuple):
    """Each is one table's part of a rollout, in which seats take turns and games may end."""

    moves: Any  # PPO's `Batch`, as [sequences, time]
    sign: Float[Array, "sequences time"]  # as in `Trajectory`


def sequence_minibatches(
    learner: Learner,
    keys: PRNGKeyArray,
    moves: Any,
    sign: Float[Array, "time env"],
    priority: Float[Array, "time env"],
) -> Sequences:
    """A `sample_share` of the tables, drawn by the priority of their moves, for every epoch."""
    config = learner.config
    size = max(round(config.sample_share * learner.num_envs / config.minibatches), 1)
    of_tables = priority.sum(axis=0) if config.sample_share < 1 else 1.0 * priority.any(axis=0)
    drawn = draw_by_priority(keys[0], of_tables, size * config.minibatches)
    rows, weight = learner.epochs(keys[1], drawn)
    moves, sign = take(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (moves, sign)), rows)
    weight = weight[..., None] * moves.weight
    return Sequences(moves._replace(weight=weight / jnp.maximum(weight.mean(), 1e-20)), sign)


def unrolled(network: Network, params: Params, sequences: Sequences) -> tuple[Any, Output]:
    """The moves as one batch, and the network's output on each, with gradients through time.

    Only `remember` runs in the loop. The encoder and the heads take all the moves at once.
    """

    def part(method: str) -> Callable[..., Any]:
        return functools.partial(network.apply, {"params": params}, method=method)

    def step(seats: tuple, move: tuple) -> tuple[tuple, Any]:
        """`seats` has the mover's carry and the other's, and whether each has moved in the game."""
        ((carry, has_moved), other), (inputs, stored, chooses, sign) = seats, move
        carry, recalled = part("remember")(select(has_moved, carry, stored), inputs, chooses)
        goes_on = sign != 0
        own, other = (carry, goes_on), (other[0], other[1] & goes_on)
        return select(sign < 0, (other, own), (own, other)), recalled

    def through_time(inputs: Any, stored: Any, *rest: Array) -> Any:
        start = varying_with((inputs, stored), (take(stored, 0), jnp.array(False)))
        return jax.lax.scan(step, (start, start), (inputs, stored, *rest))[1]

    moves, sign = materialize(_flattened(sequences.moves)), sequences.sign
    encoding, inputs = jax.vmap(part("perceive"))(moves.observation)
    inputs, chooses = jax.tree.map(
        lambda leaf: leaf.reshape(*sign.shape, *leaf.shape[1:]),
        (inputs, has_choice(moves.observation)),
    )
    recalled = _flattened(jax.vmap(through_time)(inputs, sequences.moves.carry, chooses, sign))
    return moves, jax.vmap(part("decide"))(encoding, recalled, moves.observation, moves.enemy_hand)


def _flattened(sequences: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), sequences)
