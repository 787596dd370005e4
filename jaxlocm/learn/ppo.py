"""PPO: play, estimate advantages, learn."""

import functools
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from jaxlocm.agent import Agent
from jaxlocm.config.schema import Config
from jaxlocm.env.environment import State
from jaxlocm.env.observation import Observation, has_choice
from jaxlocm.game.arrays import Tree, grid_sum, sample, select, take, uniform
from jaxlocm.game.cards import Card
from jaxlocm.learn import optimizers
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.optimizers import ExtraLoss, Loss, MeanOverRows, Metrics, Optimizer, checked
from jaxlocm.learn.self_play import Trajectory
from jaxlocm.nets.heads import chosen, entropy
from jaxlocm.nets.network import Carry, Network, Output, Params
from jaxlocm.player import Memory, Player
from jaxlocm.system.errors import require_type
from jaxlocm.xla.guards import varying_with
from jaxlocm.xla.hints import materialize

PRIORITY_FLOOR = 0.3  # of the mean advantage: it is added to each, so that no weight is huge
CAPPING_ROUNDS = 3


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


class Sequences(NamedTuple):
    """Each is one table's part of a rollout, in which seats take turns and games may end."""

    moves: Batch  # [sequences, time]
    sign: Float[Array, "sequences time"]  # as in `Trajectory`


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
        enemy_hand = state.battle.enemy_hand
        carry = memory if self.network.is_recurrent else ()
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
        loss = functools.partial(self._objective, state)
        moves = MeanOverRows(loss) if self._has_plain_loss else loss, minibatches
        state, decks = self.learn_decks(state, trajectory, *values)

        state, metrics = self.optimize(state, budget_used, moves, decks)
        if self.opponents:
            metrics["forfeits"] = self.shard.sum(trajectory.forfeits).astype(jnp.float32)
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
        moves = Batch(
            observation=trajectory.observation,
            enemy_hand=extras.enemy_hand,
            action=trajectory.action,
            log_prob=extras.log_prob,
            advantage=advantage / (jnp.sqrt(self.shard.mean(mean_square)) + 1e-8),
            target=advantage + extras.value,
            weight=played,
            carry=extras.carry,
        )
        if self.network.is_recurrent:
            return self._sequences(keys, moves, trajectory.sign, priority)

        learners_share = (1 + self.self_play(state).role_shares[0]) / 2
        size = round(config.sample_share * learners_share * played.size / config.minibatches)
        drawn = draw_by_priority(keys[0], priority.ravel(), max(size, 1) * config.minibatches)
        rows, weight = self.epochs(keys[1], drawn)
        return take(_flattened(moves), rows)._replace(weight=weight)

    def _sequences(
        self,
        keys: PRNGKeyArray,
        moves: Batch,
        sign: Float[Array, "time env"],
        priority: Float[Array, "time env"],
    ) -> Sequences:
        """A `sample_share` of the tables, drawn by their moves' priority, for every epoch."""
        config = self.config
        size = max(round(config.sample_share * self.num_envs / config.minibatches), 1)
        of_tables = priority.sum(axis=0) if config.sample_share < 1 else 1.0 * priority.any(axis=0)
        drawn = draw_by_priority(keys[0], of_tables, size * config.minibatches)
        rows, weight = self.epochs(keys[1], drawn)
        moves, sign = take(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (moves, sign)), rows)
        weight = weight[..., None] * moves.weight
        return Sequences(moves._replace(weight=weight / jnp.maximum(weight.mean(), 1e-20)), sign)

    @property
    def _has_plain_loss(self) -> bool:
        """A user's loss may compare the rows of a minibatch, and so must see them all at once."""
        return self.extra_loss is optimizers.no_loss and type(self).loss is PPO.loss

    def _objective(self, state: LearnerState, params: Params, batch: Any) -> Loss:
        if self.network.is_recurrent:
            batch, output = unrolled(self.network, params, batch)
        else:
            forward = jax.vmap(self.network.forward, (None, 0, 0))
            output = forward(params, batch.observation, batch.enemy_hand)
        extra = checked(self.extra_loss(params, batch, output), "extra_loss")
        return optimizers.total(checked(self.loss(state, params, batch, output), "loss"), extra)

    def loss(self, state: LearnerState, params: Params, batch: Batch, output: Output) -> Loss:
        """The clipped loss of a minibatch. It has the arguments of `extra_loss`, and the state."""
        hyper, log_probs = self.hyper, jax.nn.log_softmax(output.logits)
        now = chosen(log_probs, batch.action)
        log_ratio = optimizers.log_ratio_of(now, batch.log_prob, batch.weight)
        errors = output.value - batch.target, output.informed_value - batch.target
        terms = {
            "policy_loss": optimizers.clipped_loss(log_ratio, batch.advantage, hyper.clip),
            "value_loss": (errors[0] ** 2 + errors[1] ** 2) / 2,
            "entropy": entropy(log_probs),
            "kl": jnp.expm1(log_ratio) - log_ratio,
            "clip_fraction": jnp.abs(jnp.expm1(log_ratio)) > hyper.clip,
        }
        means = optimizers.weighted_means(terms, batch.weight)
        critic = hyper.value_weight * means["value_loss"]
        return means["policy_loss"] + critic - hyper.entropy_weight * means["entropy"], means


def make_ppo(
    config: Config,
    *,
    optimizer: Optimizer | None = None,
    network: nn.Module | None = None,
    extra_loss: ExtraLoss | None = None,
    opponents: Sequence[Player | Agent] = (),
) -> Learner:
    """Our PPO, whatever the config's `algorithm` says.

    Args:
        config: from `load_config`. Any files that it names are read now, and never again.
        optimizer: an optax optimiser, or a function from a learning rate to one, which then gets
            the config's schedule. Gradients reach it clipped to `max_grad_norm`.
        network: a `Network`, or any flax module from one observation to its logits [145] and its
            value []. The learner masks the logits, and adds a deck head if decks are learned.
        extra_loss: `(params, batch, output) -> (loss, metrics)`, which is added to the loss.
            `batch` has a row of `observation`, `action` and `weight` for each sample, and in PPO
            of `log_prob`, `advantage` and `target`. `output` has their `logits` and `value`.
            Return means over the batch, weighted by `batch.weight`, which is 0 for padding.
        opponents: players or agents to train against. With any `fixed_opponent`, they divide the
            config's `fixed_share` of the games evenly.

    Raises:
        JaxlocmError: for an unknown encoder or player, a file that is wrong, or a network that
            cannot do what the config asks.
    """
    require_type("config", config, Config, "a Config, from load_config")
    if config.is_q_learning:
        config = config.model_copy(update={"algorithm": PPO.name})
    create = PPO.create
    is_shuffled = config.encoder == "mlp-shuffled"
    if config.refresh_games or config.hand_weight or config.shaping != "none" or is_shuffled:
        create = pkgutil.resolve_name("jaxlocm.methods.papers:make_papers_ppo")
    return create(
        config, optimizer=optimizer, network=network, extra_loss=extra_loss, opponents=opponents
    )


def draw_by_priority(
    key: PRNGKeyArray, priority: Float[Array, " moves"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Rows in proportion to their priority, and weights under which no mean is biased.

    Most moves change little, and their gradients cost as much as those of the moves that matter.
    """

    def summing_to_count(draws: Array) -> Array:
        return draws * count / jnp.maximum(draws.sum(), 1e-20)

    expected = summing_to_count(priority)
    for _ in range(CAPPING_ROUNDS):  # a second copy of a move would teach nothing new
        expected = summing_to_count(jnp.minimum(expected, 1))
    # Systematic sampling, from one random number: a draw's row counts the moves that end before it.
    ends = jnp.ceil(jnp.cumsum(expected) - uniform(key)).astype(jnp.int32)
    rows = jnp.minimum(jnp.cumsum(jnp.bincount(ends, length=count)), len(priority) - 1)
    weight = jnp.where(expected[rows] > 0, 1 / expected[rows], 0)
    return rows, weight / jnp.maximum(weight.mean(), 1e-20)


def unrolled(network: Network, params: Params, sequences: Sequences) -> tuple[Batch, Output]:
    """The moves as one batch, and the network's output on each, with gradients through time.

    Only `remember` runs in the loop. The encoder and the heads take all the moves at once.
    """

    def part(method: str) -> Callable[..., Any]:
        return functools.partial(network.apply, {"params": params}, method=method)

    def step(seats: tuple, move: tuple) -> tuple[tuple, Any]:
        """`seats` has the mover's carry and the other's, and whether each has moved in the game."""
        ((carry, has_moved), other), (inputs, stored, chooses, sign) = seats, move
        carry, recalled = part("remember")(select(has_moved, carry, stored), inputs, chooses)
        goes_on = sign != 0
        own, other = (carry, goes_on), (other[0], other[1] & goes_on)
        return select(sign < 0, (other, own), (own, other)), recalled

    def through_time(inputs: Any, stored: Any, *rest: Array) -> Any:
        start = varying_with((inputs, stored), (take(stored, 0), jnp.array(False)))
        return jax.lax.scan(step, (start, start), (inputs, stored, *rest))[1]

    moves, sign = materialize(_flattened(sequences.moves)), sequences.sign
    encoding, inputs = jax.vmap(part("perceive"))(moves.observation)
    inputs, chooses = jax.tree.map(
        lambda leaf: leaf.reshape(*sign.shape, *leaf.shape[1:]),
        (inputs, has_choice(moves.observation)),
    )
    recalled = _flattened(jax.vmap(through_time)(inputs, sequences.moves.carry, chooses, sign))
    return moves, jax.vmap(part("decide"))(encoding, recalled, moves.observation, moves.enemy_hand)


def explained_variance(value: Array, advantage: Array, played: Array) -> Float[Array, ""]:
    """The share of the variance of the values' targets that the values foresaw."""
    target = value + advantage
    error, error_2, mean, mean_2 = _means(played, advantage, advantage**2, target, target**2)
    return 1 - (error_2 - error**2 + 1e-8) / (mean_2 - mean**2 + 1e-8)


def _means(played: Array, *terms: Array) -> Array:
    return grid_sum(jnp.where(played, jnp.stack(terms), 0)) / jnp.maximum(grid_sum(played), 1)


def _flattened(moves: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), moves)
