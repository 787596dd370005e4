"""Hints to XLA about how to lay out a batch. They change the speed, and never a result.

A CPU gets `materialize`, `fast_vmap` and `fast_value_and_grad`, and a GPU gets `Rows`.
With JAXLOCM_CPU_HINTS=0, a CPU takes the path that a GPU does.
"""

import functools
import math
import operator
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from jaxlocm.xla.guards import is_typed_key

Tree = TypeVar("Tree")
Inputs = ParamSpec("Inputs")

TILE = 512  # rows whose intermediate values fit in a CPU's cache, for a small function
WORD = 32  # bits
LONGEST_UNROLLED_SUM = 24
ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "clamp", "convert_element_type", "copy", "div", "eq", "exp"),
    *("expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt"),
    *("max", "min", "mul", "ne", "neg", "not", "or", "rem", "rsqrt", "select_n"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical", "sign", "sqrt", "square"),
    *("clz", "materialize", "stop_gradient", "sub", "tanh", "xor"),
}
# The parameter of each call that holds its program.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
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

BROKEN_BY_JAX = "the CPU's hints do not fit this version of JAX; set JAXLOCM_CPU_HINTS=0"

_SWITCH = os.environ.get("JAXLOCM_CPU_HINTS", "").lower()
cpu_hints = jax.make_user_context(_SWITCH not in ("0", "false", "off", "no"))
"""The one switch. Inside `with cpu_hints(False):` they are off, and `jit` traces anew."""


def hints_apply() -> bool:
    return cpu_hints.value and jax.default_backend() == "cpu"


def materialize(tree: Tree) -> Tree:
    """Computes these values once, and keeps them, before whatever follows.

    XLA's CPU compiler fuses the whole history of a value into each loop that reads it, and works it
    out again for every element. It ignores `optimization_barrier` in this, but not a call that may
    not be inlined. This is a primitive so that the hint survives `grad`, and is free elsewhere.
    """
    return jax.tree.map(_materialize_one, tree) if cpu_hints.value else tree


def materialized(function: Callable[Inputs, Tree]) -> Callable[Inputs, Tree]:
    """For a function whose every caller would `materialize` its result."""
    return functools.wraps(function)(lambda *args, **named: materialize(function(*args, **named)))


def _materialize_one(array: Any) -> Array:
    if is_typed_key(array):  # JAX's check for reused keys would take this for a use
        words = _primitive.bind(jax.random.key_data(array))
        return jax.random.wrap_key_data(words, dtype=array.dtype)
    return _primitive.bind(array)


def _through_a_call(array: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda array: array)(array)


_primitive = Primitive("materialize")
_primitive.def_impl(jnp.asarray)
_primitive.def_abstract_eval(lambda array: array)
ad.deflinear2(_primitive, lambda cotangent, _: [_primitive.bind(cotangent)])
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, lambda context, array: [array])
mlir.register_lowering(_primitive, mlir.lower_fun(_through_a_call, multiple_results=False), "cpu")


def fast_vmap(
    function: Callable[..., Tree], *, tile: int | None = None, batch_last: bool = True
) -> Callable[..., Tree]:
    """`jax.vmap`. A CPU runs it with the batch as the last axis, and `tile` rows at a time."""
    batched = _with_batch_last(jax.vmap(function)) if batch_last else jax.vmap(function)
    return lambda *batch: _in_tiles(batched, batch, tile, lambda x: jax.lax.collapse(x, 0, 2))


def fast_value_and_grad(loss: Callable[[Any, Any], Any], *, tile: int | None = None) -> Callable:
    """`jax.value_and_grad(loss, has_aux=True)`, for a loss of the weights and a batch.

    With `tile`, a CPU takes so many rows at a time. That is right only if the loss and its metrics
    are plain means over the rows, so never give one for a loss that a user wrote.
    """
    value_and_grad = _with_batch_last(jax.value_and_grad(loss, has_aux=True))

    def hinted(params: Any, batch: Any) -> Any:
        of_rows = functools.partial(value_and_grad, params)
        return _in_tiles(of_rows, (batch,), tile, lambda x: x.mean(axis=0))

    return hinted


def _in_tiles(
    function: Callable[..., Tree], batch: tuple, largest: int | None, join: Callable[[Array], Array]
) -> Tree:
    """In equal tiles of at least a quarter of `largest` rows, if there are such, or else whole."""
    if largest is None or not hints_apply():
        return function(*batch)
    rows = len(jax.tree.leaves(batch)[0])
    tile = next((n for n in range(largest, (largest - 1) // 4, -1) if rows % n == 0), rows)
    if rows <= largest or tile == rows:
        return function(*batch)
    tiles = jax.tree.map(lambda leaf: leaf.reshape(rows // tile, tile, *leaf.shape[1:]), batch)
    return jax.tree.map(join, jax.lax.map(lambda tile: function(*tile), tiles))


def _with_batch_last(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function, which a CPU runs with every array's axes reversed.

    A game's axes are short (2 lanes, 3 places, 8 cards) and `vmap` puts the batch first, so a CPU's
    vector units find almost nothing to work on, and XLA does not choose layouts there. This walks
    the traced program and mirrors each operation's axes. An operation without a rule runs between
    transposes, which costs time but is never wrong.
    """

    def hinted(*arguments: Any) -> Tree:
        if not hints_apply():
            return function(*arguments)
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)

        def as_written(consts: list[Array], inputs: list[Array]) -> list[Array]:
            return jax.core.eval_jaxpr(program.jaxpr, consts, *inputs)

        @jax.custom_jvp
        def mirrored(consts: list[Array], inputs: list[Array]) -> list[Array]:
            return _transposed(_run(program.jaxpr, consts, list(map(_laid_out, inputs)), {}))

        # Mirroring drops the program's custom derivatives, so it is differentiated as written.
        mirrored.defjvp(functools.partial(jax.jvp, as_written))
        run: Any = as_written if program.effects else mirrored
        outputs = run(program.consts, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return hinted


def _laid_out(argument: Array) -> Array:
    """Floats are weights, which are left for XLA to fold into the products."""
    if jnp.ndim(argument) < 2:
        return argument
    mirrored = jnp.transpose(argument)
    return mirrored if jnp.issubdtype(mirrored.dtype, jnp.floating) else materialize(mirrored)


def _transposed(arrays: Sequence[Any]) -> list[Array]:
    return [jnp.transpose(array) if jnp.ndim(array) > 1 else array for array in arrays]


def _run(jaxpr: Jaxpr, consts: Sequence[Any], inputs: Sequence[Array], known: dict) -> list[Array]:
    """The mirrored outputs for mirrored inputs. `known` holds the results so far."""
    values: dict[Any, Array] = dict(zip(jaxpr.constvars, _transposed(consts), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Array:
        return _transposed([atom.val])[0] if isinstance(atom, Literal) else values[atom]

    # XLA is slow to work out a sum's terms as it adds them, and does so again for other readers.
    pooled = {id(equation.invars[0]) for equation in jaxpr.eqns if _pools(equation)}
    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)), known)
        for variable, output in zip(equation.outvars, outputs, strict=True):
            assert jnp.shape(output) == _type_of(variable).shape[::-1], BROKEN_BY_JAX
            values[variable] = materialize(output) if id(variable) in pooled else output
    return list(map(read, jaxpr.outvars))


def _type_of(variable: Any) -> jax.core.ShapedArray:
    return variable.aval


def _pools(equation: JaxprEqn) -> bool:
    """Whether it adds up several embeddings."""
    if equation.primitive.name != "reduce_sum":
        return False
    terms, total = _type_of(equation.invars[0]), _type_of(equation.outvars[0])
    return total.ndim > 1 and terms.size > total.size and jnp.issubdtype(total.dtype, jnp.floating)


def _apply(equation: JaxprEqn, inputs: list[Array], known: dict) -> Sequence[Array]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS and (called := params.get(CALLS[name])):
        return _run(called.jaxpr, called.consts, inputs, known)
    if name == "dot_general" and _is_plain_product(equation):
        return [_product(equation, *inputs)]
    if name == "reshape" and params["dimensions"] is None:
        return [_reshape(jnp.asarray(inputs[0]), params["new_sizes"])]
    has_rule = name in MIRRORED and all(key in params for keys in MIRRORED[name] for key in keys)
    if not (has_rule or name in ELEMENTWISE):
        return _transposed(_bind(equation, _transposed(inputs), params))
    # The same field of a card is read many times. XLA would merge the repeats, but slowly.
    key = name, *params.items(), *map(_identity, inputs)
    if key not in known:
        outputs = _bind(equation, inputs, _mirrored_params(equation) if has_rule else params)
        known[key] = outputs, inputs  # which are kept, so that no others can take their ids
    return known[key][0]


def _identity(value: Any) -> Any:
    is_literal = not isinstance(value, Array) and np.ndim(value) == 0
    return (jax.typeof(value), np.asarray(value).tobytes()) if is_literal else id(value)


def _bind(equation: JaxprEqn, inputs: Sequence[Array], params: dict[str, Any]) -> Sequence[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _mirrored_params(equation: JaxprEqn) -> dict[str, Any]:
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
    if before[0] != shape[0] or not array.size:
        return array.T.reshape(shape).T

    # Entries are regrouped in the original order, but the batch can stay where it is.
    def mirror_all_but_last(array: Array) -> Array:
        return array.transpose(*reversed(range(array.ndim - 1)), array.ndim - 1)

    return mirror_all_but_last(mirror_all_but_last(array).reshape(*shape[1:], shape[0]))


def _is_plain_product(equation: JaxprEqn) -> bool:
    """Whether it multiplies floats, and names no algorithm of its own."""
    types = map(_type_of, (*equation.invars, *equation.outvars))
    are_floats = all(jnp.issubdtype(each.dtype, jnp.floating) and each.size for each in types)
    return are_floats and isinstance(equation.params["precision"], tuple | None)


def _product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """A `dot_general` of mirrored operands."""
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    result = _type_of(equation.outvars[0])
    left, left_axis = _grouped(jnp.asarray(left), left_summed, left_batch)
    right, right_axis = _grouped(jnp.asarray(right), right_summed, right_batch)
    if not left_batch:
        axes = ((right_axis,), (left_axis,)), ((), ())
        precision = equation.params["precision"] and equation.params["precision"][::-1]
        product = jax.lax.dot_general(right[..., 0], left[..., 0], axes, precision, result.dtype)
        return product.reshape(result.shape[::-1])

    # Many tiny matrix products are faster as elementwise work along the batch.
    types = np.dtype(np.float32), left.dtype, right.dtype, result.dtype
    wide = max(types, key=lambda dtype: dtype.itemsize)  # XLA adds halves up in float32 too
    left, right = left.astype(wide), right.astype(wide)
    if left.shape[left_axis] <= LONGEST_UNROLLED_SUM:
        left, right = materialize((left, right))
        lefts, rights = jnp.unstack(left, axis=left_axis), jnp.unstack(right, axis=right_axis)
        terms = (b[:, None] * a for a, b in zip(lefts, rights, strict=True))
        product = materialize(functools.reduce(operator.add, terms))
    else:
        left, right = jnp.moveaxis(left, left_axis, 0), jnp.moveaxis(right, right_axis, 0)
        product = materialize(right[:, :, None] * left[:, None]).sum(axis=0)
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[Tree]):
    """A batch of pytrees as one matrix of 32-bit words, which a GPU moves in a kernel or two.

    Otherwise every leaf that a `scan` carries or stacks is a kernel of its own, in every step.
    Index or stack it as you would the tree's leaves.
    """

    words: Any
    layout: tuple | None = field(metadata={"static": True})  # None if the tree is left as it is

    @staticmethod
    def of(batch: Tree) -> "Rows[Tree]":
        return Rows(batch, None) if hints_apply() else packed_rows(batch)

    @property
    def tree(self) -> Tree:
        if self.layout is None:
            return self.words
        structure, leaf_types, bounds = self.layout
        columns = jnp.split(self.words, bounds, axis=-1)
        leaves = (_from_words(part, *kind) for part, kind in zip(columns, leaf_types, strict=True))
        return jax.tree.unflatten(structure, leaves)


def packed_rows(batch: Tree) -> Rows[Tree]:
    """The GPU's form. A tree with a leaf that fits no word, such as a key, is left as it is."""
    leaves, structure = jax.tree.flatten(batch)
    if any(is_typed_key(leaf) or leaf.dtype.itemsize > WORD // 8 for leaf in leaves):
        return Rows(batch, None)
    columns = [_as_words(leaf.reshape(len(leaf), -1)) for leaf in leaves]
    ends = np.cumsum([part.shape[1] for part in columns]).tolist()
    leaf_types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
    return Rows(jnp.concatenate(columns, axis=1), (structure, leaf_types, tuple(ends[:-1])))


def _as_words(columns: Array) -> Array:
    if columns.dtype != bool:
        return columns.astype(_widened(columns.dtype)).view(jnp.int32)
    count = columns.shape[1]
    bits = jnp.pad(columns, ((0, 0), (0, -count % WORD))).reshape(len(columns), -1, WORD)
    shifted = (bits << np.arange(WORD, dtype=np.int32))[..., :count]
    return functools.reduce(operator.or_, jnp.unstack(shifted, axis=-1))  # `sum` is a kernel more


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype != np.dtype(bool):
        return words.view(_widened(dtype)).astype(dtype).reshape(*words.shape[:-1], *shape)
    bits = (words[..., None] >> np.arange(WORD, dtype=np.int32)) & 1 != 0
    rows = words.shape[:-1]
    return bits.reshape(*rows, -1)[..., : math.prod(shape)].reshape(*rows, *shape)


def _widened(dtype: np.dtype) -> type:
    return jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else jnp.int32
