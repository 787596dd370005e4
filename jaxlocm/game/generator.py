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
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import ranks
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import KEYWORD_LETTERS, MAX_MANA, POOL_SIZE, Kind, Weights

MANA = 100  # budgets are whole hundredths, so rounding never decides what a card can afford
OFFICIAL = Weights()


AREA_KEEPS_PERCENT = (100, 70, 60)
DRAW_PRICES = (0, 0, 1, 1, 2)
HEALTH_PRICES = (0, 0, 1, 1)


class Extras(NamedTuple):
    """Something for each of the five properties that a card buys."""

    area: Array
    keyword_count: Array
    draw: Array
    healing: Array
    damage: Array


def generate_pool(key: PRNGKeyArray, weights: Weights = OFFICIAL) -> Shaped[Card, "120"]:
    """A new pool, sorted by cost and numbered."""
    uniforms = iter(materialize(chance.uniform(key, (11, POOL_SIZE))))
    kind = by_weight(next(uniforms), weights.kind)
    cost = _sorted(materialize(by_weight(next(uniforms), weights.cost)))
    most_keywords = np.count_nonzero(weights.keyword) * (kind != Kind.BLUE)
    wanted = Extras(
        area=by_weight(next(uniforms), weights.area),
        keyword_count=jnp.minimum(by_weight(next(uniforms), weights.keyword_count), most_keywords),
        draw=by_weight(next(uniforms), weights.draw),
        healing=by_weight(next(uniforms), weights.healing),
        damage=by_weight(next(uniforms), weights.damage),
    )
    bought, budget = _buy(wanted, cost * MANA, Extras(*_shuffled(next(uniforms), len(wanted))))
    keyword_turns = _shuffled(next(uniforms), len(KEYWORD_LETTERS))
    if len(set(weights.keyword)) > 1:
        keyword_turns = _raced(chance.fold_in(key, 2**16), weights.keyword)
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
    return materialize(pool)


def _buy(wanted: Extras, budget: Array, turns: Extras) -> tuple[Extras, Array]:
    """Buys each property in its turn, dropping what the budget no longer covers."""
    price = (
        (turns.draw, MANA * _look_up(DRAW_PRICES, wanted.draw)),
        (turns.healing, MANA * _look_up(HEALTH_PRICES, wanted.healing)),
        (turns.damage, MANA * _look_up(HEALTH_PRICES, wanted.damage)),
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


def _raced(key: PRNGKeyArray, weights: tuple[float, ...]) -> list[Int[Array, " cards"]]:
    """As `_shuffled`, when each next thing is drawn in proportion to its weight."""
    waits = -jnp.log(chance.uniform(key, (len(weights), POOL_SIZE)))
    arrivals = waits / np.array(weights, np.float32)[:, None]
    return list(jax.vmap(ranks, 1, 1)(materialize(arrivals)))


def _sorted(costs: Int[Array, " cards"]) -> Int[Array, " cards"]:
    """A counting sort. Only costs need sorting: all else is drawn independently, given the cost."""
    at_most = (costs <= jnp.arange(MAX_MANA)[:, None]).sum(axis=1)
    return (jnp.arange(costs.size) >= at_most[:, None]).sum(axis=0)
