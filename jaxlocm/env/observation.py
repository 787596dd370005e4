"""What the player to move may know: as sets of cards, or as the papers' flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxlocm.game.arrays import in_order_of
from jaxlocm.game.battle import FIRST_SUMMON, Battle, Hero, Plays, Position
from jaxlocm.game.cards import Card, Creature, is_same_card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import ENEMY, KEYWORD_LETTERS, KIND_NAMES, OWN, Rules, Sizes
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.hints import materialize


class Observation(NamedTuple):
    """What the player to move may know, as sets of cards. `env.observe` gives it."""

    position: Position  # `me`, `enemy`, `hand`, `board` and `turn`; blank while building decks
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]  # own picks so far, in pick order
    undrawn: Bool[Array, "30"]  # which of them are still in the deck
    offer: Shaped[Card, " offer"] | None = None  # the cards to pick from; blank in battle
    played: Shaped[Card, "30"] | None = None  # with clues: the opponent's cards, in order of id
    plays: Plays | None = None  # with clues in order: both players' cards
    pool: Pool | None = None  # with clues: all that both were offered, if they built their decks
    recent_turns: Float[Array, "turns features"] | None = None  # for DQN's `memory_turns`


def over_batch(function: Callable[[Observation], Any], observation: Observation) -> Any:
    """Applies a function of one observation to one, or to each of a batch with any axes."""
    for _ in range(_batch_axes(observation)):
        function = jax.vmap(function)
    return function(observation)


def require_one_observation(observation: Any) -> None:
    if _batch_axes(observation):
        raise JaxlocmError("this observation is a batch: call the function through jax.vmap")


def _batch_axes(observation: Any) -> int:
    if not (hasattr(observation, "position") and hasattr(observation, "legal_action_mask")):
        raise JaxlocmError(f"expected what env.observe gives, not {type(observation).__name__}")
    return jnp.ndim(observation.position.turn)


def has_choice(observation: Observation) -> Bool[Array, "*batch"]:
    """Whether anything but a pass is legal."""
    return observation.legal_action_mask[..., FIRST_SUMMON:].any(axis=-1)


def has_ended(observation: Observation) -> Bool[Array, ""]:
    """Its mask is then all true, as that of a first pick also is if the actions are no more."""
    mask, offer = observation.legal_action_mask, observation.offer
    is_all_picks = offer is not None and mask.shape == offer.shape and offer.present.any()
    return mask.all() & jnp.logical_not(is_all_picks)


def sizes_shown(observation: Observation, others: Sizes) -> Sizes:
    """Its shapes tell all but the health and the mana, which are then as in `others`."""
    layout = observation.position.layout
    return others._replace(**layout._asdict(), deck_size=observation.deck.shape[-1])


def battle_mask(observation: Observation) -> Bool[Array, "145"]:
    """Without the numbers that only picks have, where a board has fewer actions than a pool."""
    return observation.legal_action_mask[: observation.position.layout.num_actions]


def as_sent(position: Position) -> Position:
    """Leaves out what a bot is not told or cannot rely on, so that both see the same."""
    return position._replace(
        enemy=position.enemy.replace(mana=0),
        hand=position.hand.replace(instance=0),
        board=position.board.replace(instance=0),
    )


def observe_battle(battle: Battle, legal_action_mask: Bool[Array, "145"]) -> Observation:
    position = battle.position
    places = jnp.arange(battle.decks.shape[-1])
    in_deck = places >= len(places) - position.me.deck_size
    # A bit for each pick undoes the shuffle without a scatter.
    undrawn_bits = jnp.where(in_deck, 1 << battle.draw_order[position.seat], 0).sum()
    deck = battle.decks[position.seat].replace(instance=0)
    return Observation(as_sent(position), legal_action_mask, deck, undrawn_bits >> places & 1 == 1)


def with_history(
    observation: Observation, battle: Battle | Shaped[Card, "30"], pool: Pool | None
) -> Observation:
    """A bot has no battle, and gives in its place the cards that it saw the opponent play."""
    played = in_order_of_id(battle) if isinstance(battle, Card) else played_by_enemy(battle)
    return observation._replace(played=played, pool=pool)


def with_plays(observation: Observation, plays: Plays, pool: Pool | None) -> Observation:
    return with_played(observation._replace(plays=plays, pool=pool))


def with_played(observation: Observation) -> Observation:
    """Works `played` out from any `plays`, for one observation or a batch."""

    def by_enemy(seen: Any) -> Card:
        cards, turns = seen.plays
        return in_order_of_id(cards.only(turns & 1 != seen.position.seat))[: len(seen.deck)]

    if observation.plays is None:
        return observation
    return observation._replace(played=over_batch(by_enemy, observation))


def without_history(observation: Observation) -> Observation:
    return observation._replace(played=None, plays=None, pool=None)


def played_by_enemy(battle: Battle) -> Shaped[Card, "30"]:
    """What it has drawn and no longer holds."""
    seat = 1 - battle.position.seat
    deck = battle.decks[seat, battle.draw_order[seat]].replace(instance=0)
    drawn = deck.only(np.arange(len(deck)) < len(deck) - battle.position.enemy.deck_size)
    earlier_copies = jnp.tril(is_same_card(drawn, drawn), k=-1).sum(axis=1)
    held_copies = is_same_card(drawn, battle.enemy_hand).sum(axis=1)
    return in_order_of_id(drawn.only(earlier_copies >= held_copies))


def in_order_of_id(cards: Shaped[Card, " cards"]) -> Shaped[Card, " cards"]:
    """This hides when each was drawn. A user's cards may share an id, so every field counts."""
    cards = in_order_of(cards.stats, cards)
    return in_order_of(jnp.where(cards.present, cards.traits, jnp.iinfo(jnp.int32).max), cards)


def flat_observation(
    rules: Rules, observation: Observation, mean_deck_card: bool = False
) -> Float[Array, " features"]:
    """The papers' vector: 244 numbers in 1.5 and 238 in 1.2, then optionally the mean deck card.

    An environment with deck building appends the cards on offer.
    """
    position = observation.position
    parts = [
        _hero(rules, position.me, position.me.mana),
        _hero(rules, position.enemy, position.enemy.max_mana),
        flat_cards(rules, position.hand),
        _creatures(position.board[OWN], with_ready=True),
        _creatures(position.board[ENEMY], with_ready=False),
    ]
    if mean_deck_card:
        parts.append(flat_cards(rules, observation.deck).mean(axis=0))
    if observation.offer is not None:
        parts.append(flat_cards(rules, observation.offer))
    return jnp.concatenate([part.ravel() for part in parts])


def flat_size(rules: Rules, mean_deck_card: bool = False, with_offer: bool = False) -> int:
    """The length of `flat_observation`, found without starting JAX."""
    offer = rules.offer_size if with_offer else 0
    cards = (rules.sizes.hand_size + mean_deck_card + offer) * (len(CARD_COLUMNS) + rules.areas)
    return 2 * (3 + rules.runes) + cards + rules.sizes.layout.slots * (5 + 2 * len(KEYWORDS))


def _hero(rules: Rules, hero: Hero, mana: Array) -> Array:
    rune = [hero.rune / 30] if rules.runes else []
    return jnp.stack([hero.health / 30, mana / 13, *rune, hero.draws / 6])


class _Column(NamedTuple):
    field: str
    divisor: int = 1
    lowest: int = -(2**31)
    mask: int = -1  # the bits of the field that count
    equals: int = -1  # if set, the column is 1 where the field has this value


KEYWORDS = [1 << bit for bit in range(len(KEYWORD_LETTERS))]
CARD_COLUMNS = [
    *(_Column("kind", equals=kind) for kind in range(len(KIND_NAMES))),
    _Column("cost", 12),
    _Column("attack", 12),
    _Column("defense", 12, lowest=-12),
    _Column("own_health", 12),
    _Column("enemy_health", 12),
    _Column("draw", 2),
    *(_Column("keywords", keyword, mask=keyword) for keyword in KEYWORDS),
]


def flat_cards(rules: Rules, cards: Card) -> Array:
    area = [_Column("area", 2)] if rules.areas else []
    fields, *numbers = zip(*CARD_COLUMNS, *area, strict=True)
    divisor, lowest, mask, equals = np.array(numbers, np.int32)
    values = jnp.maximum(materialize(cards).columns(fields) & mask, lowest)
    coded = jnp.where(equals >= 0, values == equals, values) / divisor.astype(np.float32)
    return materialize(jnp.where(cards.present[:, None], coded, 0))


def _creatures(side: Creature, with_ready: bool) -> Array:
    slots = materialize(side.reshape(-1))
    ready = [slots.ready] if with_ready else []
    columns = [slots.attack / 12, slots.defense / 12, *ready, *map(slots.has, KEYWORDS)]
    return jnp.stack(materialize(columns), axis=-1, dtype=np.float32)
