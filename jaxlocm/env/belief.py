"""Whole games that fit an observation, with the hidden cards drawn anew."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.env.positions import tidied
from jaxlocm.env.state import Building, State, at_building_start, in_mid_battle
from jaxlocm.game.arrays import sample, select, split, stack, uniform
from jaxlocm.game.battle import Battle
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import NOT_PICKED, Deal, deal, legal_picks, shuffled
from jaxlocm.game.rules import DECK_SIZE, ENEMY, HAND_SIZE, OFFER_SIZE, Rules

PICKS = np.arange(DECK_SIZE, dtype=np.int32)


def sample_state(
    rules: Rules, key: PRNGKeyArray, observation: Observation, enemy_deck: Card | None
) -> State:
    mask, offer = observation.legal_action_mask, observation.offer
    # The position may have been edited, so its legal actions are worked out anew.
    observation = observation._replace(position=tidied(observation.position))
    state = in_mid_battle(sample_battle(key, observation, enemy_deck), has_ended=mask.all())
    if offer is None:
        return state
    building = _while_building(rules, key, observation, offer)
    building = building._replace(legal_action_mask=mask, terminated=mask.all())
    built = Building(Card.empty(rules.pool_size), jnp.zeros((2, DECK_SIZE), jnp.int32))
    return select(offer.present.any(), building, state._replace(building=built))


def sample_battle(
    key: PRNGKeyArray, observation: Observation, enemy_deck: Shaped[Card, "30"] | None = None
) -> Battle:
    """`enemy_deck` is in draw order. Without it, the opponent has the player's own deck."""
    order_key, mana_key = split(key)
    position, deck = observation.position, observation.deck
    # A deck with empty places is filled up, so that there is a card for every draw.
    count = jnp.maximum(deck.present.sum(), 1)
    theirs = deck[jnp.nonzero(deck.present, size=DECK_SIZE)[0][PICKS % count]]
    unseen = ~_is_on_the_board(theirs, position.board[ENEMY])
    orders = shuffled(order_key, stack(deck.only(observation.undrawn), theirs.only(unseen)))
    if enemy_deck is not None:
        theirs, orders = enemy_deck, orders.at[1].set(PICKS)

    enemy, slots = position.enemy, np.arange(HAND_SIZE)
    first_held = DECK_SIZE - enemy.deck_size - enemy.hand_size
    held = orders[1, (first_held + slots).clip(0, DECK_SIZE - 1)]
    # Mana that the opponent left unspent is hidden too, and decides whether it keeps its bonus.
    has_spare_mana = (position.turn == 0) | (uniform(mana_key) < 0.5)
    by_seat = jnp.stack([position.seat, 1 - position.seat])
    return Battle(
        position._replace(enemy=enemy.replace(mana=has_spare_mana)),
        theirs[held].only(slots < enemy.hand_size),
        stack(deck, theirs)[by_seat],
        orders[by_seat],
    )


def _is_on_the_board(deck: Shaped[Card, "30"], side: Creature) -> Bool[jax.Array, "30"]:
    """One copy of each card among these creatures. An area may have made a second of the same."""
    side, is_same = side.reshape(-1), deck.id[:, None] == deck.id
    is_first_copy = ~jnp.tril(is_same, k=-1).any(axis=1)
    return is_first_copy & (side.present & (side.id == deck.id[:, None])).any(axis=1)


def _while_building(
    rules: Rules, key: PRNGKeyArray, observation: Observation, offer: Card
) -> State:
    """The seat is not shown then, so it is drawn too. The first seat is a pick ahead."""
    deal_key, seat_key, pick_key = split(key, 3)
    dealt, deck = deal(rules, deal_key), observation.deck
    made, seat = deck.present.sum(), (uniform(seat_key) < 0.5).astype(jnp.int32)
    pool, places, first_on_offer = offer, deck.id, jnp.int32(0)
    if rules.draft:  # the offers to come are new, and each past one starts with its pick
        number, place = np.divmod(np.arange(rules.pool_size), OFFER_SIZE)
        pool = select((number < made) & (place == 0), deck[number], dealt.pool)
        pool = select(number == made, offer[place], pool)
        places, first_on_offer = OFFER_SIZE * jnp.asarray(PICKS), OFFER_SIZE * made
    own = jnp.where(deck.present, places, NOT_PICKED)
    latest = first_on_offer + sample(pick_key, legal_picks(rules, own))
    first_seats = jnp.where((seat == 1) & (made == PICKS), latest, own)
    state = at_building_start(rules, Deal(pool, dealt.draw_order))
    picks = jnp.stack([first_seats, own]).astype(jnp.int32)
    return state._replace(current_player=seat, building=Building(pool, picks))
