"""A search past the turn: it judges the best afterstates by playing on in determinizations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.env.belief import sample_battle
from jaxlocm.env.observation import Observation, observe_battle, with_plays, without_history
from jaxlocm.game.arrays import first_best, select, split, take
from jaxlocm.game.battle import PASS, Battle, Plays, Position, end_turn, legal_action_mask
from jaxlocm.game.decks import Pool
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules
from jaxlocm.player import Player, bound
from jaxlocm.search import beam
from jaxlocm.search.beam import Actions, PolicyValueFn, if_any
from jaxlocm.search.belief import DeckPrior, sample_enemy_deck
from jaxlocm.xla.guards import varying_with
from jaxlocm.xla.hints import fast_vmap, materialize

Critic = Callable[..., Float[Array, ""]]
"""A privileged critic: the value for the player to move, given the other hand and any carry."""


def values_ahead(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    critic: Critic,
    key: PRNGKeyArray,
    battles: Battle,
    turns: int,
    pool: Pool | None = None,
    carries: tuple[Any, Any] = ((), ()),
) -> Float[Array, "turns battles"]:
    """For the player who now ends its turn in each battle: the value after each later turn.

    `carries` are that player's and its opponent's, with a row for each battle.
    """
    seats = battles.position.seat

    def value(battle: Battle, seat: Array, carry: Any) -> Array:
        result = jnp.where(battle.position.winner == seat, 1.0, -1.0)
        estimate = critic(_seen_in(battle, pool), battle.enemy_hand, *if_any(carry))
        estimate = jnp.where(battle.position.seat == seat, estimate, -estimate)
        return jnp.where(battle.position.is_over, result, estimate)

    def take_turn(loop: tuple, _: None) -> tuple[tuple, Array]:
        battles, (waiting, moving) = loop
        battles, moved = played_turn(rules, policy_value_fn, key, battles, moving, pool)
        battles = passed_turn(rules, battles)
        return (battles, (moved, waiting)), _for_each(value)(battles, seats, waiting)

    start = varying_with((policy_value_fn, battles), (passed_turn(rules, battles), carries))
    return jax.lax.scan(take_turn, start, length=turns)[1]


def passed_turn(rules: Rules, battles: Battle) -> Battle:
    return jax.vmap(lambda one: select(one.position.is_over, one, end_turn(rules, one)))(battles)


def played_turn(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    battles: Battle,
    carries: Any,
    pool: Pool | None,
) -> tuple[Battle, Any]:
    """The battles and the movers' carries when the policy is about to pass."""

    def act(battle: Battle, carry: Any, goes_on: Array) -> tuple[dict[str, Any], Any, Array]:
        seen = _seen_in(battle, pool)
        logits, _, next_carry = policy_value_fn(key, seen, *if_any(carry))
        action = first_best(logits)
        acts = goes_on & (action != PASS) & ~battle.position.is_over
        after = battle.noting(action)._replace(position=play(rules, battle.position, action))
        return _changing(select(acts, after, battle)), select(goes_on, next_carry, carry), acts

    changed, carries, _ = jax.lax.while_loop(
        lambda loop: loop[2].any(),
        lambda loop: _for_each(act)(battles._replace(**loop[0]), *loop[1:]),
        (_changing(battles), carries, ~battles.position.is_over),
    )
    return battles._replace(**changed), carries


def _changing(battle: Battle) -> dict[str, Any]:
    """Within a turn. The loop need not copy the rest."""
    return {"position": battle.position, "plays": battle.plays}


def _for_each(function: Callable) -> Callable:
    return lambda *batches: materialize(fast_vmap(function)(*batches))


def _seen_in(battle: Battle, pool: Pool | None) -> Observation:
    observation = observe_battle(battle, legal_action_mask(battle.position))
    return with_plays(observation, battle.plays, pool) if battle.plays else observation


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
    player = beam.planning_player(planner, max(width, AFTERSTATES * count), (carry, carry))
    return player.with_clues()


def _best_after_replies(
    rules: Rules,
    width: int,
    count: int,
    functions: Functions,
    key: PRNGKeyArray,
    seen: Observation,
    carries: tuple,
) -> tuple[Actions, tuple]:
    policy_value_fn, critic, prior = functions
    # A network is shown the history only if it reads the plays. The belief always is.
    observation = seen if seen.plays else without_history(seen)

    def best_line() -> tuple[Actions, tuple]:
        own, theirs = carries
        lines = beam.best_turns(rules, policy_value_fn, key, observation, width, AFTERSTATES, own)
        # Every afterstate meets the same determinizations, so that their luck cancels.
        battles = sample_determinizations(prior, key, seen, count)
        past = lines.plays, (lines.carry, jax.vmap(lambda _: theirs)(lines.score))
        values = values_of_afterstates(
            rules, policy_value_fn, critic, key, lines.position, battles, TURNS, seen.pool, *past
        )
        scores = TRUST_IN_REPLIES * values.mean((0, 2)) + (1 - TRUST_IN_REPLIES) * lines.score
        best = first_best(scores, lines.is_used)
        if if_any(theirs):  # the imagined opponent answers the chosen line, in the first guess
            ended = _ending_in(take(battles, 0), *take((lines.position, lines.plays), best))
            reply = passed_turn(rules, take(ended, None)), take(theirs, None)
            theirs = take(played_turn(rules, policy_value_fn, key, *reply, seen.pool)[1], 0)
        return lines.actions[best], (take(lines.carry, best), theirs)

    wins, actions = beam.find_lethal(rules, observation.position)
    return jax.lax.cond(wins, lambda: (actions, carries), best_line)


def sample_determinizations(
    prior: DeckPrior, key: PRNGKeyArray, seen: Observation, count: int
) -> Battle:
    """An observation without the history gets the crude belief."""

    def determinize(key: PRNGKeyArray) -> Battle:
        deck_key, key = split(key)
        enemy_deck = sample_enemy_deck(prior, deck_key, seen) if seen.played else None
        return sample_battle(key, seen, enemy_deck)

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
    return determinization._replace(position=afterstate._replace(enemy=enemy), plays=plays)
