"""Where a learner's decks come from, and how it learns to build them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.arrays.ops import take
from jaxlocm.game.decks import Deal, DeckBuilder, Pool
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.learn.advantages import sign_of
from jaxlocm.learn.losses import Loss, even_weights, weighted_means
from jaxlocm.learn.ppo.losses import clipped_loss, log_ratio_of
from jaxlocm.learn.ppo.opponents import Opponents
from jaxlocm.learn.ppo.rollout import Episode, Step, advantages, spread_evenly
from jaxlocm.nets.masking import chosen, entropy
from jaxlocm.nets.network import Network, Params

COLDEST_PICKS = 1e-4  # the loss divides by the temperature

BothPicks = Int[Array, "seat=2 30"]


class DeckRecord(NamedTuple):
    """How a game's two decks were built, and what each card has earned so far."""

    pool: Pool
    picks: BothPicks
    log_probs: Float[Array, "seat=2 30"]
    draw_order: Int[Array, "seat=2 30"]
    credit: Float[Array, "seat=2 30"]  # in draw order, and for the first seat


class DeckSamples(NamedTuple):
    """The decks of finished games, padded to a fixed number."""

    record: DeckRecord
    weight: Float[Array, "games seat=2"]  # 0 for the padding and for rivals; the mean is 1


@dataclass(frozen=True)
class GivenDecks:
    """A builder makes both decks, whoever plays them, so there is nothing to learn."""

    builder: DeckBuilder

    def build(self, params: Params, keys: PRNGKeyArray, dealt: Deal, rival: Any) -> tuple:
        return jax.vmap(self.builder, (0, None))(keys, dealt.pool), None

    def credit(self, hyper: Any, episodes: Episode, steps: Step) -> Episode:
        return episodes

    def samples(self, *rollout: Any) -> None:
        return None

    def loss(self, hyper: Any, params: Params, samples: None) -> Loss:
        return jnp.float32(0), {}


@dataclass(frozen=True)
class LearnedDecks:
    """The deck head builds them, and learns from the credit that each card earns."""

    network: Network
    games_per_deck: int = 1
    has_rivals: bool = False

    def build(
        self, params: Params, keys: PRNGKeyArray, dealt: Deal, with_rivals_deck: Any
    ) -> tuple[BothPicks, DeckRecord]:
        build_both = jax.vmap(self.network.build_deck, (None, 0, None))
        picks, log_probs = build_both(params, keys, dealt.pool)
        picks, credit = with_rivals_deck(keys[0], dealt.pool, picks), jnp.zeros_like(log_probs)
        return picks, DeckRecord(dealt.pool, picks, log_probs, dealt.draw_order, credit)

    @jax.named_scope("advantages")
    def credit(self, hyper: Any, episodes: Episode, steps: Step) -> Episode:
        earned = credit_for_draws(steps, advantages(steps, hyper.discount, hyper.deck_lambda))
        credit = episodes.decks.credit.at[steps.game[:-1]].add(earned / self.games_per_deck)
        return episodes._replace(decks=episodes.decks._replace(credit=credit))

    def samples(
        self, episodes: Episode, retired: Array, opponents: Opponents, count: int, minibatches: int
    ) -> DeckSamples:
        (rows,) = jnp.nonzero(retired, size=count, fill_value=-1)
        rows = spread_evenly(rows, minibatches)
        episodes = take(episodes, rows)
        counted = (rows >= 0)[:, None] & opponents.learners_seats(episodes.roles)
        return DeckSamples(episodes.decks, even_weights(counted))

    @jax.named_scope("deck_loss")
    def loss(self, hyper: Any, params: Params, samples: DeckSamples) -> Loss:
        objective = self._value_loss if self.network.learns_card_values else self._policy_loss
        return objective(hyper, params, samples.record, samples.weight[..., None])

    def _value_loss(self, hyper: Any, params: Params, record: DeckRecord, weight: Array) -> Loss:
        """Fits each pick's logit, times the temperature, to its credit.

        That leads where a policy gradient with an entropy bonus does. But it also learns from
        picks that were all but certain, and from decks that are many updates old.
        """
        temperature = jnp.maximum(hyper.deck_entropy_weight, COLDEST_PICKS)
        logits = jax.vmap(self.network.pick_logits, (None, 0, 0))(params, record.pool, record.picks)
        errors = temperature * logits - pick_advantages(record)
        if self.has_rivals:
            # Being the stronger player adds to every pick's credit. No choice depends on that,
            # and fitting it to the picked cards alone would spoil the order of the others.
            errors -= errors.mean(axis=-1, keepdims=True)
        means = weighted_means({"deck_loss": errors**2, "deck_entropy": -record.log_probs}, weight)
        return means["deck_loss"] / (2 * temperature), means

    def _policy_loss(self, hyper: Any, params: Params, record: DeckRecord, weight: Array) -> Loss:
        of_games = jax.vmap(self.network.pick_log_probs, (None, 0, 0))
        log_probs = of_games(params, record.pool, record.picks)
        log_ratio = log_ratio_of(chosen(log_probs, record.picks), record.log_probs, weight)
        terms = {
            "deck_loss": clipped_loss(log_ratio, pick_advantages(record), hyper.clip),
            "deck_entropy": entropy(log_probs),
        }
        means = weighted_means(terms, weight)
        return means["deck_loss"] - hyper.deck_entropy_weight * means["deck_entropy"], means


Decks = GivenDecks | LearnedDecks


def credit_for_draws(
    steps: Step, advantage: Float[Array, "time env"]
) -> Float[Array, "time env seat=2 draw=30"]:
    """Credits each card with the advantage of the step that drew it.

    A card cannot matter before it is drawn, so the value just before is its baseline, and a card
    that is never drawn gets nothing. An opening hand gets the whole return.
    """
    position = steps.observation.position
    is_mine = position.seat[..., None] == jnp.arange(2)
    left = jnp.where(is_mine, position.me.deck_size[..., None], position.enemy.deck_size[..., None])
    is_drawn = jnp.arange(DECK_SIZE) < DECK_SIZE - left[..., None]
    goes_on = ~steps.ended[:-1, :, None, None]
    just_drawn = is_drawn[1:] & ~is_drawn[:-1] & goes_on

    game_before = jnp.vstack([jnp.arange(steps.game.shape[1]), steps.game[:-2]])
    is_new_game = steps.game[:-1] != game_before
    opening = is_drawn[:-1] & is_new_game[..., None, None]
    returns = advantage + steps.value[:-1]
    return just_drawn * advantage[..., None, None] + opening * returns[..., None, None]


def pick_advantages(record: DeckRecord) -> Float[Array, "*games seat=2 pick=30"]:
    """Each pick's credit, for the seat that made it."""
    is_drawn_at = record.draw_order[..., None] == jnp.arange(DECK_SIZE)  # [..., draw, pick]
    return (record.credit[..., None] * is_drawn_at).sum(axis=-2) * sign_of(jnp.arange(2))[:, None]
