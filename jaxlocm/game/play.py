"""One action within a turn, and a preview of what every action would change."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Shaped

from jaxlocm.game.arrays import entry, first, select, short_sum, without
from jaxlocm.game.battle import ActionTable, Hero, Move, Position, decode
from jaxlocm.game.cards import Card, Creature, creature_from
from jaxlocm.game.rules import ENEMY, HEALTH_PER_DRAW, OWN, Area, Keyword, Kind, Rules
from jaxlocm.xla.hints import materialize, materialized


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
    """How many creatures a summon adds to each lane: the card, and any copy that has room."""
    lanes, places = own.shape
    chosen = jnp.arange(lanes) == lane[..., None]
    copied = area[..., None] == jnp.where(chosen, Area.LANE, Area.BOTH_LANES)
    room = places - short_sum(own.present)
    return jnp.minimum(chosen.astype(jnp.int32) + copied, room)


def most_arrivals(area: Int[Array, "*cards"], lanes: int) -> Int[Array, "*cards"]:
    """Of a summon onto an empty board."""
    return jnp.where(area == Area.BOTH_LANES, lanes, 1 + area)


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


Board = Shaped[Creature, "side=2 lane=2 place=3"]


def _slots_of(board: Board) -> Int[np.ndarray, "side=2 lane=2 place=3"]:
    return np.arange(math.prod(board.shape), dtype=np.int32).reshape(board.shape)


class Outcome(NamedTuple):
    board: Board  # with a gap where a creature died
    effects: Effects


def play(rules: Rules, position: Position, action: Int[Array, ""]) -> Position:
    """The position after a legal action other than a pass."""
    move = decode(position, action)
    me = position.me
    card = entry(position.hand, move.card)
    outcome = select(
        move.is_attack,
        _attack(position.board, move),
        select(
            move.is_summon,
            _summon(rules, position.board, card, move),
            _use(rules, position.board, card, move),
        ),
    )
    board, effects = materialize(outcome)
    paid = me.replace(mana=me.mana - card.cost, hand_size=me.hand_size - 1)
    me = select(move.is_attack, me, paid).replace(draws=me.draws + effects.draw)
    return position._replace(
        me=_change_health(rules, me, effects.own_health),
        enemy=_change_health(rules, position.enemy, effects.enemy_health),
        hand=without(position.hand, move.card),
        board=_close_gaps(rules, board),
    )


def _summon(rules: Rules, board: Board, card: Card, move: Move) -> Outcome:
    arriving = arrivals(card.area, move.lane, board[OWN])
    _, lanes, places = board.shape
    past_last = np.arange(places) - short_sum(board[OWN].present)[:, None]
    filled = (
        (_slots_of(board) < lanes * places) & (past_last >= 0) & (past_last < arriving[:, None])
    )
    creature = creature_from(card)
    if rules.areas:
        is_copy = (past_last > 0) | (jnp.arange(lanes)[:, None] != move.lane)
        creature = creature.replace(instance=card.instance + is_copy)
    return Outcome(select(filled, creature, board), card_effects(card, short_sum(arriving)))


def _use(rules: Rules, board: Board, item: Card, move: Move) -> Outcome:
    hit = move.target == _slots_of(board)
    if rules.areas:
        hit = board.present & (sum_over_area(item.area, hit.astype(jnp.int32)) > 0)
    return Outcome(
        select(hit, item_on_creature(item, board), board),
        select(move.target < 0, item_on_opponent(item), card_effects(item, hit.sum())),
    )


def _attack(board: Board, move: Move) -> Outcome:
    slots = board.reshape(-1)
    attacker = entry(slots, move.attacker)
    at_opponent = move.target < 0
    outcome = fight(attacker, entry(slots, move.target))
    attacker_after = select(at_opponent, exhausted(attacker), outcome.attacker)
    board = select(move.target == _slots_of(board), outcome.defender, board)
    return Outcome(
        select(move.attacker == _slots_of(board), attacker_after, board),
        select(at_opponent, attack_opponent(attacker), outcome.effects),
    )


def _close_gaps(rules: Rules, board: Board) -> Board:
    # Only an area can leave two gaps ahead of a survivor.
    for _ in range(board.shape[-1] - 1 if rules.areas else 1):
        board = without(board, first(~board.present))
    return board


def _change_health(rules: Rules, hero: Hero, change: Array) -> Hero:
    """Damage earns extra draws: by breaking runes, or for every five health lost."""
    health = hero.health + change
    if rules.runes:
        rune = hero.unbroken_rune(health)
        earned = (hero.rune - rune) // HEALTH_PER_DRAW
        return hero.replace(health=health, rune=rune, draws=hero.draws + earned)
    earned, rest = divmod(hero.health_lost + jnp.maximum(-change, 0), HEALTH_PER_DRAW)
    return hero.replace(health=health, health_lost=rest, draws=hero.draws + earned)


class Material(NamedTuple):
    """Totals over creatures, counted for the player to move and against its opponent."""

    creatures: Array
    attack: Array
    defense: Array


class Change(NamedTuple):
    material: Material
    effects: Effects


def preview(position: Position) -> ActionTable[Change]:
    """The change that each action makes at once. An illegal action's entry is arbitrary."""
    hand, own, enemy = position.hand, position.board[OWN], position.board[ENEMY]
    zero = jnp.int32(0)
    unchanged = Material(zero, zero, zero)

    card = hand[:, None]
    placed = arrivals(card.area, jnp.arange(len(own)), own).sum(axis=-1)
    summoned = Material(placed, placed * card.attack, placed * card.defense)

    attacker, defender = own[:, :, None], enemy[:, None, :]
    outcome = fight(attacker, defender)
    traded = jax.tree.map(
        jnp.subtract, _growth(attacker, outcome.attacker), _growth(defender, outcome.defender)
    )
    return ActionTable(
        end_turn=Change(unchanged, Effects(zero, zero, zero)),
        summon=Change(summoned, card_effects(card, placed)),
        use_on_opponent=Change(unchanged, item_on_opponent(hand)),
        use_on_creature=_items_on_creatures(position),
        attack_opponent=Change(unchanged, attack_opponent(own)),
        attack_creature=Change(traded, outcome.effects),
    )


def _items_on_creatures(position: Position) -> Change:
    item, board = position.hand[:, None, None, None], position.board
    sign = jnp.where(jnp.arange(2) == OWN, 1, -1)[:, None, None]
    growth = _growth(board, item_on_creature(item, board))
    material = Material(*(sign * sum_over_area(item.area, part) for part in growth))
    return Change(material, card_effects(item, creatures_hit(item, board)))


def _growth(before: Creature, after: Creature) -> Material:
    return Material(
        after.present.astype(jnp.int32) - before.present,
        after.attack - before.attack,
        after.defense - before.defense,
    )
