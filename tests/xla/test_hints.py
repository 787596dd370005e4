"""The CPU's hints change no result, whatever function a user gives them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlocm.game.arrays import split, uniform
from jaxlocm.xla.hints import TILE, cpu_hints, fast_value_and_grad, fast_vmap, materialize


def normal(*shapes):
    generator = np.random.default_rng(0)
    return [generator.normal(size=shape).astype(np.float32) for shape in shapes]


@jax.custom_vjp
def reversing_the_gradient(x):
    return x


reversing_the_gradient.defvjp(lambda x: (x, None), lambda _, gradient: (-gradient,))


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvps(lambda tangent, *_: tangent)  # straight through


@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: x.reshape(4, 6) + x.reshape(6, 4).T,
        lambda x, w: jnp.einsum("abc,abd->acd", x, x),
        lambda x, w: jnp.einsum("abc,dbc->da", x, x),
        lambda x, w: jnp.einsum("abc,cd->dba", x, w),
        lambda x, w: w.T @ x[0, 1],
        lambda x, w: jnp.concatenate(
            [x[:, ::-1], jnp.pad(x[:, 1:, ::2], ((0, 0), (1, 0), (0, 2)))], axis=1
        ),
        lambda x, w: jnp.stack(jnp.split(materialize(x), 2, axis=2), axis=1).max(axis=(0, 3)),
        lambda x, w: jnp.sort(x, axis=1).cumsum(axis=2)[:, x.argmax() % 3],  # which have no rule
        lambda x, w: jax.nn.relu(x.transpose(2, 0, 1)) * jnp.arange(3),
        lambda x, w: x + jnp.reshape(7, 1),
        lambda x, w: reversing_the_gradient(x @ w) + 3 * rounded(x @ w),
    ],
)
def test_the_layout_changes_no_value_or_gradient(function):
    def results(vmap, value_and_grad, w, x):
        def loss(w, x, vmap=jax.vmap):
            return jnp.sin(vmap(lambda row: function(row, w))(x)).sum(), ()

        values = vmap(lambda row: function(row, w))(x)
        gradient = value_and_grad(lambda both, _: loss(*both))((w, x), x)
        return values, gradient, jax.grad(loss, (0, 1), has_aux=True)(w, x, vmap)

    @jax.jit
    def both_ways(w, x):
        plain = results(jax.vmap, lambda loss: jax.value_and_grad(loss, has_aux=True), w, x)
        return results(fast_vmap, fast_value_and_grad, w, x), plain

    chex.assert_trees_all_close(*both_ways(*normal((4, 5), (7, 2, 3, 4))), atol=1e-4)


@pytest.mark.parametrize(
    ("entry", "kind", "wider", "total"),
    [
        (200, jnp.float16, jnp.float32, 320_000),
        (100, jnp.int8, jnp.int32, 80_000),
        (257, jnp.float32, None, 528_392),
    ],
)
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_product_keeps_the_type_that_it_asks_for(entry, kind, wider, total, is_shared):
    rows = np.full((5, 3, 8), entry, kind)

    def product(own):
        other = rows[0] if is_shared else own
        return jnp.einsum("ik,jk->ij", own, other, preferred_element_type=wider)

    found = jax.jit(fast_vmap(product))(rows)
    np.testing.assert_array_equal(found, np.full((5, 3, 3), total, wider or kind), strict=True)


def test_a_product_keeps_the_precision_that_it_asks_for():
    w, x = normal((4, 5), (7, 4))
    program = jax.jit(fast_vmap(lambda row: jnp.dot(row, w, precision="highest"))).lower(x)
    assert "[HIGHEST, HIGHEST]" in program.as_text()


@pytest.mark.parametrize(("size", "tile"), [(300, 300), (2048, 512), (1200, 400), (1031, 1031)])
def test_tiles_change_no_value(size, tile):
    def draw(key, offsets):
        return {"drawn": uniform(key) + offsets}

    batch = jax.jit(split, static_argnums=1)(jax.random.key(0), size), *normal((size, 2))
    tiled = jax.jit(fast_vmap(draw, tile=TILE, batch_last=False))
    chex.assert_trees_all_equal(tiled(*batch), jax.jit(jax.vmap(draw))(*batch))
    assert f"u32[{tile}]" in str(tiled.trace(*batch).jaxpr)


def test_the_layout_keeps_the_terms_of_any_pooling():
    def kept(function):
        program = jax.jit(fast_vmap(function)).lower(np.ones((4, 8, 16), np.float32))
        return program.as_text().count('inlineable = "false"')

    assert kept(lambda cards: jax.nn.relu(cards).mean(axis=0)) > 0
    assert kept(lambda cards: jax.nn.relu(cards).sum()) == 0


def test_one_switch_takes_every_hint_out_of_a_program():
    function = jax.jit(fast_vmap(lambda x: materialize(x + 1), tile=TILE))

    def hints_found():
        program = str(function.trace(np.zeros((1024, 3))).jaxpr)
        return [word in program for word in ("scan", "transpose[", "materialize")]

    assert hints_found() == [True] * 3
    with cpu_hints(False):
        assert hints_found() == [False] * 3


@pytest.mark.parametrize(("reduce", "tile"), [(jnp.mean, 4), (jnp.std, None)])
def test_the_fast_gradient_is_the_plain_one_to_second_order(reduce, tile):
    def loss(w, x):
        return reduce(jnp.sin(x @ w)), {"size": reduce(jnp.abs(x))}

    def derivatives(first, w, x):
        return first(w, x), jax.grad(lambda w: jnp.square(first(w, x)[1]).sum())(w)

    ways = fast_value_and_grad(loss, tile=tile), jax.value_and_grad(loss, has_aux=True)
    both = jax.jit(lambda w, x: [derivatives(first, w, x) for first in ways])
    chex.assert_trees_all_close(*both(*normal((3, 2), (8, 3))), atol=1e-6)
