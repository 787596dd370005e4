"""What cards do to creatures and creatures to each other. Everything here broadcasts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, Shaped

from jaxlocm.arrays.materialize import materialize, materialized
from jaxlocm.arrays.ops import short_sum
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import LANE_SIZE, LANES, Area, Keyword, Kind


class Effects(NamedTuple):
    """What an action does to the players."""

    own_health: Array
    enemy_health: Array
    draw: Array


class Fight(NamedTuple):
    attacker: Creature  # afterwards; empty if it died
    defender: Creature
    effects: Effects


def card_effects(card: Card, times: Array) -> Effects:
    """A card's effects happen once for each creature that it places or hits."""
    return Effects(card.own_health * times, card.enemy_health * times, card.draw * times)


def item_on_opponent(item: Card) -> Effects:
    return Effects(item.own_health, item.enemy_health + item.defense, item.draw)


@materialized
def item_on_creature(item: Card, creature: Creature) -> Creature:
    is_green = item.kind == Kind.GREEN
    keywords = jnp.where(
        is_green, creature.keywords | item.keywords, creature.keywords & ~item.keywords
    )
    readied = is_green & item.has(Keyword.CHARGE) & ~creature.has_attacked
    absorbed = (keywords & Keyword.WARD != 0) & (item.defense < 0)
    defense = creature.defense + jnp.where(absorbed, 0, item.defense)
    return creature.replace(
        attack=jnp.maximum(creature.attack + item.attack, 0),
        defense=defense,
        keywords=jnp.where(absorbed, keywords & ~Keyword.WARD, keywords),
        ready=creature.ready | readied,
    ).only(creature.present & (defense > 0))


def attack_opponent(attacker: Creature) -> Effects:
    drained = jnp.where(attacker.has(Keyword.DRAIN), attacker.attack, 0)
    return Effects(drained, -attacker.attack, jnp.zeros_like(drained))


@materialized
def fight(attacker: Creature, defender: Creature) -> Fight:
    damage = _damage(attacker, defender)
    drained = jnp.where(attacker.has(Keyword.DRAIN), damage, 0)
    excess = jnp.maximum(damage - defender.defense, 0)
    breakthrough = jnp.where(attacker.has(Keyword.BREAKTHROUGH), excess, 0)
    return Fight(
        attacker=_struck(exhausted(attacker), by=defender),
        defender=_struck(defender, by=attacker),
        effects=Effects(drained, -breakthrough, jnp.zeros_like(drained)),
    )


def exhausted(attacker: Creature) -> Creature:
    return attacker.replace(ready=False, has_attacked=True)


def kills(striker: Card | Creature, victim: Card | Creature) -> Array:
    damage = _damage(striker, victim)
    return (damage >= victim.defense) | (striker.has(Keyword.LETHAL) & (damage > 0))


def _damage(striker: Card | Creature, victim: Card | Creature) -> Array:
    return jnp.where(victim.has(Keyword.WARD), 0, striker.attack)


def _struck(victim: Creature, by: Creature) -> Creature:
    keywords = jnp.where(by.attack > 0, victim.keywords & ~Keyword.WARD, victim.keywords)
    wounded = victim.replace(defense=victim.defense - _damage(by, victim), keywords=keywords)
    return wounded.only(~kills(by, victim))


def arrivals(
    area: Int[Array, "*cards"], lane: Int[Array, "*cards"], own: Shaped[Creature, "lane=2 place=3"]
) -> Int[Array, "*cards lane=2"]:
    """How many creatures a summon adds to each lane: the card, and its copy if there is room."""
    chosen = jnp.arange(LANES) == lane[..., None]
    copied = area[..., None] == jnp.where(chosen, Area.LANE, Area.BOTH_LANES)
    room = LANE_SIZE - short_sum(own.present)
    return jnp.minimum(chosen.astype(jnp.int32) + copied, room)


@materialized
def creatures_hit(item: Card, board: Creature) -> Int[Array, "*items side=2 lane=2 place=3"]:
    """For each slot, how many an item aimed at it would reach."""
    return sum_over_area(item.area, board.present.astype(jnp.int32))


def sum_over_area(
    area: Int[Array, "..."], values: Int[Array, "*sides lane=2 place=3"]
) -> Int[Array, "*sides lane=2 place=3"]:
    """For each slot, the total over the slots that an item aimed at it would reach."""
    values = materialize(values)
    lane = short_sum(values)[..., None]
    both_lanes = short_sum(lane[..., 0])[..., None, None]
    return jnp.where(area == Area.TARGET, values, jnp.where(area == Area.LANE, lane, both_lanes))
