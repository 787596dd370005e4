"""The card generator of LOCM 1.5: a card spends its cost on properties, and the rest on stats."""

from itertools import permutations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays import chance
from jaxlocm.arrays.chance import by_weight
from jaxlocm.arrays.once import once
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import KEYWORD_LETTERS, MAX_MANA, POOL_SIZE, Kind

MANA = 100  # budgets are whole hundredths, so rounding never decides what a card can afford


class Property(NamedTuple):
    """Options 0, 1, 2... of a property: how often each is drawn, and what it costs."""

    weights: tuple[int, ...]
    prices: tuple[int, ...]


KIND_WEIGHTS = (4, 2, 2, 2)
AREA_WEIGHTS = (50, 25, 25)
AREA_KEEPS_PERCENT = (100, 70, 60)
KEYWORD_COUNT_WEIGHTS = (10, 5, 3, 2, 1, 1, 1)
DRAW = Property(weights=(100, 50, 25, 25, 5), prices=(0, 0, 1, 1, 2))
HEALTH = Property(weights=(100, 50, 25, 25), prices=(0, 0, 1, 1))


class Extras(NamedTuple):
    """Something for each of the five properties that a card buys."""

    area: Array
    keyword_count: Array
    draw: Array
    healing: Array
    damage: Array


def generate_pool(key: PRNGKeyArray) -> Shaped[Card, "120"]:
    """A new pool, sorted by cost and numbered."""
    uniforms = iter(once(chance.uniform(key, (11, POOL_SIZE))))
    kind = by_weight(next(uniforms), KIND_WEIGHTS)
    cost = _sorted(once((next(uniforms) * (MAX_MANA + 1)).astype(jnp.int32)))
    wanted = Extras(
        area=by_weight(next(uniforms), AREA_WEIGHTS),
        keyword_count=by_weight(next(uniforms), KEYWORD_COUNT_WEIGHTS) * (kind != Kind.BLUE),
        draw=by_weight(next(uniforms), DRAW.weights),
        healing=by_weight(next(uniforms), HEALTH.weights),
        damage=by_weight(next(uniforms), HEALTH.weights),
    )
    bought, budget = _buy(wanted, cost * MANA, Extras(*_shuffled(next(uniforms), len(wanted))))
    keyword_turns = _shuffled(next(uniforms), len(KEYWORD_LETTERS))
    keywords = sum((turn < bought.keyword_count) << bit for bit, turn in enumerate(keyword_turns))

    # The referee's settings call this bonus normal, but it draws it uniformly.
    attack, defense = ((budget / MANA + 1 + 2 * next(uniforms)).astype(jnp.int32) for _ in range(2))
    sign = jnp.where((kind == Kind.RED) | (kind == Kind.BLUE), -1, 1)
    pool = Card.of(
        present=True,
        id=np.arange(POOL_SIZE),
        kind=kind,
        cost=cost,
        attack=jnp.where(kind == Kind.BLUE, 0, sign * attack),
        defense=sign * defense,
        keywords=keywords,
        own_health=bought.healing,
        enemy_health=-bought.damage,
        draw=bought.draw,
        area=bought.area,
    )
    return once(pool)


def _buy(wanted: Extras, budget: Array, turns: Extras) -> tuple[Extras, Array]:
    """Buys each property in its turn, dropping what the budget no longer covers."""
    price = (
        (turns.draw, MANA * _look_up(DRAW.prices, wanted.draw)),
        (turns.healing, MANA * _look_up(HEALTH.prices, wanted.healing)),
        (turns.damage, MANA * _look_up(HEALTH.prices, wanted.damage)),
    )
    keeps_percent = _look_up(AREA_KEEPS_PERCENT, wanted.area)

    def take_turn(budget: Array, turn: Array) -> tuple[Array, Array]:
        asked = sum(jnp.where(its_turn == turn, its_price, 0) for its_turn, its_price in price)
        paid = jnp.where(asked <= budget, asked, 0)
        for_keywords = MANA * jnp.minimum(wanted.keyword_count, budget // MANA)
        paid = jnp.where(turns.keyword_count == turn, for_keywords, paid)
        return jnp.where(turns.area == turn, budget * keeps_percent // 100, budget - paid), paid

    every_turn = jnp.arange(len(wanted))
    budget, paid = jax.lax.scan(take_turn, budget, every_turn)

    def paid_in(turn: Array) -> Array:
        return jnp.where(every_turn[:, None] == turn, paid, 0).sum(axis=0)

    draw, healing, damage = (paid_in(its_turn) == its_price for its_turn, its_price in price)
    keyword_count = paid_in(turns.keyword_count) // MANA
    return Extras(
        wanted.area,
        keyword_count,
        wanted.draw * draw,
        wanted.healing * healing,
        wanted.damage * damage,
    ), budget


def _look_up(table: tuple[int, ...], options: Array) -> Array:
    return sum((jnp.where(options == at, value, 0) for at, value in enumerate(table)), 0 * options)


def _shuffled(uniform: Float[Array, " cards"], size: int) -> list[Int[Array, " cards"]]:
    """For each of `size` things, its turn in each card's own random order."""
    digit_bits = 3
    orders = np.array(list(permutations(range(size)))) @ (1 << digit_bits * np.arange(size))
    order = jnp.asarray(orders)[(uniform * len(orders)).astype(jnp.int32)]
    return [order >> digit_bits * thing & (1 << digit_bits) - 1 for thing in range(size)]


def _sorted(costs: Int[Array, " cards"]) -> Int[Array, " cards"]:
    """A counting sort. Only costs need sorting: all else is drawn independently, given the cost."""
    at_most = (costs <= jnp.arange(MAX_MANA)[:, None]).sum(axis=1)
    return (jnp.arange(costs.size) >= at_most[:, None]).sum(axis=0)
