"""A search past the turn: it judges the best afterstates by playing on in determinizations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.ops import first_best, take
from jaxlocm.env.belief import sample_battle
from jaxlocm.env.history import WithHistory, without_history
from jaxlocm.env.plays import Plays, keeping_plays
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Battle, Position
from jaxlocm.players.belief import DeckPrior, sample_enemy_deck
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.lines import Actions
from jaxlocm.players.planning import planning_player
from jaxlocm.players.player import Player, bound, wants_history, wants_plays
from jaxlocm.players.playout import Critic, passed_turn, played_turn, values_ahead
from jaxlocm.players.search import PolicyValueFn, best_turns, if_any

Functions = tuple[PolicyValueFn, Critic, DeckPrior]

AFTERSTATES = 12  # positions in which the turn may end, from the beam
TURNS = 2  # played out after each afterstate, the opponent's first
TRUST_IN_REPLIES = 0.9  # the rest of an afterstate's score is the beam's own


def replying_player(
    rules: Rules,
    policy_value_fn: Partial,
    critic: Partial,
    prior: Partial,
    width: int,
    count: int,
    carry: Any = (),
) -> Player:
    """Takes a win if it finds one, and else the best afterstate over `count` determinizations.

    The opponent's true carry depends on its hidden hand. So the player keeps a second carry, that
    of the opponent which it has imagined in each of its turns so far.
    """
    planner = bound(_best_after_replies, (rules, width, count), (policy_value_fn, critic, prior))
    player = planning_player(planner, max(width, AFTERSTATES * count), (carry, carry))
    return player.with_clues(in_order=wants_plays(policy_value_fn, critic))


def _best_after_replies(
    rules: Rules,
    width: int,
    count: int,
    functions: Functions,
    key: PRNGKeyArray,
    seen: Any,
    carries: tuple,
) -> tuple[Actions, tuple]:
    (policy_value_fn, critic, prior), pool = functions, getattr(seen, "pool", None)
    observation = seen if wants_history(policy_value_fn) else without_history(seen)

    def best_line() -> tuple[Actions, tuple]:
        own, theirs = carries
        lines = best_turns(rules, policy_value_fn, key, observation, width, AFTERSTATES, own)
        # Every afterstate meets the same determinizations, so that their luck cancels.
        battles = sample_determinizations(prior, key, seen, count)
        past = lines.plays, (lines.carry, jax.vmap(lambda _: theirs)(lines.score))
        values = values_of_afterstates(
            rules, policy_value_fn, critic, key, lines.position, battles, TURNS, pool, *past
        )
        scores = TRUST_IN_REPLIES * values.mean((0, 2)) + (1 - TRUST_IN_REPLIES) * lines.score
        best = first_best(scores, lines.is_used)
        if if_any(theirs):  # the imagined opponent answers the chosen line, in the first guess
            ended = _ending_in(take(battles, 0), *take((lines.position, lines.plays), best))
            reply = passed_turn(rules, take(ended, None)), take(theirs, None)
            theirs = take(played_turn(rules, policy_value_fn, key, *reply, pool)[1], 0)
        return lines.actions[best], (take(lines.carry, best), theirs)

    wins, actions = find_lethal(rules, observation.position)
    return jax.lax.cond(wins, lambda: (actions, carries), best_line)


def sample_determinizations(prior: DeckPrior, key: PRNGKeyArray, seen: Any, count: int) -> Battle:
    """An observation without the history gets the crude belief."""

    def determinize(key: PRNGKeyArray) -> Battle:
        deck_key, key = split(key)
        has_history = isinstance(seen, WithHistory)
        enemy_deck = sample_enemy_deck(prior, deck_key, seen) if has_history else None
        return sample_battle(key, without_history(seen), enemy_deck)

    return jax.vmap(determinize)(split(key, count))


def values_of_afterstates(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    critic: Critic,
    key: PRNGKeyArray,
    afterstates: Position,
    determinizations: Battle,
    turns: int,
    pool: Pool | None = None,
    plays: Plays | None = None,
    carries: tuple[Any, Any] = ((), ()),
) -> Float[Array, "turns afterstates determinizations"]:
    """`plays` and `carries`, the player's and its opponent's, have a row for each afterstate."""
    shape = len(afterstates.turn), len(determinizations.position.turn)
    row, column = jnp.indices(shape).reshape(2, -1)
    battles = jax.vmap(_ending_in)(take(determinizations, column), *take((afterstates, plays), row))
    values = values_ahead(
        rules, policy_value_fn, critic, key, battles, turns, pool, take(carries, row)
    )
    return values.reshape(turns, *shape)


def _ending_in(determinization: Battle, afterstate: Position, plays: Plays | None) -> Battle:
    enemy = afterstate.enemy.replace(mana=determinization.position.enemy.mana)
    battle = determinization._replace(position=afterstate._replace(enemy=enemy))
    return keeping_plays(battle, plays) if plays else battle
