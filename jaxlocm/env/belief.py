"""Whole games that fit what a player sees or a user wrote, with the hidden cards made up."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import in_order_of, sample, select, split, stack, uniform
from jaxlocm.game.battle import Battle, Hero, Position
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import NOT_PICKED, Building, Deal, deal, shuffled
from jaxlocm.game.rules import ENEMY, OFFER_SIZE, CardLimits, Kind, Layout, Rules, keyword_bits
from jaxlocm.system.errors import JaxlocmError, require_type


def sample_battle(
    key: PRNGKeyArray, observation: Observation, enemy_deck: Shaped[Card, "30"] | None = None
) -> Battle:
    """`enemy_deck` is in draw order. Without it, the opponent has the player's own deck."""
    order_key, mana_key = split(key)
    position, deck = observation.position, observation.deck
    picks = np.arange(len(deck), dtype=np.int32)
    # A deck with empty places is filled up, so that there is a card for every draw.
    count = jnp.maximum(deck.present.sum(), 1)
    theirs = deck[jnp.nonzero(deck.present, size=len(deck))[0][picks % count]]
    unseen = ~_is_on_the_board(theirs, position.board[ENEMY])
    orders = shuffled(order_key, stack(deck.only(observation.undrawn), theirs.only(unseen)))
    if enemy_deck is not None:
        theirs, orders = enemy_deck, orders.at[1].set(picks)

    enemy = position.enemy
    held = theirs[orders[1, _last_drawn(position, len(deck))]]
    # Mana that the opponent left unspent is hidden too, and decides whether it keeps its bonus.
    has_spare_mana = (position.turn == 0) | (uniform(mana_key) < 0.5)
    by_seat = jnp.stack([position.seat, 1 - position.seat])
    return Battle(
        position._replace(enemy=enemy.replace(mana=has_spare_mana)),
        held.only(np.arange(len(held)) < enemy.hand_size),
        stack(deck, theirs)[by_seat],
        orders[by_seat],
    )


def _last_drawn(position: Position, deck_size: int) -> Int[Array, "8"]:
    """Places in the opponent's order of drawing, of which the first would fill its hand."""
    first = deck_size - position.enemy.deck_size - position.enemy.hand_size
    return (first + np.arange(len(position.hand))).clip(0, deck_size - 1)


def _is_on_the_board(deck: Shaped[Card, "30"], side: Creature) -> Bool[Array, "30"]:
    """One copy of each card among these creatures. An area may have made a second of the same."""
    side = side.reshape(-1)
    is_first_copy = ~jnp.tril(deck.id[:, None] == deck.id, k=-1).any(axis=1)
    return is_first_copy & (side.present & (side.id == deck.id[:, None])).any(axis=1)


def sample_building(
    rules: Rules, key: PRNGKeyArray, deck: Shaped[Card, "30"], offer: Shaped[Card, " offer"]
) -> tuple[Deal, Building, Int[Array, ""]]:
    """A deal, the picks so far and the seat, which is not shown then. The first is a pick ahead."""
    deal_key, seat_key, pick_key = split(key, 3)
    dealt = deal(rules, deal_key)
    made = deck.present.sum()
    seat = (uniform(seat_key) < 0.5).astype(jnp.int32)
    if rules.draft:  # the offers to come are new, and each past one starts with its pick
        number, place = np.divmod(np.arange(rules.pool_size), OFFER_SIZE)
        pool = select((number < made) & (place == 0), deck[number], dealt.pool)
        offer = select(number == made, offer[place], pool)
    places = OFFER_SIZE * np.arange(len(deck), dtype=np.int32) if rules.draft else deck.id
    own = jnp.where(deck.present, places, NOT_PICKED)
    level = Building(offer, jnp.stack([own, own]).astype(jnp.int32))
    ahead = level.after_pick(0, sample(pick_key, level.legal_picks(0)))
    return dealt._replace(pool=offer), select(seat == 1, ahead, level), seat


def tidied(position: Any, layout: Layout) -> Position:
    """The rules count on a hand and lanes without gaps, on `hand_size` and on the runes."""
    require_type("position", position, Position, "the position of a state or an observation")
    parts = {
        "me": (Hero, ()),
        "enemy": (Hero, ()),
        "hand": (Card, (layout.hand_size,)),
        "board": (Creature, (2, layout.lanes, layout.lane_size)),
    }
    for name, (kind, shape) in parts.items():
        part = getattr(position, name)
        if type(part) is not kind or set(map(np.shape, jax.tree.leaves(part))) != {shape}:
            raise JaxlocmError(f"position.{name} must be a {kind.__name__} of shape {shape}")
    if np.shape(position.turn):
        raise JaxlocmError("position.turn must be one whole number")
    me, enemy, hand, board, turn = jax.tree.map(lambda x: jnp.asarray(x, jnp.int32), position)
    me = me.replace(hand_size=hand.present.sum())
    me, enemy = (hero.replace(rune=hero.unbroken_rune(hero.health)) for hero in (me, enemy))
    return Position(me, enemy, _closed_up(hand), jax.vmap(jax.vmap(_closed_up))(board), turn)


def _closed_up(slots: Any) -> Any:
    return in_order_of((~slots.present).astype(jnp.int32), slots.only(slots.present))


def battle_at(battle: Battle, position: Position) -> Battle:
    """The opponent keeps its hand. Any cards that it lacks are the last that it has drawn."""
    seat = 1 - position.seat
    places = _last_drawn(position, battle.decks.shape[-1])
    drawn = battle.decks[seat, battle.draw_order[seat, places]]
    held = select(position.seat == battle.position.seat, battle.enemy_hand, battle.position.hand)
    hand = select(held.present, held, drawn).only(np.arange(len(held)) < position.enemy.hand_size)
    return battle._replace(position=position, enemy_hand=hand)


def require_possible(position: Position, limits: CardLimits) -> None:
    """The rules would play on from an impossible position, and say nothing. Tracers must pass."""
    require_possible_cards("hand", position.hand, limits)
    if is_traced(position):
        return
    me, enemy, hand, board, turn = jax.device_get(position)
    if (board.present & ((board.attack < 0) | (board.defense < 1))).any():
        raise JaxlocmError(f"board: {STATS[Kind.CREATURE]}")
    if max(me.deck_size, enemy.deck_size) > limits.deck_size or enemy.hand_size > len(hand):
        raise JaxlocmError(f"a deck holds at most {limits.deck_size} cards, and a hand {len(hand)}")
    if min(me.draws, enemy.draws, turn) < 0:
        raise JaxlocmError("neither the turn nor a player's draws can be below 0")


HARMFUL = "item harms, so its attack and defense are at most 0: write 3 damage as -3"
STATS = {
    Kind.CREATURE: "a creature needs attack of at least 0 and defense of at least 1",
    Kind.GREEN: "a green item helps, so its attack and defense are at least 0",
    Kind.RED: f"a red {HARMFUL}",
    Kind.BLUE: f"a blue {HARMFUL}",
}


def require_possible_cards(name: str, cards: Card, limits: CardLimits) -> None:
    """Their numbers must have the signs that a card file's would need."""
    if is_traced(cards):
        return
    cards = jax.device_get(cards)
    lowest = np.minimum(cards.attack, cards.defense - cards.is_creature)
    highest = np.maximum(cards.attack, cards.defense)
    has_wrong_sign = np.where(cards.kind < Kind.RED, lowest < 0, highest > 0)
    is_foreign = (
        (cards.kind >= len(limits.kinds))
        | (cards.area > limits.highest_area)
        | (cards.keywords & ~keyword_bits(limits.keywords) != 0)
    )
    wrong = np.argwhere(cards.present & (has_wrong_sign | is_foreign)).tolist()
    if wrong:
        place = tuple(wrong[0])
        foreign = "this game has no card of that type, with that area and those keywords"
        why = foreign if is_foreign[place] else STATS[int(cards.kind[place])]
        raise JaxlocmError(f"{name}{wrong[0]}: {why}")


def require_pool(rules: Rules, pool: Any) -> None:
    require_type("pool", pool, Card, "a jaxlocm.Card, such as sample_pool gives")
    if pool.shape != (rules.pool_size,):
        raise JaxlocmError(
            f"pool must have the shape ({rules.pool_size},), not {pool.shape}; for many, use vmap"
        )
    require_possible_cards("pool", pool, rules.card_limits)
    if not is_traced(pool) and not jax.device_get(pool).present.all():
        raise JaxlocmError("pool: every card must be `present`")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
