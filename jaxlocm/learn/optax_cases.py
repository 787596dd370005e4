"""What some of optax's optimisers need besides gradients, and those that cannot be served."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from optax.contrib import SAMState, ScheduleFreeState

from jaxlocm.learn.optimizers import Optimizer, at_learning_rate, has_own_learning_rate
from jaxlocm.nets.custom import reads_first_input
from jaxlocm.nets.network import Params
from jaxlocm.system.errors import JaxlocmError

# Keywords for `update`. An optimiser may reject any that it does not know, so it gets the first set
# that it accepts: that of line searches and Polyak steps, of SAM, or of Sophia.
FOR_LINE_SEARCH = "value", "grad", "value_fn"
KEYWORD_SETS = FOR_LINE_SEARCH, ("grad_fn",), (*FOR_LINE_SEARCH, "obj_fn"), ()
RATE = jax.ShapeDtypeStruct((), np.float32)


def keywords(names: tuple[str, ...], loss: Callable, value: Array, gradient: Params) -> dict:
    known = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
    known["grad_fn"] = lambda params, _: jax.grad(loss)(params)
    return {name: known[name] for name in names}


def keywords_wanted(optimizer: Optimizer, params: Params) -> tuple[str, ...]:
    """By tracing a step. It refuses an optimiser that cannot take one, with the cause."""
    errors = []
    for names in KEYWORD_SETS:
        try:
            _traced_step(optimizer, names, params)
        except JaxlocmError:
            raise
        except Exception as error:  # optax has no kind of error of its own
            errors.append(error)
        else:
            return names
    cause = f"{type(errors[0]).__name__}: {next(iter(str(errors[0]).splitlines()), '')}"
    raise JaxlocmError(f"optimizer: it fails on this network's weights ({cause})") from errors[0]


def check_optimizer(optimizer: Optimizer, params: Params, decays: bool) -> None:
    traced = _traced_step(optimizer, keywords_wanted(optimizer, params), params)
    if has_own_learning_rate(optimizer) or reads_first_input(traced):
        return
    start = jax.make_jaxpr(lambda rate, params: at_learning_rate(optimizer, rate).init(params))
    if not reads_first_input(start(RATE, params)):
        warnings.warn("learning_rate has no effect: the optimiser ignores it", stacklevel=2)
    elif decays:
        raise JaxlocmError(
            "optimizer: like optax.rprop, it reads the learning rate only at the start, so the "
            "rate cannot decay; set learning_rate_decay to 0, or give it a rate of its own"
        )


def _traced_step(optimizer: Optimizer, names: tuple[str, ...], params: Params) -> Any:
    def step(rate: Array, first_rate: Array, params: Params) -> Any:
        state = at_learning_rate(optimizer, first_rate).init(params)
        _refuse_unserved(state)
        state = with_injected_rate(optimizer, rate, state, params)
        extra = keywords(names, optax.tree.sum, first_rate, params)
        updates, after = at_learning_rate(optimizer, rate).update(params, state, params, **extra)
        if jax.tree.map(jnp.shape, updates) != jax.tree.map(jnp.shape, params):
            raise JaxlocmError("optimizer: its updates do not have the shapes of the weights")
        trained_weights(after, params)  # refuses a state that it cannot read
        return updates

    return jax.make_jaxpr(step)(RATE, RATE, params)


def _refuse_unserved(state: optax.OptState) -> None:
    if _parts(state, optax.LookaheadState):
        raise JaxlocmError(
            "optimizer: optax.lookahead needs a fast and a slow copy of the weights in place of "
            "the params; optax.contrib.schedule_free also averages them, and works here"
        )
    if _parts(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise JaxlocmError(
            "optimizer: dpsgd and differentially_private_aggregate need a gradient for each "
            "example, but a learner computes only the minibatch's mean"
        )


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


def _parts(state: optax.OptState, kind: Any) -> list:
    """Wherever they are, in chains and wrappers."""
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
