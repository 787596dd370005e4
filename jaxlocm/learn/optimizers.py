"""Muon and Adam, and the schedule of their learning rate."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlocm.game.arrays import grid_sum
from jaxlocm.nets.network import Params
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.hints import applies, materialize

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], optax.GradientTransformation]
"""An optax optimiser with a learning rate of its own, or a function from ours to one."""


def adam(learning_rate: ArrayLike) -> optax.GradientTransformation:
    # Over one vector it is a few kernels, and not a few for each layer.
    return optax.flatten(optax.adam(learning_rate, b2=0.99, eps=1e-6))


def linear_decay(learning_rate: ArrayLike, decay: ArrayLike, budget_used: ArrayLike) -> Array:
    """Loses the share `decay` over the budget, and stays there after it."""
    return (1 - jnp.minimum(budget_used, 1) * decay) * learning_rate


def has_own_learning_rate(optimizer: Optimizer) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def at_learning_rate(optimizer: Any, rate: ArrayLike) -> optax.GradientTransformationExtraArgs:
    if isinstance(rate, np.generic):  # which `inject_hyperparams` would not take for a number
        rate = np.asarray(rate)
    built = optimizer(rate) if callable(optimizer) else optimizer
    if not has_own_learning_rate(built):
        raise JaxlocmError(
            "optimizer must be an optax optimiser, such as optax.adam(1e-3), or a function from "
            f"a learning rate to one, such as optax.adam; got {optimizer!r}"
        )
    if isinstance(built, optax.MultiSteps):  # it passes keywords on, though its type hides that
        return optax.GradientTransformationExtraArgs(built.init, built.update)
    return optax.with_extra_args_support(built)


MOMENTUM, WEIGHT_DECAY = 0.9, 0.03
QUINTIC, ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # of Jordan et al. (2024)
UPDATE_RMS = 0.2  # about that of Adam's steps, so that both can have one learning rate
DECK_HEAD_RATE = 0.3  # of the learning rate: a few decks give a noisier gradient than many moves
STACK_STEP = 16  # matrices whose shorter sides round up to the same multiple of this share a stack


def muon(learning_rate: ArrayLike) -> optax.GradientTransformation:
    def kinds(params: Params) -> Any:
        return jax.tree.map(
            lambda x: "matrix" if x.ndim == 2 and min(x.shape) > 1 else "rest", params
        )

    def scaled(updates: Params, params: Params) -> Params:
        return {
            part: optax.tree.scale(
                -(DECK_HEAD_RATE if part == "deck_head" else 1) * learning_rate, step
            )
            for part, step in updates.items()
        }

    momentum = optax.flatten(optax.trace(MOMENTUM, nesterov=True))
    for_matrices = optax.chain(momentum, optax.stateless(_orthogonalized))
    return optax.chain(
        optax.partition({"matrix": for_matrices, "rest": adam(-1.0)}, kinds),
        optax.add_decayed_weights(WEIGHT_DECAY),
        optax.stateless(scaled),
    )


def _orthogonalized(momentum: Params, params: Params) -> Params:
    """On stacks of matrices: one at a time, they would take hundreds of kernels."""
    matrices, structure = jax.tree.flatten(momentum)
    stacks = list(map(_newton_schulz, _stacked(matrices)))
    steps = [x * (UPDATE_RMS * max(x.shape) ** 0.5) for x in _unstacked(stacks, matrices)]
    return jax.tree.unflatten(structure, steps)


def _newton_schulz(stack: Array) -> Array:
    """As in optax, whose norm of a stack takes a CPU seconds to compile."""
    a, b, c = QUINTIC

    def iterate(_: int, x: Array) -> Array:
        gram = x @ x.mT
        return a * x + (b * gram + c * gram @ gram) @ x

    norms = jnp.sqrt(grid_sum(stack**2))[:, None, None]
    return jax.lax.fori_loop(0, ITERATIONS, iterate, stack / (norms + 1e-8))


def _groups(matrices: list[Array]) -> list[list[int]]:
    """A GPU takes them all in one stack. On a CPU, so much padding would cost more."""
    groups = defaultdict(list)
    for number, matrix in enumerate(matrices):
        groups[applies("separate_leaves") and -(-min(matrix.shape) // STACK_STEP)].append(number)
    return list(groups.values())


def _stacked(matrices: list[Array]) -> list[Array]:
    """Each lies on its long side, padded with zeros, which orthogonalising leaves as they are."""

    def stack(group: list[int]) -> Array:
        wide = [x.T if len(x) > x.shape[1] else x for x in (matrices[number] for number in group)]
        rows, columns = np.max([x.shape for x in wide], axis=0)
        return jnp.stack(
            [jnp.pad(x, ((0, rows - len(x)), (0, columns - x.shape[1]))) for x in wide]
        )

    return list(map(stack, _groups(matrices)))


def _unstacked(stacks: Any, like: list[Array]) -> list[Array]:
    matrices = list(like)
    for stack, group in zip(stacks, _groups(like), strict=True):
        upright = materialize(stack.mT)  # at once, as a CPU is slow to compile each transpose
        for place, number in enumerate(group):
            rows, columns = like[number].shape
            matrices[number] = (upright if rows > columns else stack)[place, :rows, :columns]
    return matrices
