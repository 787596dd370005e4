"""Playing a pair of decks more than once, since building it costs as much as a battle.

The reserve of new decks is then smaller. Once it is used up, a game that ends is followed by a
rematch: the same decks, shuffled anew. They carry their credit along, and are learned from after
their last game.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.arrays.chance import permutation, split
from jaxlocm.arrays.ops import concatenate, select
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.rules import DECK_SIZE, Rules
from jaxlocm.game.turns import start_battle
from jaxlocm.learn.ppo.rollout import Episode, Step

Games = Int[Array, " envs"]


@dataclass(frozen=True)
class NoRematches:
    """Every game has new decks."""

    games_per_deck = 1

    def prepare(self, key: PRNGKeyArray, states: State, episodes: Episode) -> tuple[Any, Episode]:
        return None, episodes

    def restart(self, prepared: Any, states: State, games: Games, may: Array) -> tuple:
        return states, games

    def retire(self, episodes: Episode, steps: Step, first: int) -> tuple[Episode, Array]:
        return episodes, _finished(steps, first)


@dataclass(frozen=True)
class Rematches:
    rules: Rules
    games_per_deck: int  # on average

    def prepare(self, key: PRNGKeyArray, states: State, episodes: Episode) -> tuple[Any, Episode]:
        """A rematch for each game in play. Their episodes are added last."""

        def rematch(key: PRNGKeyArray, state: State) -> State:
            order = jax.vmap(lambda key: permutation(key, DECK_SIZE))(split(key))
            return at_battle_start(start_battle(self.rules, state.battle.decks, order))

        count = len(states.terminated)
        rematches = jax.vmap(rematch)(split(key, count), states)
        theirs = jax.tree.map(lambda leaf: leaf[:count], episodes)
        credit, order = jnp.zeros_like(theirs.decks.credit), rematches.battle.draw_order
        theirs = theirs._replace(decks=theirs.decks._replace(credit=credit, draw_order=order))
        numbers = len(episodes.decks.picks) + jnp.arange(count)
        return (rematches, numbers, ~states.terminated), concatenate(episodes, theirs)

    def restart(self, prepared: tuple, states: State, games: Games, may: Array) -> tuple:
        """Starts the rematch of each game that has ended and got no new decks."""
        rematches, numbers, was_in_play = prepared
        starts = may & states.terminated & was_in_play & (games < len(games))
        return jax.vmap(select)(starts, rematches, states), jnp.where(starts, numbers, games)

    def retire(
        self, episodes: Episode, steps: Step, first: int
    ) -> tuple[Episode, Bool[Array, " games"]]:
        """Hands each game's credit on to its rematch, and says whose decks are done with.

        `first` is the number of the first rematch.
        """
        record, count = episodes.decks, steps.game.shape[1]
        goes_on = steps.game[-1] >= first

        def reordered(credit: Array, old_order: Array, new_order: Array) -> Array:
            return jnp.zeros_like(credit).at[old_order].set(credit)[new_order]

        orders = record.draw_order[:count], record.draw_order[-count:]
        carried = jax.vmap(jax.vmap(reordered))(record.credit[:count], *orders)
        record = record._replace(credit=record.credit.at[-count:].add(carried))
        return episodes._replace(decks=record), _finished(steps, first + count).at[:count].min(
            ~goes_on
        )


def _finished(steps: Step, games: int) -> Bool[Array, " games"]:
    return jnp.zeros(games, bool).at[steps.game[:-1]].max(steps.finishes)
