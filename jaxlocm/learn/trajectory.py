"""What self-play gives an algorithm to learn from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.arrays.ops import concatenate, select, take
from jaxlocm.env.observation import Observation
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool

LEARNER = 0  # the role of a seat that the policy has; the opponents count from 1


class Decks(NamedTuple):
    """The two decks of a game and of its rematches."""

    pool: Pool
    cards: Shaped[Card, "seat=2 30"]
    picks: Int[Array, "seat=2 30"]
    log_probs: Float[Array, "seat=2 30"]  # of the policy's picks
    roles: Int[Array, "seat=2"]  # who built and plays each
    games: Int[Array, ""]  # finished so far


class Move(NamedTuple):
    """One step of one game, as self-play records it."""

    observation: Observation
    action: Array
    extras: Any
    by_learner: Bool[Array, ""]
    rewards: Float[Array, "seat=2"]
    ends_game: Bool[Array, ""]
    opens_game: Bool[Array, ""]  # it is the learner's first
    drawn: Int[Array, "seat=2"]  # a bit for each pick that had been drawn before it
    decks: Int[Array, ""]  # their row among the rollout's


class Draws(NamedTuple):
    """Which cards came into play with each move, as a bit for each pick."""

    decks: Int[Array, "time env"]  # the row in `Trajectory.decks`
    before: Int[Array, "time env seat=2"]  # the opening hands, if the move is a game's first
    after: Int[Array, "time env seat=2"]  # drawn between the move and the next


class Trajectory(NamedTuple):
    """The policy's moves, in order of time. What an opponent does is part of their outcome.

    Each move comes once, and only when the policy's next one is known. So a game's latest move
    waits for the next trajectory, whatever it led to, and each has a position to look ahead to.
    """

    observation: Observation  # [time, env], like all the fields up to `draws`
    action: Int[Array, "time env"]
    extras: Any  # what the policy gave with that action, such as its value
    reward: Float[Array, "time env"]  # for the player who moved
    sign: Float[Array, "time env"]  # 1 if that player moves next, -1 if the other, 0 at the end
    played: Bool[Array, "time env"]  # false for padding, which takes the place of opponents' steps
    next_observation: Observation
    next_extras: Any
    draws: Draws  # for `DeckLearning`, as are the next two
    decks: Decks  # every pair that the rollout began with or built
    in_play: Int[Array, " env"]  # the rows of those that are in use at its end
    games: Int[Array, " roles"]  # finished in self-play, and against each opponent
    wins: Int[Array, " roles"]  # the policy's among those; in self-play, all
    steps: Int[Array, ""]  # played by anyone

    def advantages(
        self,
        value: Float[Array, "time env"],
        next_value: Float[Array, "time env"],
        discount: ArrayLike,
        gae_lambda: ArrayLike,
    ) -> Float[Array, "time env"]:
        """Generalised advantage estimates, which like the values are for the player who moves."""
        discounts = discount * self.sign
        td_errors = jnp.where(self.played, self.reward + discounts * next_value - value, 0)

        def look_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            td_error, decay = step
            advantage = td_error + decay * later
            return advantage, advantage

        steps = td_errors, discounts * gae_lambda
        return jax.lax.scan(look_back, jnp.zeros_like(td_errors[0]), steps, reverse=True)[1]


def learners_moves(waiting: Move, steps: Move, has_opponents: bool) -> tuple[Move, Move]:
    """The move that was waiting [env] and those among the steps [time, env]; and the latest."""
    # Before any move, a real position pads better than zeros, which could make a loss NaN.
    padding = take(steps, 0)._replace(by_learner=waiting.by_learner, ends_game=~waiting.by_learner)
    waiting = jax.vmap(select)(waiting.by_learner, waiting, padding)
    moves, envs = concatenate(take(waiting, None), steps), jnp.arange(len(waiting.by_learner))
    last: Any = -1
    if has_opponents:
        moves, counts = jax.vmap(_without_opponents, 1, (1, 0))(moves)
        last = counts, envs
    moves = moves._replace(opens_game=jnp.vstack([waiting.opens_game, moves.ends_game[:-1]]))
    return moves, take(moves, last)._replace(decks=envs)  # the next rollout's first rows of decks


def _without_opponents(steps: Move) -> tuple[Move, Int[Array, ""]]:
    """Of one game after another. The learner's moves come first, each with what followed it."""

    def look_back(later: tuple, step: tuple) -> tuple[tuple, tuple]:
        rewards, ends_game, by_learner = step
        outcome = rewards + ~ends_game * later[0], ends_game | later[1]
        return select(by_learner, nothing, outcome), outcome

    outcomes = steps.rewards, steps.ends_game, steps.by_learner
    nothing = jnp.zeros_like(steps.rewards[0]), jnp.zeros_like(steps.ends_game[0])
    _, (rewards, ends_game) = jax.lax.scan(look_back, nothing, outcomes, reverse=True)
    is_kept, count = steps.by_learner.at[0].set(True), steps.by_learner[1:].sum()
    (rows,) = jnp.nonzero(is_kept, size=len(is_kept))
    moves = take(steps._replace(rewards=rewards, ends_game=ends_game), rows)
    return moves._replace(by_learner=moves.by_learner & (jnp.arange(len(rows)) <= count)), count


def trajectory_of(moves: Move, **rest: Any) -> Trajectory:
    """From the learner's moves [time + 1, env]."""
    now, following = take(moves, slice(-1)), take(moves, slice(1, None))
    seat, played = now.observation.position.seat, now.by_learner & following.by_learner
    keeps_turn, goes_on = seat == following.observation.position.seat, played & ~now.ends_game
    return Trajectory(
        observation=now.observation,
        action=now.action,
        extras=now.extras,
        reward=played * jnp.where(seat == 0, now.rewards[..., 0], now.rewards[..., 1]),
        sign=goes_on * jnp.where(keeps_turn, 1.0, -1.0),
        played=played,
        next_observation=following.observation,
        next_extras=following.extras,
        draws=Draws(
            now.decks,
            before=(goes_on & now.opens_game)[..., None] * now.drawn,
            after=goes_on[..., None] * (following.drawn & ~now.drawn),
        ),
        **rest,
    )
