"""What a rollout holds, and what is read from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.tiles import LARGEST_TILE, in_tiles
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.cards import Card
from jaxlocm.learn.advantages import gae
from jaxlocm.learn.learner import Learner
from jaxlocm.nets.network import Params


class Episode(NamedTuple):
    """What each part keeps of a game. A part that needs nothing keeps None."""

    decks: Any
    roles: Any
    auxiliary: tuple


class Step(NamedTuple):
    """One decision. Values, rewards and potentials are the first seat's, whoever moved."""

    observation: Observation  # as packed integers: features are computed in the loss
    enemy_hand: Shaped[Card, "8"]  # for the critic only
    action: Int[Array, ""]
    log_prob: Float[Array, ""]
    value: Float[Array, ""]
    reward: Float[Array, ""]
    potential: Float[Array, ""]  # for shaping; that of a game's last position is in the reward
    result: Float[Array, ""]  # +1 or -1 if this step ended the game
    played: Bool[Array, ""]  # false while a finished game waits because the reserve ran out
    ended: Bool[Array, ""]
    by_learner: Bool[Array, ""]
    game: Int[Array, ""]  # numbers the games in play as the rollout began, then the reserve
    auxiliary: tuple

    @property
    def finishes(self) -> Bool[Array, "time env"]:
        """Of a whole rollout: the steps that ended a game."""
        return (self.played & self.ended)[:-1]


class MoveSamples(NamedTuple):
    observation: Observation
    enemy_hand: Shaped[Card, "samples 8"]
    action: Int[Array, " samples"]
    log_prob: Float[Array, " samples"]  # of that action, when it was played
    advantage: Float[Array, " samples"]  # for the player who moved, normalised
    target: Float[Array, " samples"]  # of that player's value
    weight: Float[Array, " samples"]  # 0 for a step that the learner did not play; the mean is 1
    auxiliary: tuple  # for each auxiliary loss, what it kept of the game and of the step


def policy_and_value(
    learner: Learner, params: Params, states: State
) -> tuple[Float[Array, "envs 145"], Float[Array, " envs"]]:
    def of_one(state: State) -> tuple[Array, Array]:
        output = learner.network.forward(
            params, learner.env.observe(state), state.battle.enemy_hand
        )
        return jax.nn.softmax(output.logits), output.informed_value

    tile = learner.network.cpu_tile or LARGEST_TILE
    return in_tiles(column_major(jax.vmap(of_one)), tile)(states)


def advantages(steps: Step, discount: ArrayLike, gae_lambda: ArrayLike) -> Float[Array, "time env"]:
    """The first seat's; the second's are their negatives."""
    # No time passes while a rival moves.
    discount, gae_lambda = (jnp.where(steps.by_learner[1:], x, 1) for x in (discount, gae_lambda))
    discounts = jnp.where(steps.ended[:-1], 0, discount)
    return gae(steps.reward[:-1], steps.value, discounts, gae_lambda) * steps.played[:-1]


def spread_evenly(rows: Int[Array, " rows"], minibatches: int) -> Int[Array, " rows"]:
    """Gives each minibatch its share of the padding at the end."""
    return rows.reshape(-1, minibatches).T.ravel()
