"""Runs a batched function with every array's axes reversed, so that the batch comes last.

A game's axes are short (2 lanes, 3 places, 8 cards) and `vmap` puts the batch first, so a CPU's
vector units find almost nothing to work on, and XLA does not choose layouts there. This does it
for XLA: it walks the traced program and mirrors each operation's axes. An operation without a
rule runs between transposes, so an unknown one costs time but is never wrong. It leans
on the form of JAX's programs, so if a newer JAX breaks it, the function runs as it was written.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlocm.xla.hints import applies, materialize, mean_in_tiles

Result = TypeVar("Result")
# JAX may move these classes, and an import must not fail for that.
ClosedJaxpr: TypeAlias = Any
JaxprEqn: TypeAlias = Any

LONGEST_UNROLLED_SUM = 24
ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "clamp", "convert_element_type", "copy", "div", "eq", "exp"),
    *("expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt"),
    *("max", "min", "mul", "ne", "neg", "not", "or", "rem", "rsqrt", "select_n"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sqrt", "square"),
    *("clz", "materialize", "stop_gradient", "sub", "tanh", "xor"),
}
# For each of these: the parameters that hold axis numbers, and those with an entry for each axis.
MIRRORED: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "broadcast_in_dim": (("broadcast_dimensions",), ("shape",)),
    "concatenate": (("dimension",), ()),
    "iota": (("dimension",), ("shape",)),
    "pad": ((), ("padding_config",)),
    "rev": (("dimensions",), ()),
    "slice": ((), ("start_indices", "limit_indices", "strides")),
    "split": (("axis",), ()),
    "squeeze": (("dimensions",), ()),
    "stack": (("axis",), ()),
    "transpose": (("permutation",), ()),
    "unstack": (("axis",), ()),
    **{f"reduce_{kind}": (("axes",), ()) for kind in ("and", "max", "min", "or", "sum")},
}


def column_major(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function of arrays, laid out for a CPU. Elsewhere it is left as it is."""

    def mirrored(*arguments: Any) -> Result:
        if not applies("column_major"):
            return function(*arguments)
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        try:
            outputs = _run(program, list(map(_laid_out, jax.tree.leaves(arguments))), {})
        except Exception as error:  # the function itself has been traced, so the fault is here
            warnings.warn(
                f"the CPU layout does not work with JAX {jax.__version__} "
                f"({type(error).__name__}); going on without it, which is slower",
                stacklevel=1,
            )
            return function(*arguments)
        return jax.tree.unflatten(jax.tree.structure(result), _transposed(outputs))

    return mirrored


def _laid_out(argument: Array) -> Array:
    """Floats are weights, which are left for XLA to fold into the products."""
    (mirrored,) = _transposed([argument])
    return (
        mirrored
        if mirrored.ndim < 2 or jnp.issubdtype(mirrored.dtype, jnp.floating)
        else materialize(mirrored)
    )


def _transposed(arrays: Sequence[Array]) -> list[Array]:
    return [jnp.transpose(array) if jnp.ndim(array) > 1 else array for array in arrays]


def _run(program: ClosedJaxpr, inputs: Sequence[Array], known: dict) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*_transposed(program.consts), *inputs], strict=True)
    )

    def read(variables: Sequence[Any]) -> list[Array]:
        return [_transposed([v.val])[0] if hasattr(v, "val") else values[v] for v in variables]

    # XLA is slow to work out a sum's terms as it adds them, and does so again for other readers.
    pooled = {id(equation.invars[0]) for equation in jaxpr.eqns if _pools(equation)}
    for equation in jaxpr.eqns:
        outputs = _apply(equation, read(equation.invars), known)
        for variable, output in zip(equation.outvars, outputs, strict=True):
            if jnp.shape(output) != variable.aval.shape[::-1]:
                raise TypeError(f"the rule for {equation.primitive.name} no longer holds")
            values[variable] = materialize(output) if id(variable) in pooled else output
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, inputs: list[Array], known: dict) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _run(params["jaxpr"], inputs, known)
    if name == "custom_jvp_call":  # any gradient has been taken by now
        return _run(params["call_jaxpr"], inputs, known)
    if name == "dot_general":
        return [_product(equation, *inputs)]
    if name == "reshape" and params["dimensions"] is None:
        return [_reshape(jnp.asarray(inputs[0]), params["new_sizes"])]
    if name not in ELEMENTWISE and name not in MIRRORED:
        return _transposed(_bind(equation, _transposed(inputs), params))
    # The same field of a card is read many times. XLA would merge the repeats, but slowly.
    key = name, *params.items(), *map(_identity, inputs)
    if key not in known:  # its inputs are kept, so that no others can take their ids
        known[key] = (
            inputs,
            _bind(equation, inputs, _mirrored(equation) if name in MIRRORED else params),
        )
    return known[key][1]


def _identity(value: Any) -> Any:
    is_literal = not isinstance(value, Array) and np.ndim(value) == 0
    return (jax.typeof(value), np.asarray(value).tobytes()) if is_literal else id(value)


def _pools(equation: JaxprEqn) -> bool:
    """Whether it adds up several embeddings."""
    if equation.primitive.name != "reduce_sum":
        return False
    terms, total = equation.invars[0].aval, equation.outvars[0].aval
    return total.ndim > 1 and terms.size > total.size and jnp.issubdtype(total.dtype, jnp.floating)


def _bind(equation: JaxprEqn, inputs: Sequence[Array], params: dict[str, Any]) -> Sequence[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _mirrored(equation: JaxprEqn) -> dict[str, Any]:
    params = dict(equation.params)
    variables: list[Any] = [*equation.invars, *equation.outvars]
    last = max(variable.aval.ndim for variable in variables) - 1
    axis_numbers, per_axis = MIRRORED[equation.primitive.name]
    for name in axis_numbers:
        axes = params[name]
        params[name] = (
            last - axes if np.isscalar(axes) else tuple(last - axis for axis in axes[::-1])
        )
    for name in per_axis:
        params[name] = params[name] and params[name][::-1]
    for name in ("sharding", "out_sharding"):
        if name in params:
            params[name] = None
    return params


def _reshape(array: Array, shape: tuple[int, ...]) -> Array:
    before = array.shape[::-1]
    if [size for size in before if size != 1] == [size for size in shape if size != 1]:
        return array.reshape(shape[::-1])
    if before[0] != shape[0]:
        return array.T.reshape(shape).T

    # Entries are regrouped in the original order, but the batch can stay where it is.
    def mirror_all_but_last(array: Array) -> Array:
        return array.transpose(*reversed(range(array.ndim - 1)), array.ndim - 1)

    return mirror_all_but_last(mirror_all_but_last(array).reshape(*shape[1:], shape[0]))


def _product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """A `dot_general` of mirrored operands."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left, left_axis = _grouped(left, left_summed, left_batch)
    right, right_axis = _grouped(right, right_summed, right_batch)
    if not left_batch:
        axes, precision = (right_axis, left_axis), equation.params["precision"]
        product = jnp.tensordot(right[..., 0], left[..., 0], axes, precision=precision)
    elif left.shape[left_axis] <= LONGEST_UNROLLED_SUM:
        # Many tiny matrix products are faster as elementwise work along the batch.
        left, right = materialize((left, right))
        pairs = zip(
            jnp.unstack(left, axis=left_axis), jnp.unstack(right, axis=right_axis), strict=True
        )
        product = materialize(functools.reduce(jnp.add, (b[:, None] * a for a, b in pairs)))
    else:
        left, right = jnp.moveaxis(left, left_axis, 0), jnp.moveaxis(right, right_axis, 0)
        product = materialize(right[:, :, None] * left[:, None]).sum(axis=0)
    result: Any = equation.outvars[0].aval
    return product.astype(result.dtype).reshape(result.shape[::-1])


def _grouped(array: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, int]:
    """Merges the summed, the free and the batch axes into one each, and says where the sum is."""
    free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
    groups = [[array.ndim - 1 - axis for axis in group[::-1]] for group in (summed, free, batch)]
    summed_axis = int(groups[0] > groups[1])  # whichever order moves less
    if summed_axis:
        groups[:2] = groups[1::-1]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    array = array.transpose(groups[0] + groups[1] + groups[2])
    # A loop over merged axes has to divide to find each of them, and is then not vectorized.
    return (materialize(array) if array.ndim > 2 else array).reshape(sizes), summed_axis


Loss = Callable[[Any, Any], tuple[Array, dict[str, Array]]]
"""From weights and a batch to means over the batch: the loss, and metrics without a gradient."""


def with_cpu_gradient(loss: Loss, tile: int | None = None) -> Loss:
    """The same function. `tile` is the most samples to differentiate at a time."""
    if not (applies("column_major") or applies("tiles")):
        return loss
    value_and_grad = column_major(jax.value_and_grad(loss, has_aux=True))

    def hinted(params: Any, batch: Any) -> tuple[Array, dict[str, Array]]:
        def derivative(primals: tuple, tangents: tuple) -> tuple:
            size = tile or len(jax.tree.leaves(batch)[0])
            in_tiles = mean_in_tiles(lambda batch: value_and_grad(*primals, batch), size)
            (value, metrics), gradient = in_tiles(batch)
            products = jax.tree.map(lambda a, b: (a * b).sum(), gradient, *tangents)
            slope = sum(jax.tree.leaves(products))
            return (value, metrics), (slope, jax.tree.map(jnp.zeros_like, metrics))

        of_params = jax.custom_jvp(lambda params: loss(params, batch))
        of_params.defjvp(derivative)
        return of_params(params)

    return hinted
