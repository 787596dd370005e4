"""Ways to play a turn, and the steps of a beam search over them.

A turn has no chance and needs nothing hidden, so the engine plays each line exactly.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxlocm.arrays.chance import mix
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.top_k import top_k
from jaxlocm.env.observation import as_sent
from jaxlocm.env.plays import Plays
from jaxlocm.game.actions import NUM_ACTIONS, PASS, legal_action_mask
from jaxlocm.game.play import play
from jaxlocm.game.rules import LANES, Rules
from jaxlocm.game.state import Position
from jaxlocm.protocol.messages import MOST_ACTIONS

Actions = Int[Array, "32"]
"""A turn's actions, and then passes."""

NO_ACTIONS = np.full(MOST_ACTIONS, PASS, np.int32)


class Lines(NamedTuple):
    position: Position  # where each has led
    actions: Int[Array, "lines 32"]
    score: Float[Array, " lines"]  # -inf in an empty slot
    plays: Plays | None = None  # of the game and then of the line, for a network that sees them
    carry: Any = ()  # a recurrent network's, along the line

    @staticmethod
    def starting_at(
        position: Position, count: int, plays: Plays | None = None, carry: Any = ()
    ) -> "Lines":
        """One line of no actions, and empty slots."""
        position, actions, plays, carry = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))),
            (position, NO_ACTIONS, plays, carry),
        )
        score = jnp.full(count, -jnp.inf, jnp.float32).at[0].set(0)
        return Lines(position, actions, score, plays, carry)

    @property
    def is_used(self) -> Bool[Array, " lines"]:
        return self.score > -jnp.inf

    @property
    def is_won(self) -> Bool[Array, " lines"]:
        return self.is_used & (self.position.enemy.health <= 0)

    def legal_actions(self) -> Bool[Array, "lines 145"]:
        return column_major(jax.vmap(legal_action_mask))(self.position)

    def scored(self, score: Float[Array, " lines"]) -> "Lines":
        return self._replace(score=jnp.where(self.is_used, score.astype(jnp.float32), -jnp.inf))

    def best(self, count: int) -> "Lines":
        """Best first; of equals, the earlier."""
        rows = top_k(self.score, count)
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def extended(
        self, rules: Rules, depth: Array, gains: Float[Array, "lines 145"], count: int
    ) -> "Lines":
        """The best continuations by one action, best first. An illegal one must gain -inf."""
        goes_on = ~self.position.is_over[:, None] & (np.arange(NUM_ACTIONS) != PASS)
        scores = jnp.where(goes_on, self.score[:, None] + gains, -jnp.inf)
        scores = materialize(scores).ravel()
        choice = top_k(scores, count)
        rows, action = divmod(choice, NUM_ACTIONS)
        parents = jax.tree.map(lambda leaf: leaf[rows], self)
        position = column_major(jax.vmap(functools.partial(play, rules)))(parents.position, action)
        actions = jnp.where(np.arange(MOST_ACTIONS) == depth, action[:, None], parents.actions)
        plays = parents.plays and jax.vmap(Plays.after)(parents.plays, parents.position, action)
        return Lines(materialize(position), actions, scores[choice], plays, parents.carry)

    def distinct(self) -> "Lines":
        """Of the lines that reach one position, only the first stays."""
        is_repeat = jnp.tril(self._same_position(), k=-1).any(axis=1)
        return self.scored(jnp.where(is_repeat, -jnp.inf, self.score))

    def merged(self) -> "Lines":
        """As `distinct`, for scores that are log-probabilities: the first gets their total."""
        total = jax.nn.logsumexp(jnp.where(self._same_position(), self.score, -jnp.inf), axis=1)
        return self.distinct().scored(total)

    def _same_position(self) -> Bool[Array, "lines lines"]:
        prints = materialize(jax.vmap(fingerprint)(self.position))
        return (prints[:, None] == prints) & self.is_used


def fingerprint(position: Position) -> UInt32[Array, ""]:
    """A hash that ignores the order within the hand and within each lane."""

    def of(records: object, place: np.ndarray | int) -> Array:
        hashed = jnp.asarray(place, jnp.uint32)
        for word in jax.tree.leaves(records):
            hashed = mix(mix(hashed) + word.astype(jnp.uint32))
        return hashed.sum(dtype=jnp.uint32)

    me, enemy, hand, board, _ = as_sent(position)
    lanes = 3 + np.arange(2 * LANES).reshape(2, LANES, 1)
    return of((me, enemy), 1) + of(hand, 2) + of(board, lanes)
