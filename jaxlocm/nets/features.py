"""What the network is told of a position: each thing in it, how they relate, and the reach."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.game import play as combat
from jaxlocm.game.arrays import dot, short_sum, stack_columns, total, unstack_columns
from jaxlocm.game.battle import ActionTable, Hero, Position, by_number, legal_actions
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.play import Effects
from jaxlocm.game.rules import ENEMY, KEYWORD_LETTERS, LATE_ROUND, OWN, Area, Keyword, Kind
from jaxlocm.system.errors import require_type
from jaxlocm.xla.guards import usual_settings
from jaxlocm.xla.hints import materialize, materialized

STAT_LIMIT = 20  # stats have no cap, but beyond this the difference hardly matters


# Cards, creatures and players, as numbers of about unit size


@usual_settings()
def card_features(
    card: Card, *extra: ArrayLike, products: bool = True
) -> Float[Array, "*cards features"]:
    """A row for each card: its kind, cost, stats, effects, area, keywords and any `extra` columns.

    `products` adds combinations of those, such as an item's damage if it has an area.
    An empty slot's row is all zeros, here and in the other features.
    """
    require_type("card", card, Card, "a Card, such as observation.deck")
    return _columns(
        *(card.is_a(kind) for kind in range(4)),
        card.cost / 4 - 1,
        jnp.minimum(card.cost, 3) / 2,
        *_stat(card.attack),
        *_stat(card.defense),
        card.own_health / 2,
        card.enemy_health / 2,
        card.draw / 2,
        card.area == Area.LANE,
        card.area == Area.BOTH_LANES,
        *_keywords(card),
        *(_products(card) if products else ()),
        *extra,
        present=card.present,
    )


@usual_settings()
def hand_features(hand: Card, mana: Array, *, products: bool = True) -> Float[Array, "8 features"]:
    """`card_features`, and how each card's cost compares with the mana."""
    require_type("hand", hand, Card, "a Card, such as observation.position.hand")
    spare = mana - hand.cost
    return card_features(
        hand, spare >= 0, spare == 0, jnp.clip(spare, -4, 8) / 4, products=products
    )


@usual_settings()
def board_features(board: Creature) -> Float[Array, "side=2 lane=2 place=3 features"]:
    """A row for each creature: its side, stats, readiness and keywords."""
    require_type("board", board, Creature, "observation.position.board")
    is_enemy = jnp.arange(2)[:, None, None]
    return _columns(
        is_enemy,
        1 - is_enemy,
        *_stat(board.attack),
        *_stat(board.defense),
        board.attack == 0,
        board.defense == 1,
        board.ready,
        board.has_attacked,
        *_keywords(board),
        present=board.present,
    )


@usual_settings()
def player_features(position: Position) -> Float[Array, " features"]:
    """Both players' health, mana, draws and counts of cards, and the turn."""
    require_type("position", position, Position, "observation.position")
    return _columns(
        *_hero(position.me),
        *_hero(position.enemy),
        position.me.mana / 4,
        position.me.mana == 0,
        position.seat,
        position.turn / LATE_ROUND,
    )


def effect_columns(effects: Effects, position: Position) -> list[Array]:
    return [
        jnp.minimum(effects.own_health, STAT_LIMIT) / 4,
        jnp.maximum(effects.enemy_health, -STAT_LIMIT) / 4,
        effects.draw / 2,
        4 * (position.enemy.health + effects.enemy_health <= 0),
    ]


def _products(card: Card) -> list[Array]:
    """A card's worth is a product of its fields, which one narrow layer is slow to find."""
    attack, defense = (jnp.minimum(jnp.abs(stat), 12) / 4 for stat in (card.attack, card.defense))
    has_area, stats = card.area != Area.TARGET, attack + defense
    is_creature, is_green = card.kind == Kind.CREATURE, card.kind == Kind.GREEN
    hits_many, has_copy = has_area & ~is_creature, has_area & is_creature
    is_for_own_side = is_creature | is_green
    return [
        card.cost == 0,
        stats * (1 + has_area) / (card.cost + 1),
        *(has_area * effect / 2 for effect in (card.draw, card.enemy_health)),
        *(hits_many * effect / 2 for effect in (card.enemy_health, card.own_health, card.draw)),
        has_copy,
        has_copy * stats / 2,
        (hits_many & is_green) * attack,
        (hits_many & ~is_green) * defense,
        is_creature * attack,
        is_creature * defense,
        (is_for_own_side & card.has(Keyword.CHARGE)) * attack,
        *(
            is_for_own_side & card.has(each)
            for each in (Keyword.WARD, Keyword.LETHAL, Keyword.GUARD)
        ),
    ]


def _hero(hero: Hero) -> list[Array]:
    return [
        jnp.minimum(hero.health, 60) / 15 - 1.5,
        jnp.minimum(hero.health, 12) / 6 - 2,
        hero.max_mana / 4 - 1,
        hero.has_bonus,
        jnp.minimum(hero.draws, 8) / 2,
        hero.hand_size / 3 - 1.5,
        hero.deck_size / 10 - 2,
        jnp.minimum(hero.deck_size, 5) / 2.5 - 2,
        hero.rune / 15,
        hero.health_lost / 4,
    ]


def _stat(value: Array) -> tuple[Array, Array]:
    """Its size, and a closer look at the small values on which most fights turn."""
    return jnp.clip(value, -STAT_LIMIT, STAT_LIMIT) / 4, jnp.clip(value, -4, 4) / 2


def _keywords(card: Card | Creature) -> list[Array]:
    return [card.has(1 << bit) for bit in range(len(KEYWORD_LETTERS))]


def _columns(*columns: ArrayLike, present: ArrayLike = True) -> Array:
    """An empty slot is all zeros, so a layer without a bias needs no mask."""
    return stack_columns(
        [jnp.where(present, column, 0) for column in jnp.broadcast_arrays(*columns)]
    )


# Relations: how two creatures would fight, and how the hand fits the mana

OUTCOMES = 3  # of a fight
BySlot = TypeVar("BySlot", Array, Creature)


def fight_outcomes(own: Card | Creature, enemy: Creature) -> list[Bool[Array, "*pairs"]]:
    """Whether the enemy would die, whether ours would, and whether both. It broadcasts."""
    meet = own.present & enemy.present
    kills, dies = meet & combat.kills(own, enemy), meet & combat.kills(enemy, own)
    return [kills, dies, kills & dies]


def opposing_pairs(board: BySlot) -> tuple[BySlot, BySlot]:
    """Ours [lane, 3, 1] and the enemy's [lane, 1, 3], which broadcast to the pairs in each lane."""
    return board[OWN, :, :, None], board[ENEMY, :, None, :]


def arrivals_by_lane(card: Shaped[Card, "8 1"], own: Creature) -> Sequence[Int[Array, "8 lane=2"]]:
    """For each lane, the creatures that arrive in it when each card is summoned into each lane."""
    return unstack_columns(combat.arrivals(card.area, jnp.arange(len(own)), own))


def most_spent(
    hand: Shaped[Card, "8"], mana: Int[Array, ""]
) -> tuple[Int[Array, "8"], Int[Array, "8"]]:
    """For each card, the most mana that can be spent with it (0 if too dear), and without it."""
    # Bit n of a card's word says that some of the other cards cost n together.
    sums = jnp.ones(len(hand), jnp.int32)
    for other, cost in enumerate(jnp.unstack(hand.cost)):
        sums |= jnp.where(np.arange(len(hand)) == other, 0, sums << cost)

    def within(budget: Array) -> Array:
        return 31 - jax.lax.clz(sums & ((2 << budget) - 1))

    spare = mana - hand.cost
    return jnp.where(spare >= 0, hand.cost + within(jnp.maximum(spare, 0)), 0), within(mana)


def with_mana_fit(
    features: Float[Array, "8 features"], hand: Shaped[Card, "8"], mana: Int[Array, ""]
) -> Float[Array, "8 more_features"]:
    """Adds the mana that would go to waste with each card and without it."""
    with_it, without_it = most_spent(hand, mana)
    wasted = (jnp.minimum(mana - spent, 4) / 2 for spent in (with_it, without_it))
    columns = *wasted, with_it >= without_it, with_it > without_it
    fit = stack_columns([jnp.where(hand.present, column, 0) for column in columns])
    return materialize(jnp.concatenate([features, fit], axis=-1))


# A player's reach: the damage that it could still deal in this turn. It is an estimate.
#
# No line is played. Each action's own damage is added to that of the best set of other cards.

UNAFFORDABLE = -99


class Totals(NamedTuple):
    """Of one card, or of a set of them."""

    cost: Array
    damage: Array  # that each would add on today's board
    arrivals: Array
    chargers: Array  # those of the arrivals that can attack at once
    idle_attack: Array  # of the others
    # What the green items with an area do for each creature that they hit:
    area_damage: Array
    area_attack: Array
    area_charge: Array


@jax.jit  # so that it is traced only once
def reach(position: Position) -> Int[Array, "145"]:
    """For each action, the most damage of a turn that goes on with it. It ignores legality."""
    ready, gains = damage_gains(position)
    allowed = jax.tree.map(lambda legal, gain: legal * gain, legal_actions(position), gains)
    of_items = jnp.maximum(allowed.use_on_opponent, allowed.use_on_creature.max(axis=(1, 2, 3)))
    best = materialize(jnp.maximum(allowed.summon.max(axis=1), of_items))
    cards = _totals_of_cards(position, damage=best)

    sets = jax.tree.map(_over_sets, cards)
    is_affordable = sets.cost <= position.me.mana
    alone = jnp.where(is_affordable, sets.damage, UNAFFORDABLE)
    room = position.layout.slots - position.board[OWN].present.sum()
    together = alone + is_affordable * _combos(sets, room)
    # Only a summon is credited with a combo, since the creatures must come first.
    after_summon, after_item = (_best_with_each(each) for each in (together, alone))
    after_attack = jnp.maximum(after_item.max(), 0)
    after_summon, after_item = after_summon - cards.damage, after_item - cards.damage
    rest = ActionTable(
        end_turn=-ready,
        summon=after_summon[:, None],
        use_on_opponent=after_item,
        use_on_creature=after_item[:, None, None, None],
        attack_opponent=after_attack,
        attack_creature=after_attack,
    )
    return by_number(position, jax.tree.map(lambda gain, rest: ready + gain + rest, gains, rest))


@materialized
def damage_gains(position: Position) -> tuple[Int[Array, ""], ActionTable[Array]]:
    """What the ready creatures can deal now, and what each action deals or adds to that."""
    hand, board = position.hand, position.board
    own, is_guard = board[OWN], board.has(Keyword.GUARD)
    blows = own.attack * own.ready
    force, guards = materialize((short_sum(blows)[:, None], short_sum(is_guard[ENEMY])[:, None]))
    is_open = guards == 0

    def freed(force: Array) -> Array:
        """By the end of one guard, which gets its share of the attack that the lane holds back."""
        return force // jnp.maximum(guards, 1)

    card = hand[:, None]
    arriving = arrivals_by_lane(card, own)
    charge = card.has(Keyword.CHARGE) * card.attack * dot(arriving, jnp.unstack(is_open))

    item = hand[:, None, None, None]
    after = combat.item_on_creature(item, board)
    on_own = is_open * (after.attack * after.ready - blows)
    on_enemy = (is_guard & ~after.has(Keyword.GUARD)) * freed(force)
    on_each = jnp.where(np.arange(2)[:, None, None] == OWN, on_own, on_enemy)

    fight = combat.fight(board[OWN, :, :, None], board[ENEMY, :, None, :])
    breaks_guard = is_guard[ENEMY, :, None] & ~fight.defender.present
    opened = breaks_guard * freed(force - blows)[..., None]
    return short_sum((is_open * force)[:, 0]), ActionTable(
        end_turn=jnp.int32(0),
        summon=charge - combat.card_effects(card, total(arriving)).enemy_health,
        use_on_opponent=-combat.item_on_opponent(hand).enemy_health,
        use_on_creature=combat.sum_over_area(
            item.area, on_each - item.enemy_health * board.present
        ),
        attack_opponent=jnp.int32(0),
        attack_creature=opened - fight.effects.enemy_health - (is_open * blows)[..., None],
    )


def _totals_of_cards(position: Position, damage: Int[Array, "8"]) -> Totals:
    hand = position.hand
    has_area, charges = hand.area != Area.TARGET, hand.has(Keyword.CHARGE)
    arrivals = hand.is_creature * combat.most_arrivals(hand.area, position.layout.lanes)
    spreads = hand.is_a(Kind.GREEN) & has_area
    of_creatures = arrivals, arrivals * charges, arrivals * ~charges * hand.attack
    of_items = (spreads * each for each in (-hand.enemy_health, hand.attack, 1 * charges))
    return Totals(hand.cost, damage, *of_creatures, *of_items)


def _combos(sets: Totals, room: Array) -> Array:
    """What a set's green items with an area add by also hitting the creatures that it summons."""
    arrivals, chargers = jnp.minimum(sets.arrivals, room), jnp.minimum(sets.chargers, room)
    all_attack = arrivals * sets.area_attack + sets.idle_attack
    attack = jnp.where(sets.area_charge > 0, all_attack, chargers * sets.area_attack)
    return arrivals * sets.area_damage + attack


def _is_in_set(cards: int) -> Int[np.ndarray, "card=4 set=16"]:
    return (np.arange(2**cards) >> np.arange(cards)[:, None] & 1).astype(np.int32)


def _over_sets(values: Int[Array, "8"]) -> Int[Array, "set=16 set=16"]:
    """Each set of cards is one from each half of the hand. Two short axes are faster than one."""
    halves = jnp.array_split(values, 2)
    first, second = materialize([short_sum(half * _is_in_set(len(half)).T) for half in halves])
    return first[:, None] + second


@materialized
def _best_with_each(damage: Int[Array, "set=16 set=16"]) -> Int[Array, "8"]:
    """For each card, the most among the sets that hold it."""

    def in_half(best: Int[Array, " set"]) -> Array:
        is_held = _is_in_set(len(best).bit_length() - 1)
        return jnp.where(is_held, best, UNAFFORDABLE).max(axis=1)

    return jnp.concatenate([in_half(materialize(damage).max(axis=other)) for other in (1, 0)])
