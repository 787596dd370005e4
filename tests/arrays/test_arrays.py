import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxlocm.game import arrays as chance
from jaxlocm.game.arrays import first_best, ranks
from jaxlocm.game.battle import Hero
from jaxlocm.game.cards import Card, Creature
from jaxlocm.xla.column_major import MIRRORED, column_major, with_cpu_gradient
from jaxlocm.xla.hints import in_tiles, materialize, only_hints

KEY = jax.random.key(0)


@pytest.mark.parametrize("kind", [Card, Creature, Hero])
@given(data=st.data())
def test_packed_fields_do_not_disturb_each_other(kind, data):
    values = {name: data.draw(st.integers(f.lowest, f.highest)) for name, f in kind.bits.items()}
    ones = kind(*(np.int32(-1) for _ in kind.words))
    for record in (kind.of(**values), ones.replace(**values)):
        assert {name: int(getattr(record, name)) for name in values} == values


@given(st.lists(st.integers(0, 9), min_size=70, max_size=70))
def test_ranks_and_first_best_break_ties_to_the_first(values):
    assert (
        np.argsort(jax.jit(ranks)(np.array(values))).tolist()
        == np.argsort(values, stable=True).tolist()
    )
    assert first_best(jnp.array(values)) == np.argmax(values)


def test_sample_follows_the_weights_and_never_takes_a_zero():
    weights = np.zeros(145, np.float32)
    weights[[3, 15, 16, 90, 144]] = 1, 2, 3, 0.1, 4
    drawn = jax.jit(jax.vmap(chance.sample, (0, None)))(chance.split(KEY, 200_000), weights)
    counts = np.bincount(drawn, minlength=145)
    assert not counts[weights == 0].any()
    expected = weights[weights > 0].astype(float)
    assert stats.chisquare(counts[weights > 0], expected / expected.sum() * 200_000).pvalue > 1e-3


@pytest.mark.parametrize("keys", ["split", "consecutive seeds"])
def test_random_numbers_are_uniform_and_independent(keys):
    keys = (
        chance.split(KEY, 50_000)
        if keys == "split"
        else jax.vmap(jax.random.key)(np.arange(50_000))
    )
    numbers = np.asarray(jax.jit(jax.vmap(lambda key: chance.uniform(key, (3,))))(keys))
    for columns in (numbers, numbers[:49_998, 0].reshape(-1, 3)):
        cells = (columns * 8).astype(int) @ [1, 8, 64]
        assert stats.chisquare(np.bincount(cells, minlength=512)).pvalue > 1e-3


def test_every_order_is_equally_likely():
    orders = jax.jit(jax.vmap(lambda key: chance.permutation(key, 5)))(chance.split(KEY, 60_000))
    _, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(counts) == 120
    assert stats.chisquare(counts).pvalue > 1e-3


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
    ],
)
def test_column_major_changes_no_value_or_gradient(function):
    generator = np.random.default_rng(0)
    x, w = (generator.normal(size=shape).astype(np.float32) for shape in ((7, 2, 3, 4), (4, 5)))
    batched = jax.vmap(function, (0, None))
    gradient = jax.grad(lambda x, w: jnp.sin(batched(x, w)).sum(), (0, 1))
    for each in (batched, gradient):
        chex.assert_trees_all_close(
            jax.jit(column_major(each))(x, w), jax.jit(each)(x, w), atol=1e-4
        )


@pytest.mark.parametrize(("size", "tile"), [(300, 300), (2048, 512), (1200, 400), (1031, 1031)])
def test_tiles_change_no_value(size, tile):
    sizes = []

    def draw(keys, offsets):
        sizes.append(len(keys))
        return {"drawn": jax.vmap(chance.uniform)(keys)[:, None] + offsets}

    arguments = chance.split(KEY, size), np.arange(2.0 * size).reshape(size, 2)
    chex.assert_trees_all_equal(in_tiles(draw)(*arguments), draw(*arguments))
    assert sizes == [tile, size]


def test_a_layout_that_jax_has_broken_is_done_without(monkeypatch):
    monkeypatch.setitem(MIRRORED, "transpose", ((), ()))  # as if its parameter had a new name
    x = np.arange(24.0).reshape(2, 3, 4)
    with pytest.warns(UserWarning, match="going on without it"):
        found = column_major(lambda x: jnp.transpose(x, (1, 0, 2)))(x)
    np.testing.assert_array_equal(found, x.transpose(1, 0, 2))


def test_the_cpu_layout_keeps_the_terms_of_any_pooling():
    def hints(function):
        program = jax.make_jaxpr(column_major(function))(np.ones((4, 8, 16), np.float32))
        return [each.outvars[0].aval.shape for each in program.eqns if "materialize" in str(each)]

    assert hints(lambda cards: jax.nn.relu(cards).mean(axis=1)) == [(16, 8, 4)]
    assert hints(lambda cards: jax.nn.relu(cards).sum()) == []


def test_one_switch_takes_every_hint_out_of_a_program():
    function = jax.jit(in_tiles(column_major(lambda x: materialize(x + 1))))

    def hints_found():
        program = str(function.trace(np.zeros((1024, 3))).jaxpr)
        return [word in program for word in ("scan", "transpose[", "materialize")]

    assert hints_found() == [True] * 3
    with only_hints(frozenset()):
        assert hints_found() == [False] * 3


def test_the_cpu_gradient_is_the_plain_one_to_second_order():
    def loss(w, x):
        return jnp.sin(x @ w).mean(), {"size": jnp.abs(x).mean()}

    def derivatives(loss):
        first = jax.value_and_grad(loss, has_aux=True)
        return first(w, x), jax.grad(lambda w: jnp.square(first(w, x)[1]).sum())(w)

    generator = np.random.default_rng(0)
    w, x = (generator.normal(size=shape).astype(np.float32) for shape in ((3, 2), (8, 3)))
    hinted, plain = (
        jax.jit(lambda each=each: derivatives(each))()
        for each in (with_cpu_gradient(loss, 4), loss)
    )
    chex.assert_trees_all_close(hinted, plain, atol=1e-6)
