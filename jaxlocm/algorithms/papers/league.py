"""Frozen copies of the learner, held on the device. A league of one is the papers' self-play."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import sample
from jaxlocm.nets.network import Params

UPDATES_PER_OPPONENT = 8  # several games long, so that few games see their opponent change
MEMORY = 0.9  # what is left of the record against an opponent after another update against it


class League(NamedTuple):
    members: Params  # stacked; a new copy takes the place of the oldest
    wins: Float[Array, " members"]  # the learner's, lately
    games: Float[Array, " members"]
    copies: Int[Array, ""]  # made since the first
    opponent: Int[Array, ""]  # the member being played

    @staticmethod
    def founded_by(params: Params, size: int) -> "League":
        members = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], size, axis=0), params)
        record, first = jnp.zeros(size, jnp.float32), jnp.int32(0)
        return League(members, record, record, first, first)

    @property
    def opponent_params(self) -> Params:
        return jax.tree.map(lambda leaf: leaf[self.opponent], self.members)

    @property
    def priorities(self) -> Float[Array, " members"]:
        """As in AlphaStar: the square of the chance that the learner loses."""
        loses = 1 - (self.wins + 1) / (self.games + 2)
        return loses**2 * (jnp.arange(len(self.wins)) <= self.copies)

    def with_results(self, wins: Array, games: Array) -> "League":
        def noted(record: Array, latest: Array) -> Array:
            return record.at[self.opponent].set(MEMORY * record[self.opponent] + latest)

        return self._replace(wins=noted(self.wins, wins), games=noted(self.games, games))

    def renewed(
        self, key: PRNGKeyArray, params: Params, freezes: Array, updates: Array
    ) -> "League":
        """Before an update: takes in a copy if one is due, and changes the opponent if that is."""
        copies = self.copies + freezes
        newest = copies % len(self.wins)

        def taking(old: Array, new: Array | float) -> Array:
            return old.at[newest].set(jnp.where(freezes, new, old[newest]))

        league = self._replace(
            members=jax.tree.map(taking, self.members, params),
            wins=taking(self.wins, 0),
            games=taking(self.games, 0),
            copies=copies,
        )
        changes = updates % UPDATES_PER_OPPONENT == 0
        opponent = jnp.where(changes, sample(key, league.priorities), self.opponent)
        return league._replace(opponent=opponent)
