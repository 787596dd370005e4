"""Gradient descent: what a loss is, our optimisers, and what some of optax's need from us."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from optax.contrib import SAMState, ScheduleFreeState, SophiaState

from jaxlocm.game.arrays import grid_sum
from jaxlocm.nets.network import Output, Params
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.hints import hints_apply, materialize

Metrics = dict[str, Array]
Loss = tuple[Float[Array, ""], Metrics]
LossFn = Callable[[Params, Any], Loss]

ExtraLoss = Callable[[Params, Any, Output], Loss]
"""From the weights, a minibatch and the network's output on it, to means over that minibatch."""

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], optax.GradientTransformation]
"""An optax optimiser with a learning rate of its own, or a function from ours to one."""

COUNTS = ("steps", "games", "updates", "seconds", "steps_per_second", "win_rate")  # in a run's log
# These of ours give way to a user's metric of the same name.
YIELDING = {"clip_fraction", "explained_variance", "gradient_norm", "learning_rate"}


class MeanOverRows(functools.partial):
    """Marks a loss of ours in which no row depends on another, so a CPU may take it in tiles."""


def no_loss(params: Params, batch: Any, output: Output) -> Loss:
    return jnp.float32(0), {}


def total(*losses: Loss) -> Loss:
    """The sum of the losses, and all their metrics."""
    metrics: Metrics = {}
    for _, more in losses:
        if taken := more.keys() & {*metrics, *COUNTS} - YIELDING:
            raise JaxlocmError(f"the metric {min(taken)!r} exists already; choose another name")
        metrics |= more
    return sum((loss for loss, _ in losses), jnp.float32(0)), metrics


def checked(result: Any, function: str) -> Loss:
    """What a user's function returned."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise JaxlocmError(f"{function} must return the loss and a dict of metrics")
    for name, value in {"the loss": result[0], **result[1]}.items():
        if (shape := jax.tree.map(jnp.shape, value)) != ():
            raise JaxlocmError(f"{function}: {name} must be one number, not of shape {shape}")
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), result)


def weighted_means(terms: Metrics, weight: Float[Array, "*samples"]) -> Metrics:
    return {name: (term * weight).mean() for name, term in terms.items()}


def even_weights(counted: Bool[Array, "*samples"]) -> Float[Array, "*samples"]:
    """0 for what is not counted, and a mean of 1."""
    return counted * counted.size / jnp.maximum(counted.sum(), 1)


def clipped_loss(log_ratio: Array, advantage: Array, clip: ArrayLike) -> Array:
    ratio = jnp.exp(log_ratio)
    return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - clip, 1 + clip) * advantage)


def log_ratio_of(new: Array, old: Array, weight: Array) -> Array:
    """Padding may hold a choice that had no chance, and no weight cancels an infinite ratio."""
    return jnp.where(weight > 0, new - old, 0)


RATE_PAST_THE_BUDGET = 0.1  # of the first learning rate


def linear_decay(learning_rate: ArrayLike, decay: ArrayLike, budget_used: ArrayLike) -> Array:
    """Loses the share `decay` over the budget. A loop that goes on after that must still learn."""
    share = 1 - jnp.minimum(budget_used, 1) * decay
    return jnp.where(share > 0, share, RATE_PAST_THE_BUDGET) * learning_rate


def adam(learning_rate: ArrayLike) -> optax.GradientTransformation:
    # Over one vector it is a few kernels, and not a few for each layer.
    return optax.flatten(optax.adam(learning_rate, b2=0.99, eps=1e-6))


MOMENTUM = 0.9
WEIGHT_DECAY = 0.03
QUINTIC, ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # of Jordan et al. (2024)
UPDATE_RMS = 0.2  # about that of Adam's steps, so that both can have one learning rate
DECK_HEAD_RATE = 0.3  # of the learning rate: a few decks give a noisier gradient than many moves
STACK_STEP = 16  # matrices whose shorter sides round up to the same multiple of this share a stack


def muon(learning_rate: ArrayLike) -> optax.GradientTransformation:
    def kind(weights: Array) -> str:
        return "matrix" if weights.ndim == 2 and min(weights.shape) > 1 else "rest"

    def scaled(updates: Params, params: Params) -> Params:
        shares = dict.fromkeys(updates, 1.0) | {"deck_head": DECK_HEAD_RATE}
        return {x: optax.tree.scale(-shares[x] * learning_rate, updates[x]) for x in updates}

    momentum = optax.flatten(optax.trace(MOMENTUM, nesterov=True))
    for_matrices = optax.chain(momentum, optax.stateless(_orthogonalized))
    return optax.chain(
        optax.partition(
            {"matrix": for_matrices, "rest": adam(-1.0)}, lambda x: jax.tree.map(kind, x)
        ),
        optax.add_decayed_weights(WEIGHT_DECAY),
        optax.stateless(scaled),
    )


OPTIMIZERS = {"adam": adam, "muon": muon}


def _orthogonalized(momentum: Params, params: Params) -> Params:
    """On stacks of matrices: one at a time, they would take hundreds of kernels.

    A GPU takes them all in one stack. On a CPU, so much padding would cost more.
    """
    matrices, structure = jax.tree.flatten(momentum)
    groups = defaultdict(list)
    for number, matrix in enumerate(matrices):
        groups[math.ceil(min(matrix.shape) / STACK_STEP) if hints_apply() else 0].append(number)
    for group in groups.values():
        stack = _newton_schulz(_stacked([matrices[number] for number in group]))
        upright = materialize(stack.mT)  # at once, as a CPU is slow to compile each transpose
        for place, number in enumerate(group):
            rows, columns = matrices[number].shape
            step = (upright if rows > columns else stack)[place, :rows, :columns]
            matrices[number] = step * (UPDATE_RMS * max(rows, columns) ** 0.5)
    return jax.tree.unflatten(structure, matrices)


def _stacked(matrices: list[Array]) -> Array:
    """Each lies on its long side, padded with zeros, which orthogonalising leaves as they are."""
    wide = [x.T if len(x) > x.shape[1] else x for x in matrices]
    rows, columns = np.max([x.shape for x in wide], axis=0)
    return jnp.stack([jnp.pad(x, ((0, rows - len(x)), (0, columns - x.shape[1]))) for x in wide])


def _newton_schulz(stack: Array) -> Array:
    """As in optax, whose norm of a stack takes a CPU seconds to compile."""
    a, b, c = QUINTIC

    def iterate(_: int, x: Array) -> Array:
        gram = x @ x.mT
        return a * x + (b * gram + c * gram @ gram) @ x

    norms = jnp.sqrt(grid_sum(stack**2))[:, None, None]
    return jax.lax.fori_loop(0, ITERATIONS, iterate, stack / (norms + 1e-8))


def has_own_learning_rate(optimizer: Optimizer) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def at_learning_rate(optimizer: Any, rate: ArrayLike) -> optax.GradientTransformationExtraArgs:
    built = optimizer(rate) if callable(optimizer) else optimizer
    if not has_own_learning_rate(built):
        raise JaxlocmError(
            "optimizer must be an optax optimiser, such as optax.adam(1e-3), or a function from "
            f"a learning rate to one, such as optax.adam; got {optimizer!r}"
        )
    if isinstance(built, optax.MultiSteps):  # it passes keywords on, though its type hides that
        return optax.GradientTransformationExtraArgs(built.init, built.update)
    return optax.with_extra_args_support(built)


def keywords(state: optax.OptState, loss: Callable, value: Array, gradient: Params) -> dict:
    """For `update`. SAM takes none of optax's usual ones, and a line search no others."""
    if _parts(state, SAMState):
        return {"grad_fn": lambda params, _: jax.grad(loss)(params)}
    usual = {"value": value, "grad": gradient, "value_fn": loss}
    return usual | {"obj_fn": loss} if _parts(state, SophiaState) else usual


def with_injected_rate(
    optimizer: Optimizer, rate: ArrayLike, state: optax.OptState, params: Params
) -> optax.OptState:
    """`inject_hyperparams` reads its numbers from the state. Renews those that follow the rate."""
    kinds = optax.InjectHyperparamsState, optax.InjectStatefulHyperparamsState
    if has_own_learning_rate(optimizer) or not _parts(state, kinds):
        return state

    def renewed(path: tuple, kept: Array, now: Array, at_another_rate: Array) -> Array:
        is_injected = jax.tree_util.GetAttrKey("hyperparams") in path
        return jnp.where(now == at_another_rate, kept, now) if is_injected else kept

    fresh = (at_learning_rate(optimizer, each).init(params) for each in (rate, 2 * rate + 1))
    return jax.tree.map_with_path(renewed, state, *fresh)


def trained_weights(state: optax.OptState, params: Params) -> Params:
    """The optimiser's result. For a few, `params` is only where the next gradient is taken."""
    for part in _parts(state, SAMState):
        if part.cache is not None:
            params = _mixed(_before_ascent, part.steps_since_sync, params, part.cache)
    for part in _parts(state, ScheduleFreeState):
        params = _mixed(_average, part.b1, params, part.z)
    return params


def _before_ascent(steps_since_sync: Array, weights: Array, cached: Array) -> Array:
    return jnp.where(steps_since_sync == 0, weights, cached)


def _average(b1: Array, y: Array, z: Array) -> Array:
    """As `schedule_free_eval_params`, which takes neither a batch of seeds nor a masked part."""
    return ((y - (1 - b1) * z) / b1).astype(y.dtype)


def _mixed(mix: Callable, number: Array, params: Params, others: Params) -> Params:
    def one(weights: Array, other: Any) -> Array:
        if isinstance(other, optax.MaskedNode):
            return weights
        for_each_seed = number.reshape(number.shape + (1,) * (weights.ndim - number.ndim))
        return mix(for_each_seed, weights, other)

    structure: Any = jax.tree.structure(others, lambda node: isinstance(node, optax.MaskedNode))
    if structure != jax.tree.structure(params):
        raise JaxlocmError(
            "optimizer: the result of a schedule-free or SAM optimiser cannot be read from inside "
            "optax.flatten; take that off"
        )
    return jax.tree.map(one, params, others)


UNSERVED = {
    optax.LookaheadState: "lookahead needs a fast and a slow copy of the weights",
    optax.contrib.DifferentiallyPrivateAggregateState: "it needs a gradient for each example",
}


def check_optimizer(optimizer: Optimizer, params: Params, decays: bool) -> None:
    """Traces one step of a user's optimiser, and refuses one that cannot do as the config says."""

    def step(rate: Array, first_rate: Array, params: Params) -> Params:
        state = at_learning_rate(optimizer, first_rate).init(params)
        for kind, reason in UNSERVED.items():
            if _parts(state, kind):
                raise JaxlocmError(f"optimizer: {reason}")
        state = with_injected_rate(optimizer, rate, state, params)
        extra = keywords(state, optax.tree.sum, first_rate, params)
        updates, after = at_learning_rate(optimizer, rate).update(params, state, params, **extra)
        trained_weights(after, params)  # refuses a state that it cannot read
        return updates

    try:
        traced = jax.make_jaxpr(step)(np.float32(1), np.float32(1), params)
    except JaxlocmError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise JaxlocmError(f"optimizer: it fails on this network's weights ({cause})") from error
    _, (reads_rate, *_) = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
    if decays and not (reads_rate or has_own_learning_rate(optimizer)):
        raise JaxlocmError(
            "optimizer: it reads the learning rate only at the start, as optax.rprop does, or "
            "never; set learning_rate_decay to 0, or give it a rate of its own"
        )


def _parts(state: optax.OptState, kind: Any) -> list:
    """Wherever they are, in chains and wrappers."""
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
