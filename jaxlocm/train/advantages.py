"""Who did better than expected: each move, and each card that was drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxlocm.arrays.ops import select
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.train.reserve import Build, Role
from jaxlocm.train.rollout import Step


class DeckSamples(NamedTuple):
    """The builds of finished games, padded to a fixed number."""

    build: Build
    weight: Float[Array, "games seat=2"]  # 0 for the padding and for rivals; the mean is 1


def as_the_learner_sees(steps: Step) -> Step:
    """Makes a rival's moves part of the learner's step before them, and shapes the rewards."""
    if steps.by_learner is not None:

        def hold(held: tuple, step: tuple) -> tuple[tuple, tuple]:
            estimates, by_learner, ended = step
            held = select(by_learner, estimates, held)
            return jax.tree.map(lambda estimate: estimate * ~ended, held), held

        estimates = steps.value, steps.potential
        nothing = jax.tree.map(lambda estimate: jnp.zeros_like(estimate[0]), estimates)
        _, (value, potential) = jax.lax.scan(
            hold, nothing, (estimates, steps.by_learner, steps.ended)
        )
        steps = steps._replace(value=value, potential=potential)
    if steps.potential is not None:
        following = jnp.roll(steps.potential, -1, axis=0) * ~steps.ended
        steps = steps._replace(reward=steps.reward + following - steps.potential)
    return steps


def advantages(steps: Step, discount: ArrayLike, trace: ArrayLike) -> Float[Array, "time env"]:
    """Generalised advantage estimates for the first seat; the second's are their negatives."""
    if steps.by_learner is not None:  # no time passes until the learner moves again
        discount, trace = (jnp.where(steps.by_learner[1:], each, 1) for each in (discount, trace))
    carried = jnp.where(steps.ended[:-1], 0, discount)
    surprises = steps.reward[:-1] + carried * steps.value[1:] - steps.value[:-1]

    def look_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        surprise, carried = step
        advantage = surprise + carried * later
        return advantage, advantage

    _, estimates = jax.lax.scan(
        look_back, jnp.zeros_like(surprises[0]), (surprises, carried * trace), reverse=True
    )
    return estimates * steps.played[:-1]


def credit_draws(builds: Build, steps: Step, advantage: Float[Array, "time env"]) -> Build:
    """Credits each card with the advantage of the step that drew it.

    A card cannot matter before it is drawn, so the value just before is its baseline, and a card
    that is never drawn gets nothing. An opening hand gets the whole return.
    """
    position = steps.observation.position
    is_mine = position.seat[..., None] == jnp.arange(2)
    left = jnp.where(is_mine, position.me.deck_size[..., None], position.enemy.deck_size[..., None])
    is_drawn = jnp.arange(DECK_SIZE) < DECK_SIZE - left[..., None]  # [time, env, seat, card]
    goes_on = ~steps.ended[:-1, :, None, None]
    just_drawn = is_drawn[1:] & ~is_drawn[:-1] & goes_on

    game_before = jnp.vstack([jnp.arange(steps.game.shape[1]), steps.game[:-2]])
    is_new_game = steps.game[:-1] != game_before
    opening = is_drawn[:-1] & is_new_game[..., None, None]
    returns = advantage + steps.value[:-1]
    credit = just_drawn * advantage[..., None, None] + opening * returns[..., None, None]
    return builds._replace(credit=builds.credit.at[steps.game[:-1]].add(credit))


def finished_builds(
    builds: Build, roles: Array | None, steps: Step, count: int, minibatches: int
) -> DeckSamples:
    ends = (steps.ended & steps.played)[:-1]
    finished = jnp.zeros(len(builds.picks), bool).at[steps.game[:-1]].max(ends)
    (rows,) = jnp.nonzero(finished, size=count, fill_value=-1)
    rows = dealt_out(rows, minibatches)
    own = jnp.ones(2, bool) if roles is None else roles[rows] == Role.LEARNER
    weight = even_weights((rows >= 0)[:, None] & own)
    return DeckSamples(jax.tree.map(lambda leaf: leaf[rows], builds), weight)


def dealt_out(rows: Int[Array, " rows"], minibatches: int) -> Int[Array, " rows"]:
    """Gives each minibatch its share of the padding at the end."""
    return rows.reshape(-1, minibatches).T.ravel()


def even_weights(counted: Bool[Array, "*samples"]) -> Float[Array, "*samples"]:
    return counted * counted.size / jnp.maximum(counted.sum(), 1)
