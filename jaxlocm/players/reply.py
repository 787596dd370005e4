"""A search past the turn: its best ends are judged by playing on from them in sampled worlds."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.ops import first_best, take
from jaxlocm.env.belief import sample_battle
from jaxlocm.env.clues import ObservationWithClues, without_clues
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Battle, Position
from jaxlocm.players.belief import Taste, sample_enemy_deck
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.lines import Actions
from jaxlocm.players.planning import planning_player
from jaxlocm.players.player import Player
from jaxlocm.players.playout import Critic, values_ahead
from jaxlocm.players.search import Guide, best_turns

ENDS = 12  # of the turn, from the beam
TURNS = 2  # played out after each end, the opponent's first
TRUST_IN_REPLIES = 0.9  # the rest of an end's score is the beam's own


def replying_player(
    rules: Rules, guide: Partial, critic: Partial, taste: Partial, width: int, worlds: int
) -> Player:
    """Takes a win if it finds one, and else the end of the turn that best stands the replies."""
    planner = Partial(_BestAfterReplies(rules, width, worlds), guide, critic, taste)
    return planning_player(planner, max(width, ENDS * worlds)).with_clues()


@dataclass(frozen=True)
class _BestAfterReplies:
    rules: Rules
    width: int
    worlds: int

    def __call__(
        self, guide: Guide, critic: Critic, taste: Taste, key: PRNGKeyArray, seen: Any
    ) -> Actions:
        observation = without_clues(seen)

        def best_line() -> Actions:
            ends = best_turns(self.rules, guide, key, observation, self.width, ENDS)
            # Every end meets the same worlds, so that luck cancels in their differences.
            worlds = sample_worlds(taste, key, seen, self.worlds)
            values = values_of_ends(self.rules, guide, critic, key, ends.position, worlds, TURNS)
            scores = TRUST_IN_REPLIES * values.mean((0, 2)) + (1 - TRUST_IN_REPLIES) * ends.score
            return ends.actions[first_best(scores, ends.is_used)]

        wins, actions = find_lethal(self.rules, observation.position)
        return jax.lax.cond(wins, lambda: actions, best_line)


def sample_worlds(taste: Taste, key: PRNGKeyArray, seen: Any, count: int) -> Battle:
    """An observation without clues gets the crude belief."""

    def sample_world(key: PRNGKeyArray) -> Battle:
        deck_key, key = split(key)
        has_clues = isinstance(seen, ObservationWithClues)
        enemy_deck = sample_enemy_deck(taste, deck_key, seen) if has_clues else None
        return sample_battle(key, without_clues(seen), enemy_deck)

    return jax.vmap(sample_world)(split(key, count))


def values_of_ends(
    rules: Rules,
    guide: Guide,
    critic: Critic,
    key: PRNGKeyArray,
    ends: Position,
    worlds: Battle,
    turns: int,
) -> Float[Array, "turns ends worlds"]:
    shape = len(ends.turn), len(worlds.position.turn)
    end, world = jnp.indices(shape).reshape(2, -1)
    battles = jax.vmap(_ending_in)(take(worlds, world), take(ends, end))
    return values_ahead(rules, guide, critic, key, battles, turns).reshape(turns, *shape)


def _ending_in(world: Battle, end: Position) -> Battle:
    enemy = end.enemy.replace(mana=world.position.enemy.mana)
    return world._replace(position=end._replace(enemy=enemy))
