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
from jaxlocm.xla.hints import cpu_hints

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


@pytest.mark.parametrize("hints", [True, False], ids=["cpu", "gpu"])
def test_the_best_choice_is_always_an_allowed_one(hints):
    scores = np.float32([[9, 1, 2, 2], [0, *[-np.inf] * 3], [0, np.nan, 1, np.nan], [1, 2, 3, 4]])
    allowed = np.array([[0, 1, 1, 1]] * 3 + [[0] * 4], bool)
    with cpu_hints(hints):
        assert jax.jit(first_best)(scores, allowed).tolist() == [2, 1, 2, 4]
