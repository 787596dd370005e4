"""Learning to build decks, from the credit that each card earns in the battles."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxlocm.game.arrays import entry
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.learn.losses import Loss, clipped_loss, even_weights, log_ratio_of, weighted_means
from jaxlocm.learn.self_play import LEARNER, Trajectory
from jaxlocm.nets.heads import chosen, entropy
from jaxlocm.nets.network import Network, Params

COLDEST_PICKS = 1e-4  # the loss divides by the temperature

Credit = Float[Array, "pairs seat=2 pick=30"]


class DeckSamples(NamedTuple):
    """Pairs of decks that have played their last game, padded to a fixed number."""

    pool: Pool
    picks: Int[Array, "pairs seat=2 30"]
    log_probs: Float[Array, "pairs seat=2 30"]
    credit: Credit  # the mean over the pair's games, for the seat that made the pick
    has_opponent: Bool[Array, " pairs"]
    weight: Float[Array, "pairs seat=2"]  # 0 for the padding and for opponents; the mean is 1


@dataclass(frozen=True, eq=False)
class DeckLearning:
    """Trains a network's deck head from any algorithm's values. Its methods are pure."""

    network: Network
    discount: ArrayLike
    gae_lambda: ArrayLike  # of the advantage that a card earns by being drawn
    temperature: ArrayLike  # of the picks' values, or the weight of a policy's entropy
    clip: ArrayLike = 0.2  # for a head that is a policy
    multiple_of: int = 1  # the number of samples is, so that they fill the minibatches evenly

    def init(self, num_envs: int) -> Credit:
        """What the picks of the decks in play have earned so far, which is nothing."""
        return jnp.zeros((num_envs, 2, DECK_SIZE), jnp.float32)

    @jax.named_scope("advantages")
    def samples(
        self,
        credit: Credit,
        trajectory: Trajectory,
        value: Float[Array, "time env"],
        next_value: Float[Array, "time env"],
    ) -> tuple[Credit, DeckSamples]:
        """The credit of the decks that stay in play, and each pair that has left, once.

        A card cannot matter before it is drawn, so it earns the advantage of the move that drew
        it. An opening hand earns the whole return, and a card that is never drawn nothing.
        """
        decks, draws = trajectory.decks, trajectory.draws
        advantage = trajectory.advantages(value, next_value, self.discount, self.gae_lambda)
        signs = jnp.where(trajectory.observation.position.seat[..., None] == jnp.arange(2), 1, -1)

        def earned(cards: Int[Array, "time env seat=2"], gain: Array) -> Array:
            is_drawn = cards[..., None] >> jnp.arange(DECK_SIZE) & 1
            return is_drawn * (signs * gain[..., None])[..., None]

        new = len(decks.games) - len(credit)
        credit = jnp.concatenate([credit, self.init(new)])
        credit = credit.at[draws.decks].add(
            earned(draws.before, advantage + value) + earned(draws.after, advantage)
        )

        # A pair leaves only to make way for a new one, so there is room for all that did.
        has_left = (decks.games > 0).at[trajectory.in_play].set(False)
        room = math.ceil(new / self.multiple_of) * self.multiple_of
        (rows,) = jnp.nonzero(has_left, size=room, fill_value=-1)
        left, total = entry((decks, credit), rows)
        return credit[trajectory.in_play], DeckSamples(
            left.pool,
            left.picks,
            left.log_probs,
            credit=total / jnp.maximum(left.games, 1)[:, None, None],
            has_opponent=(left.roles != LEARNER).any(axis=1),
            weight=even_weights((rows >= 0)[:, None] & (left.roles == LEARNER)),
        )

    def loss(self, params: Params, samples: DeckSamples) -> Loss:
        """The loss and its metrics, as means over the samples."""
        objective = self._value_loss if self.network.learns_card_values else self._policy_loss
        return objective(params, samples, samples.weight[..., None])

    def _value_loss(self, params: Params, samples: DeckSamples, weight: Array) -> Loss:
        """Fits each pick's logit, times the temperature, to its credit.

        That leads where a policy gradient with an entropy bonus does. But it also learns from
        picks that were all but certain, and from decks that are many updates old.
        """
        temperature = jnp.maximum(self.temperature, COLDEST_PICKS)
        of_pairs = jax.vmap(self.network.pick_logits, (None, 0, 0))
        errors = temperature * of_pairs(params, samples.pool, samples.picks) - samples.credit
        # Being stronger than an opponent adds to every pick's credit. No choice depends on that,
        # and fitting it to the picked cards alone would spoil the order of the others.
        errors -= samples.has_opponent[:, None, None] * errors.mean(axis=-1, keepdims=True)
        means = weighted_means({"deck_loss": errors**2, "deck_entropy": -samples.log_probs}, weight)
        return means["deck_loss"] / (2 * temperature), means

    def _policy_loss(self, params: Params, samples: DeckSamples, weight: Array) -> Loss:
        of_pairs = jax.vmap(self.network.pick_log_probs, (None, 0, 0))
        log_probs = of_pairs(params, samples.pool, samples.picks)
        log_ratio = log_ratio_of(chosen(log_probs, samples.picks), samples.log_probs, weight)
        terms = {
            "deck_loss": clipped_loss(log_ratio, samples.credit, self.clip),
            "deck_entropy": entropy(log_probs),
        }
        means = weighted_means(terms, weight)
        return means["deck_loss"] - self.temperature * means["deck_entropy"], means
