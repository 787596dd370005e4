"""PPO: play, estimate advantages, learn."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.arrays import grid_sum, sample, take
from jaxlocm.game.cards import Card
from jaxlocm.learn.learner import Learner, LearnerState, draw_by_priority
from jaxlocm.learn.losses import (
    Loss,
    Metrics,
    checked,
    clipped_loss,
    log_ratio_of,
    total,
    weighted_means,
)
from jaxlocm.learn.self_play import Trajectory
from jaxlocm.methods.recurrent import Sequences, sequence_minibatches, unrolled
from jaxlocm.nets.heads import chosen, entropy
from jaxlocm.nets.network import Carry, Output, Params
from jaxlocm.player import Memory

PRIORITY_FLOOR = 0.3  # of the mean advantage: it is added to each, so that no weight is huge


class Extras(NamedTuple):
    log_prob: Float[Array, ""]
    value: Float[Array, ""]
    enemy_hand: Shaped[Card, "8"]  # for the privileged critic only
    carry: Carry = ()


class Batch(NamedTuple):
    observation: Observation  # as packed integers: features are computed in the loss
    enemy_hand: Shaped[Card, "samples 8"]
    action: Int[Array, " samples"]
    log_prob: Float[Array, " samples"]  # of that action, when it was played
    advantage: Float[Array, " samples"]  # for the player who moved, normalised
    target: Float[Array, " samples"]  # of that player's value
    weight: Float[Array, " samples"]  # 0 for padding; the mean is 1
    carry: Carry = ()  # a recurrent network's, before the move was played


class PPO(Learner):
    """Masked PPO with GAE and a privileged critic. Subclass it to change a part, such as `loss`."""

    name: ClassVar[str] = "ppo"
    settings: ClassVar[tuple[str, ...]] = (
        *("discount", "gae_lambda", "clip", "value_weight", "entropy_weight"),
        *("sample_share", "deck_lambda", "auto_pass", "memory"),
    )

    def act(
        self,
        params: Params,
        key: PRNGKeyArray,
        observation: Observation,
        memory: Memory,
        state: State,
    ) -> tuple[Array, Extras, Memory]:
        enemy_hand, carry = state.battle.enemy_hand, memory if self.network.is_recurrent else ()
        memory, output = self.network.step(params, memory, observation, enemy_hand)
        probabilities = jax.nn.softmax(output.logits)
        action = sample(key, probabilities)
        log_prob = jnp.log(probabilities[action])
        return action, Extras(log_prob, output.informed_value, enemy_hand, carry), memory

    def update(
        self, state: LearnerState, time_used: ArrayLike = 0.0
    ) -> tuple[LearnerState, Metrics]:
        budget_used = self.budget_used(state, time_used)
        state, trajectory = self.play(state)

        values = trajectory.extras.value, trajectory.next_extras.value
        advantage = trajectory.advantages(*values, self.hyper.discount, self.hyper.gae_lambda)
        minibatches = self._minibatches(state, trajectory, advantage)
        moves = functools.partial(self._objective, state), minibatches
        state, decks = self.learn_decks(state, trajectory, *values)

        state, metrics = self.optimize(state, budget_used, moves, decks)
        fit = explained_variance(values[0], advantage, trajectory.played)
        return state, {"explained_variance": fit, **metrics, "steps": trajectory.steps}

    @jax.named_scope("advantages")
    def _minibatches(
        self, state: LearnerState, trajectory: Trajectory, advantage: Float[Array, "time env"]
    ) -> Batch | Sequences:
        """A `sample_share` of the moves, drawn by the size of their advantage, for every epoch."""
        config, extras, played = self.config, trajectory.extras, trajectory.played
        keys = self.keys(state, 2)
        mean_size, mean_square = _means(played, jnp.abs(advantage), advantage**2)
        priority = jnp.abs(advantage) + PRIORITY_FLOOR * mean_size if config.sample_share < 1 else 1
        priority = (priority + 1e-8) * played
        normalised = advantage / (jnp.sqrt(self.shard.mean(mean_square)) + 1e-8)
        move = trajectory.observation, extras.enemy_hand, trajectory.action, extras.log_prob
        moves = Batch(*move, normalised, advantage + extras.value, played, extras.carry)
        if self.network.is_recurrent:
            return sequence_minibatches(self, keys, moves, trajectory.sign, priority)

        learners_share = (1 + self.self_play(state).role_shares[0]) / 2
        size = round(config.sample_share * learners_share * played.size / config.minibatches)
        drawn = draw_by_priority(keys[0], priority.ravel(), max(size, 1) * config.minibatches)
        rows, weight = self.epochs(keys[1], drawn)
        moves = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), moves)
        return take(moves, rows)._replace(weight=weight)

    def _objective(self, state: LearnerState, params: Params, batch: Any) -> Loss:
        if self.network.is_recurrent:
            batch, output = unrolled(self.network, params, batch)
        else:
            forward = jax.vmap(self.network.forward, (None, 0, 0))
            output = forward(params, batch.observation, batch.enemy_hand)
        extra = checked(self.extra_loss(params, batch, output), "extra_loss")
        return total(checked(self.loss(state, params, batch, output), "loss"), extra)

    def loss(self, state: LearnerState, params: Params, batch: Batch, output: Output) -> Loss:
        """The clipped loss of a minibatch. It has the arguments of `extra_loss`, and the state."""
        hyper, log_probs = self.hyper, jax.nn.log_softmax(output.logits)
        log_ratio = log_ratio_of(chosen(log_probs, batch.action), batch.log_prob, batch.weight)
        errors = output.value - batch.target, output.informed_value - batch.target
        terms = {
            "policy_loss": clipped_loss(log_ratio, batch.advantage, hyper.clip),
            "value_loss": (errors[0] ** 2 + errors[1] ** 2) / 2,
            "entropy": entropy(log_probs),
            "kl": jnp.expm1(log_ratio) - log_ratio,
            "clip_fraction": jnp.abs(jnp.expm1(log_ratio)) > hyper.clip,
        }
        means = weighted_means(terms, batch.weight)
        critic = hyper.value_weight * means["value_loss"]
        return means["policy_loss"] + critic - hyper.entropy_weight * means["entropy"], means


def explained_variance(value: Array, advantage: Array, played: Array) -> Float[Array, ""]:
    """The share of the variance of the values' targets that the values foresaw."""
    target = value + advantage
    error, error_2, mean, mean_2 = _means(played, advantage, advantage**2, target, target**2)
    return 1 - (error_2 - error**2 + 1e-8) / (mean_2 - mean**2 + 1e-8)


def _means(played: Array, *terms: Array) -> Array:
    return grid_sum(jnp.where(played, jnp.stack(terms), 0)) / jnp.maximum(grid_sum(played), 1)
