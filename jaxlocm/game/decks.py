"""Before the battle: the cards that each version deals, and how decks are picked from them."""

import csv
import functools
from collections.abc import Callable
from importlib import resources
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.game.arrays import bits, by_weight, fold_in, permutation, ranks, select, split, uniform
from jaxlocm.game.battle import Battle, start_battle
from jaxlocm.game.cards import Card, as_cards
from jaxlocm.game.rules import (
    DRAFT_CARDS,
    KEYWORD_LETTERS,
    LOCM_12,
    MAX_COPIES,
    MAX_MANA,
    OFFER_SIZE,
    OFFICIAL_WEIGHTS,
    POOL_SIZE,
    GivenCard,
    Kind,
    Rules,
    Weights,
    keyword_bits,
)
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.hints import materialize

Pool = Shaped[Card, " pool"]
"""The 120 cards of a 1.5 game, or the offers of a 1.2 game laid end to end."""

Picks = Int[Array, "30"]
"""A deck, as places in the pool, in the order picked."""

DeckBuilder = Callable[[PRNGKeyArray, Pool], Picks]
"""Builds a whole deck. In a draft, each pick may depend only on the offers up to its own."""

NOT_PICKED = -1


class Deal(NamedTuple):
    """All the chance in a game."""

    pool: Pool
    draw_order: Int[Array, "seat=2 30"]


FIXED_POOLS_KEY = np.array([0x4C4F434D, 0x706F6F6C], np.uint32)  # which no seed gives


def deal(rules: Rules, key: PRNGKeyArray) -> Deal:
    keys = split(key, 3)
    if rules.pools is None:
        pool = _new_pool(rules, keys[0])
    else:
        pool = fixed_pool(rules, bits(keys[0]) % rules.pools)
    return Deal(pool, jax.vmap(lambda key: permutation(key, rules.sizes.deck_size))(keys[1:]))


def fixed_pool(rules: Rules, number: Int[Array, ""] | int) -> Pool:
    return _new_pool(rules, fold_in(jnp.asarray(FIXED_POOLS_KEY), number))


def _new_pool(rules: Rules, key: PRNGKeyArray) -> Pool:
    if rules.draft:
        pool = generate_offers(key, rules)
    elif rules.card_set:
        pool = _pool_from_set(key, rules.card_set)
    else:
        pool = generate_pool(key, rules.weights)
    for number, deck in enumerate(rules.given_decks):
        pool = _with_given_deck(pool, deck, number)
    return pool


# The generator of 1.5: each card spends its cost on properties, and the rest on its stats.

MANA = 100  # budgets are whole hundredths, so rounding never decides what a card can afford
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


def generate_pool(key: PRNGKeyArray, weights: Weights = OFFICIAL_WEIGHTS) -> Shaped[Card, "120"]:
    """A new pool, sorted by cost and numbered."""
    uniforms = iter(materialize(uniform(key, (11, POOL_SIZE))))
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
        keyword_turns = _raced(fold_in(key, 2**16), weights.keyword)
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
    bought = wanted._replace(
        keyword_count=paid_in(turns.keyword_count) // MANA,
        draw=wanted.draw * draw,
        healing=wanted.healing * healing,
        damage=wanted.damage * damage,
    )
    return bought, budget


def _look_up(table: tuple[int, ...], options: Array) -> Array:
    return sum((jnp.where(options == at, value, 0) for at, value in enumerate(table)), 0 * options)


def _shuffled(uniforms: Float[Array, " cards"], size: int) -> list[Int[Array, " cards"]]:
    """For each of `size` things, its turn in each card's own random order."""
    digit_bits = 3
    orders = np.array(list(permutations(range(size)))) @ (1 << digit_bits * np.arange(size))
    order = jnp.asarray(orders)[(uniforms * len(orders)).astype(jnp.int32)]
    return [order >> digit_bits * thing & (1 << digit_bits) - 1 for thing in range(size)]


def _raced(key: PRNGKeyArray, weights: tuple[float, ...]) -> list[Int[Array, " cards"]]:
    """As `_shuffled`, when each next thing is drawn in proportion to its weight."""
    waits = -jnp.log(uniform(key, (len(weights), POOL_SIZE)))
    arrivals = waits / np.array(weights, np.float32)[:, None]
    return list(jax.vmap(ranks, 1, 1)(materialize(arrivals)))


def _sorted(costs: Int[Array, " cards"]) -> Int[Array, " cards"]:
    """A counting sort. Only costs need sorting: all else is drawn independently, given the cost."""
    at_most = (costs <= jnp.arange(MAX_MANA)[:, None]).sum(axis=1)
    return (jnp.arange(costs.size) >= at_most[:, None]).sum(axis=0)


# The draft of 1.2, and users' own cards.


@functools.cache
def fixed_cards() -> Shaped[Card, "160"]:
    """The cards, in the order of their ids, which start at 1."""
    rows = _fixed_rows()
    numbers = ("id", "cost", "attack", "defense", "own_health", "enemy_health", "draw")
    return Card.of(
        present=True,
        kind=[getattr(Kind, row["type"].upper()) for row in rows],
        keywords=[keyword_bits(row["keywords"]) for row in rows],
        **{name: [int(row[name]) for row in rows] for name in numbers},
    )


def fixed_names() -> list[str]:
    return [row["name"] for row in _fixed_rows()]


def _fixed_rows() -> list[dict[str, str]]:
    table = resources.files("jaxlocm.game").joinpath("cards_12.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(table.splitlines()))


def draft_cards(rules: Rules) -> Shaped[Card, " cards"]:
    if not rules.card_set:
        return fixed_cards()
    return as_cards(rules.card_set).replace(id=np.arange(len(rules.card_set)) + 1)


def generate_offers(key: PRNGKeyArray, rules: Rules = LOCM_12) -> Shaped[Card, "90"]:
    """An offer for each pick, one after another, of three distinct cards from this game's sixty."""
    cards = jax.tree.map(jnp.asarray, draft_cards(rules))
    subset_key, offer_key = split(key)
    subset = permutation(subset_key, cards.shape[0], DRAFT_CARDS)

    # Each card is drawn from those that remain, then stepped past the ones already offered.
    remaining = len(subset) - np.arange(OFFER_SIZE)[:, None]
    uniforms = uniform(offer_key, (OFFER_SIZE, rules.sizes.deck_size))
    a, b, c = (uniforms * remaining).astype(jnp.int32)
    b += b >= a
    c += c >= jnp.minimum(a, b)
    c += c >= jnp.maximum(a, b)
    return materialize(cards[subset[jnp.column_stack([a, b, c]).ravel()]])


def _pool_from_set(key: PRNGKeyArray, card_set: tuple[GivenCard, ...]) -> Pool:
    """Sorted by cost, as a generated one is. A set that is too small is repeated."""
    cards = as_cards(sorted(card_set, key=lambda card: card.cost))
    drawn = permutation(key, len(card_set))[np.arange(POOL_SIZE) % len(card_set)]
    return jax.tree.map(jnp.asarray, cards)[jnp.sort(drawn)].replace(id=np.arange(POOL_SIZE))


def given_picks(pool: Pool, deck_size: int, number: int) -> Int[np.ndarray, "30"]:
    """The places of a given deck: one in every so many, so that a draft can take them all."""
    return np.arange(deck_size, dtype=np.int32) * (len(pool) // deck_size) + number


def _with_given_deck(pool: Pool, deck: tuple[GivenCard, ...], number: int) -> Pool:
    is_pick = np.arange(len(pool))[:, None] == given_picks(pool, len(deck), number)
    cards = GivenCard(*(is_pick @ np.array(deck)).T)
    return select(is_pick.any(axis=1), pool.replace(**cards._asdict()), pool)


def require_picks(rules: Rules, picks: Any, *batch: int) -> None:
    """Of what a builder, which may be a user's, has returned."""
    count = rules.sizes.deck_size
    if jnp.shape(picks) != (*batch, count) or not jnp.issubdtype(picks.dtype, jnp.integer):
        raise JaxlocmError(f"decks: a builder must return {count} integers: places in the pool")


def public_pool(rules: Rules, pool: Pool | None) -> Pool | None:
    """What a player may be shown. With given decks, the pool only carries them to the table."""
    return None if rules.given_decks else pool


# From the pool to the battle.


Seat = Int[Array, ""] | int


class Building(NamedTuple):
    """The deck-building phase. The players pick in turn, one card a step."""

    pool: Pool
    picks: Int[Array, "seat=2 30"]

    @staticmethod
    def of(rules: Rules, pool: Pool, picks: int = NOT_PICKED) -> "Building":
        """At its start. With any other `picks` it is over, and nobody knows who picked what."""
        shape = 2, rules.sizes.deck_size
        return Building(jax.tree.map(jnp.asarray, pool), jnp.full(shape, picks, jnp.int32))

    @property
    def is_under_way(self) -> Bool[Array, ""]:
        return self.picks[..., -1, -1] == NOT_PICKED

    @property
    def is_draft(self) -> bool:
        return self.pool.shape != (POOL_SIZE,)

    def picks_made(self, seat: Seat) -> Int[Array, ""]:
        return (self.picks[seat] != NOT_PICKED).sum()

    def first_on_offer(self, seat: Seat) -> Int[Array, ""]:
        """Where in the pool the cards start that this seat chooses from."""
        return OFFER_SIZE * self.picks_made(seat) if self.is_draft else jnp.int32(0)

    def offer(self, seat: Seat) -> Shaped[Card, " offer"]:
        places = self.first_on_offer(seat) + jnp.arange(OFFER_SIZE)
        return self.pool[places] if self.is_draft else self.pool

    def offered_so_far(self, seat: Seat) -> Pool:
        is_seen = np.arange(len(self.pool)) < self.first_on_offer(seat) + OFFER_SIZE
        return self.pool.only(is_seen) if self.is_draft else self.pool

    def legal_picks(self, seat: Seat, num_actions: int = POOL_SIZE) -> Bool[Array, " actions"]:
        actions = jnp.arange(num_actions)
        if self.is_draft:
            return actions < OFFER_SIZE
        copies = (self.picks[seat][:, None] == actions).sum(axis=0)
        return (actions < POOL_SIZE) & (copies < MAX_COPIES)

    def after_pick(self, seat: Seat, action: Int[Array, ""]) -> "Building":
        is_own = jnp.arange(2)[:, None] == seat
        is_next = jnp.arange(self.picks.shape[-1]) == self.picks_made(seat)
        card = self.first_on_offer(seat) + action
        return self._replace(picks=jnp.where(is_own & is_next, card, self.picks))


def battle_with(rules: Rules, deal: Deal, picks: Int[Array, "seat=2 30"]) -> Battle:
    return start_battle(rules, deal.pool[picks], deal.draw_order)


def shuffled(key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> Int[Array, "seat=2 30"]:
    """A draw order with the empty places first. Emptying one leaves the rest in their order."""
    tickets = jnp.where(decks.present, bits(key, decks.shape) | 1, 0)
    turns = materialize(jax.vmap(ranks)(materialize(tickets)))
    places = np.arange(decks.shape[-1], dtype=np.int32)
    order = jnp.where(turns[:, None] == places[:, None], places, 0).sum(-1, dtype=jnp.int32)
    return materialize(order)


def battle_between(rules: Rules, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> Battle:
    """A deck may have empty places, which count as drawn before the game."""
    order = shuffled(key, decks)
    gone = (~decks.present).sum(axis=1)
    battle = start_battle(rules, decks, jax.vmap(jnp.roll)(order, -gone))
    heroes = zip(battle.position[:2], gone, strict=True)
    me, enemy = (hero.replace(deck_size=hero.deck_size - count) for hero, count in heroes)
    return battle._replace(position=battle.position._replace(me=me, enemy=enemy), draw_order=order)
