"""Muon, and the draw of moves by their advantage."""

import chex
import jax
import numpy as np
import optax
import pytest

from jaxlocm.learn import optimizers as muon
from jaxlocm.learn.learner import draw_by_priority
from jaxlocm.learn.ppo import PRIORITY_FLOOR
from jaxlocm.xla.hints import HINTS, only_hints


@pytest.mark.parametrize("hints", [HINTS, frozenset()], ids=["cpu", "gpu"])
def test_stacking_the_matrices_leaves_muons_steps_as_optax_makes_them(hints):
    generator = np.random.default_rng(0)
    shapes = {"tall": (9, 4), "wide": (3, 7), "square": (20, 20), "bias": (5,)}
    params, first, second = (
        {name: generator.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}
        for _ in range(3)
    )
    options = {"weight_decay": muon.WEIGHT_DECAY, "consistent_rms": muon.UPDATE_RMS}
    momentum = optax.trace(muon.MOMENTUM, nesterov=True)
    theirs = optax.chain(momentum, optax.contrib.muon(0.1, beta=0, nesterov=False, **options))

    def second_step(optimizer, *trees):
        _, state = optimizer.update(trees[1], optimizer.init(trees[0]), trees[0])
        return optimizer.update(trees[2], state, trees[0])[0]

    step = jax.jit(second_step, static_argnums=0)
    with only_hints(hints):
        assert len(muon._stacked([params["tall"], params["square"]])) == (2 if hints else 1)
        ours = step(
            muon.muon(0.1), *({"encoder": x, "deck_head": x} for x in (params, first, second))
        )
    expected = step(theirs, params, first, second)
    for name in ("tall", "wide", "square"):
        np.testing.assert_allclose(ours["encoder"][name], expected[name], atol=1e-4)
    agreed = np.sign(first["bias"]) == np.sign(second["bias"])
    assert agreed.any()
    assert (np.sign(ours["encoder"]["bias"]) == -np.sign(second["bias"]))[agreed].all()
    slower = optax.tree.scale(muon.DECK_HEAD_RATE, ours["encoder"])
    chex.assert_trees_all_close(ours["deck_head"], slower, atol=1e-6)


def test_moves_drawn_by_priority_keep_every_mean():
    generator = np.random.default_rng(0)
    size, counted = np.abs(generator.standard_t(3, 256)), generator.random(256) < 0.9
    priority = ((size + PRIORITY_FLOOR * size.mean()) * counted).astype(np.float32)
    draw = jax.jit(jax.vmap(lambda key: draw_by_priority(key, priority, 64)))
    rows, weight = jax.device_get(draw(jax.random.split(jax.random.key(0), 2000)))
    assert rows.shape == (2000, 64)
    assert size[rows].mean() > 1.3 * size.mean()
    influence = np.bincount(rows.ravel(), weight.ravel(), 256) / weight.size
    np.testing.assert_allclose(influence, counted / counted.sum(), rtol=0.25)
