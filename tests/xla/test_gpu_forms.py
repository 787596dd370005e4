"""The forms that a GPU gets. A CPU runs them with its hints off."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import midgame_states

import jaxlocm
from jaxlocm.arena.games import batch_size
from jaxlocm.xla.gpu_forms import chunked_cond, top_k
from jaxlocm.xla.hints import Rows, cpu_hints


@pytest.fixture
def no_hints():
    with cpu_hints(False):
        yield


@pytest.mark.gpu
@pytest.mark.parametrize("count", [1, 17, 300])
def test_top_k_finds_what_a_sort_does(no_hints, count):
    generator = np.random.default_rng(count)
    scores = generator.choice([-np.inf, np.inf, 0, *generator.normal(size=40)], (8, 300))
    scores[0] = -np.inf
    found = jax.jit(jax.vmap(lambda row: top_k(row, count)))(scores.astype(np.float32))
    np.testing.assert_array_equal(found, np.argsort(-scores, kind="stable")[:, :count])


@pytest.mark.gpu
@pytest.mark.parametrize("needed", [[], [9], [0, 3, 4, 8, 9]])
def test_only_the_rows_that_need_it_are_computed(no_hints, needed):
    seen = []

    def scaled(factor, number):
        jax.debug.callback(lambda number: seen.append(int(number)), number)
        return factor * number

    def one(is_needed, number):
        return chunked_cond(is_needed, scaled, jnp.int32(-1), jnp.int32(3), number, chunk_size=2)

    numbers = np.arange(10, dtype=np.int32)
    is_needed = np.isin(numbers, needed)
    result = jax.jit(jax.vmap(one))(is_needed, numbers)
    np.testing.assert_array_equal(result, np.where(is_needed, 3 * numbers, -1))
    jax.effects_barrier()
    assert (sorted(set(seen)), len(seen)) == (needed, len(needed) + len(needed) % 2)


@pytest.mark.gpu
def test_rows_hold_a_batch_exactly(no_hints):
    _, states = midgame_states("1.5", 5)
    batch = states, np.full(5, np.pi, np.float32), jnp.ones(5, jnp.bfloat16) / 3
    rows = jax.jit(Rows.of)(batch)
    assert [matrix.ndim for matrix in jax.tree.leaves(rows)] == [2]
    chex.assert_trees_all_equal(jax.jit(lambda: rows.tree)(), batch, strict=True)


@pytest.mark.slow
def test_a_search_plans_the_same_on_a_gpus_path():
    env, states = midgame_states("1.5", 48)
    player = jaxlocm.load_player("greedy+search:4")
    keys = jax.random.split(jax.random.key(0), 48)

    def plans():
        act = jax.jit(jax.vmap(player.act, (0, 0, None)))
        return act(keys, jax.vmap(env.observe)(states), player.memory)

    hinted = plans()
    with cpu_hints(False):
        chex.assert_trees_all_equal(plans(), hinted)
    assert (hinted[0] > 0).mean() > 0.5


def test_a_batch_is_sized_by_the_work(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    assert [batch_size(games) for games in (2, 64, 4000, 10**6)] == [2, 64, 4096, 4096]
