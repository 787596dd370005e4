"""Muon, the draw of moves by their advantage, and rematches."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.learn import muon
from jaxlocm.learn.ppo.decks import pick_advantages
from jaxlocm.learn.ppo.rollout import MoveSamples
from jaxlocm.learn.ppo.sampling import ByAdvantage


def test_stacking_the_matrices_leaves_muons_steps_as_optax_makes_them():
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
    ours = step(muon.muon(0.1), *({"encoder": x, "deck_head": x} for x in (params, first, second)))
    expected = step(theirs, params, first, second)
    for name in ("tall", "wide", "square"):
        np.testing.assert_allclose(ours["encoder"][name], expected[name], atol=1e-4)
    agreed = np.sign(first["bias"]) == np.sign(second["bias"])
    assert agreed.any()
    assert (np.sign(ours["encoder"]["bias"]) == -np.sign(second["bias"]))[agreed].all()
    slower = optax.tree.scale(muon.DECK_HEAD_RATE, ours["encoder"])
    chex.assert_trees_all_close(ours["deck_head"], slower, atol=1e-6)


def test_moves_drawn_by_advantage_keep_every_mean():
    generator = np.random.default_rng(0)
    advantage = generator.standard_t(3, 256).astype(np.float32)
    counted = generator.random(256) < 0.9
    moves = MoveSamples(None, None, np.arange(256), None, advantage, None, 1.0 * counted, ())
    draw = jax.jit(jax.vmap(ByAdvantage(0.25, 4), (0, None)))
    drawn = jax.device_get(draw(jax.random.split(jax.random.key(0), 2000), moves))
    assert drawn.action.shape == (2000, 64)
    assert np.abs(drawn.advantage).mean() > 1.3 * np.abs(advantage).mean()
    influence = np.bincount(drawn.action.ravel(), drawn.weight.ravel(), 256) / drawn.weight.size
    np.testing.assert_allclose(influence, counted / counted.sum(), rtol=0.25)


@pytest.mark.slow
def test_a_pair_of_decks_is_learned_from_once_with_the_credit_of_all_its_games(monkeypatch):
    def one_for_each_opening(steps, advantage):
        before = jnp.vstack([jnp.arange(steps.game.shape[1]), steps.game[:-2]])
        return (
            (steps.game[:-1] != before)[..., None, None] * (jnp.arange(30) < 5) * jnp.ones((2, 1))
        )

    monkeypatch.setattr("jaxlocm.learn.ppo.decks.credit_for_draws", one_for_each_opening)
    config = jaxlocm.load_config(TINY, encoder="mlp", depth=1, games_per_deck=3)
    learner = jaxlocm.make_learner(config)

    def report(state, time_used, loss, minibatch):
        return state, {"decks": jax.vmap(minibatch)(jnp.arange(config.minibatches))[1]}

    object.__setattr__(learner, "optimize", report)
    train = jax.jit(
        lambda key: jax.lax.scan(lambda s, _: learner.update(s), learner.init(key), length=100)
    )
    state, metrics = jax.device_get(train(jax.random.key(0)))
    record = jax.tree.map(lambda x: x[metrics["decks"].weight[..., 0] > 0], metrics["decks"].record)
    assert len(np.unique(record.pool.stats, axis=0)) == len(record.picks) > 300
    openings = 3 * np.asarray(pick_advantages(record))[:, 0]  # of each card, over its decks' games
    games = openings.sum(axis=1) / 5
    np.testing.assert_allclose(games, games.round(), atol=1e-4)
    assert (games.min().round(), games.max() > 3) == (1, True)
    in_play = ~state.states.terminated
    pending = 3 * state.episodes.decks.credit[in_play, 0].sum() / 5
    # An update has room for as many decks as it builds, and drops any more that it retires.
    assert 0.85 < (games.sum() + pending) / (state.games + in_play.sum()) <= 1
    assert (openings > 0).sum(axis=1)[games > 1.5].mean() > 8  # each game had another shuffle
    cards = jax.vmap(lambda pool, picks: pool[picks])(
        state.episodes.decks.pool, state.episodes.decks.picks
    )
    chex.assert_trees_all_equal(cards.stats, state.states.battle.decks.stats)
    chex.assert_trees_all_equal(state.episodes.decks.draw_order, state.states.battle.draw_order)
