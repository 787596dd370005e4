"""Finds a win on this turn, without a network."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxlocm.arrays.chunked_cond import chunked_cond
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import first
from jaxlocm.arrays.varying import varying_with
from jaxlocm.game.actions import SLOTS
from jaxlocm.game.rules import ENEMY, LANE_SIZE, OWN, Area, Keyword, Kind, Rules
from jaxlocm.game.state import Position
from jaxlocm.players.lines import NO_ACTIONS, Actions, Lines

WIDTH = 96
BRANCHING = 8  # continuations tried for each line kept, those of the best lines first
GAMES_AT_ONCE = 256


def find_lethal(rules: Rules, position: Position) -> tuple[Bool[Array, ""], Actions]:
    """Whether it found one, and its actions. A win that it reports is real; it may miss one."""
    is_possible = _promise(position) > -jnp.inf
    none: tuple = np.False_, NO_ACTIONS
    search = functools.partial(_search, rules)
    return chunked_cond(is_possible, search, none, position, chunk_size=GAMES_AT_ONCE)


def _search(rules: Rules, position: Position) -> tuple[Bool[Array, ""], Actions]:
    def ranked(lines: Lines) -> Lines:
        return lines.scored(column_major(jax.vmap(_promise))(lines.position))

    def deepen(loop: tuple[Array, Lines]) -> tuple[Array, Lines]:
        depth, lines = loop
        gains = jnp.where(lines.legal_actions(), jnp.float32(0), -jnp.inf)
        longer = lines.extended(rules, depth, gains, BRANCHING * WIDTH)
        return depth + 1, ranked(longer.distinct()).best(WIDTH)

    _, lines = jax.lax.while_loop(
        lambda loop: loop[1].is_used.any() & ~loop[1].is_won.any(),
        deepen,
        varying_with(position, (jnp.int32(0), ranked(Lines.starting_at(position, WIDTH)))),
    )
    return lines.is_won.any(), lines.actions[first(lines.is_won)]


def _promise(position: Position) -> Float[Array, ""]:
    """A guess at the damage to spare: +inf after a win, and -inf where there can be none."""
    attackers, cards = _most_damage(position)
    health, enemies = position.enemy.health, position.board[ENEMY]
    price = jnp.where(cards > 0, position.hand.cost, 0).sum()
    affordable = jnp.minimum((position.me.mana + 1) / (price + 1), 1)
    walls = enemies.has(Keyword.GUARD) * (1 + enemies.defense + 2 * enemies.has(Keyword.WARD))
    # Damage that is done counts for a little more than damage that is hoped for.
    spare = attackers + 0.9 * affordable * cards.sum() - 0.8 * walls.sum() - 1.1 * health
    is_possible = attackers + cards.sum() >= health
    return jnp.where(health <= 0, jnp.inf, jnp.where(is_possible, spare, -jnp.inf))


def _most_damage(position: Position) -> tuple[Int[Array, ""], Int[Array, "8"]]:
    """Upper bounds on what the creatures in play can still deal, and on what each card can add."""
    hand, own = position.hand, position.board[OWN]
    hand = hand.only(hand.cost <= position.me.mana)
    is_green = hand.is_a(Kind.GREEN)
    gives_charge = (is_green & hand.has(Keyword.CHARGE)).any()
    may_attack = own.ready | (gives_charge & ~own.has_attacked)

    targets = jnp.where(hand.area == Area.LANE, LANE_SIZE, SLOTS)
    times = jnp.where(hand.area == Area.TARGET, 1, jnp.where(hand.is_creature, 2, targets))
    charges = hand.is_creature & (hand.has(Keyword.CHARGE) | gives_charge)
    each_time = jnp.maximum(-hand.enemy_health, 0) + (charges | is_green) * hand.attack
    at_opponent = hand.is_a(Kind.BLUE) * jnp.maximum(-hand.defense, 0)
    return (may_attack * own.attack).sum(), jnp.maximum(times * each_time, 0) + at_opponent
