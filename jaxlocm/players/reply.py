"""A search past the turn: its best ends are judged after the opponent's reply in sampled worlds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import first_best, select, take
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.belief import sample_battle
from jaxlocm.env.clues import ObservationWithClues, without_clues
from jaxlocm.env.observation import Observation, observe_battle
from jaxlocm.game.actions import PASS, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Battle, Position
from jaxlocm.game.turns import end_turn
from jaxlocm.players.belief import Taste, sample_enemy_deck
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.lines import Actions
from jaxlocm.players.planning import planning_player
from jaxlocm.players.player import Player
from jaxlocm.players.search import Guide, best_turns

ENDS = 8  # of the turn, from the beam
TRUST_IN_REPLIES = 0.7  # the rest of an end's score is the beam's own

Critic = Callable[[Observation, Card], Float[Array, ""]]
"""The value for the player to move, given the other hand."""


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

        def sample_world(key: PRNGKeyArray) -> Battle:
            if not isinstance(seen, ObservationWithClues):
                return sample_battle(key, observation)
            deck_key, key = split(key)
            return sample_battle(key, observation, sample_enemy_deck(taste, deck_key, seen))

        def best_line() -> Actions:
            ends = best_turns(self.rules, guide, key, observation, self.width, ENDS)
            # Every end meets the same worlds, so that luck cancels in their differences.
            worlds = jax.vmap(sample_world)(split(key, self.worlds))
            end, world = divmod(jnp.arange(ENDS * self.worlds), self.worlds)
            battles = jax.vmap(_ending_in)(take(worlds, world), take(ends.position, end))
            values = values_after_replies(self.rules, guide, critic, key, battles)
            mean = values.reshape(ENDS, self.worlds).mean(axis=1)
            scores = TRUST_IN_REPLIES * mean + (1 - TRUST_IN_REPLIES) * ends.score
            return ends.actions[first_best(scores, ends.is_used)]

        wins, actions = find_lethal(self.rules, observation.position)
        return jax.lax.cond(wins, lambda: actions, best_line)


def values_after_replies(
    rules: Rules, guide: Guide, critic: Critic, key: PRNGKeyArray, battles: Battle
) -> Float[Array, " battles"]:
    """For the player who now ends its turn in each, once the guide has played the other's."""

    def pass_the_turn(battle: Battle) -> Battle:
        return select(battle.position.is_over, battle, end_turn(rules, battle))

    def act(battle: Battle, goes_on: Array) -> tuple[Position, Bool[Array, ""]]:
        action = first_best(materialize(guide(key, _seen_in(battle)).logits))
        acts = goes_on & (action != PASS) & ~battle.position.is_over
        return select(acts, play(rules, battle.position, action), battle.position), acts

    def value(battle: Battle, seat: Array) -> Array:
        result = jnp.where(battle.position.winner == seat, 1.0, -1.0)
        estimate = critic(_seen_in(battle), battle.enemy_hand)
        return jnp.where(battle.position.is_over, result, estimate)

    def for_each(function: Callable) -> Callable:
        return lambda *batches: materialize(column_major(jax.vmap(function))(*batches))

    seats, battles = battles.position.seat, jax.vmap(pass_the_turn)(battles)
    positions, _ = jax.lax.while_loop(
        lambda loop: loop[1].any(),
        lambda loop: for_each(act)(battles._replace(position=loop[0]), loop[1]),
        varying_with((guide, battles), (battles.position, ~battles.position.is_over)),
    )
    return for_each(value)(jax.vmap(pass_the_turn)(battles._replace(position=positions)), seats)


def _ending_in(world: Battle, end: Position) -> Battle:
    enemy = end.enemy.replace(mana=world.position.enemy.mana)
    return world._replace(position=end._replace(enemy=enemy))


def _seen_in(battle: Battle) -> Observation:
    return observe_battle(battle, legal_action_mask(battle.position))
