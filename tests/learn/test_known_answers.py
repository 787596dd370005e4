"""The advantages, the losses and the schedule, on numbers worked out by hand."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlocm
from jaxlocm.learn.learner import DeckSamples
from jaxlocm.learn.optimizers import clipped_loss, linear_decay
from jaxlocm.learn.ppo import PRIORITY_FLOOR, draw_by_priority, explained_variance
from jaxlocm.nets.network import Output


def column(*values):
    return jnp.array(values)[:, None]


def test_advantages_change_sign_with_the_seat_stop_at_a_games_end_and_skip_padding():
    trajectory = SimpleNamespace(
        reward=column(0, 0, 1, 0, 0),
        sign=column(1, -1, 0, 1, 0),
        played=column(True, True, True, True, False),
    )
    value, next_value = column(0.3, 0.2, 0.4, 0.1, 0.9), column(0.2, 0.4, 0.1, 0.5, 0.7)
    second = (0.9 * -0.4 - 0.2) - 0.9 * 0.5 * 0.6
    expected = [(0.9 * 0.2 - 0.3) + 0.9 * 0.5 * second, second, 0.6, 0.9 * 0.5 - 0.1, 0]
    found = jaxlocm.Trajectory.advantages(trajectory, value, next_value, 0.9, 0.5)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-6)


def test_explained_variance_leaves_out_padding():
    value, played = column(1.0, -1.0, 1.0, -1.0, 9.0), column(True, True, True, True, False)
    advantage = column(0.5, 0.5, -0.5, -0.5, 9.0)
    assert explained_variance(value, advantage, played) == pytest.approx(1 - 0.25 / 1.25)


@pytest.mark.parametrize(
    ("ratio", "advantage", "loss", "slope"),
    [
        (1.1, 2, -2.2, -2.2),
        (1.5, 2, -2.4, 0),  # a good move gains nothing beyond the clip
        (0.5, 2, -1.0, -1.0),
        (0.5, -2, 1.6, 0),  # nor does a bad one below it
        (1.5, -2, 3.0, 3.0),
    ],
)
def test_the_clipped_loss(ratio, advantage, loss, slope):
    found = jax.value_and_grad(clipped_loss)(np.float32(np.log(ratio)), advantage, 0.2)
    assert found == pytest.approx((loss, slope), abs=1e-6)


def test_the_loss_of_the_moves_leaves_out_one_that_the_learner_would_never_make():
    learner = SimpleNamespace(hyper=SimpleNamespace(clip=0.2, value_weight=0.5, entropy_weight=0.1))
    moves = SimpleNamespace(
        action=jnp.array([0, 1]),
        log_prob=jnp.log(jnp.array([0.25, 0.0])),
        advantage=jnp.array([1.0, -1.0]),
        target=jnp.array([1.0, 5.0]),
        weight=jnp.array([2.0, 0.0]),
    )
    output = Output(jnp.zeros((2, 2)), jnp.array([0.0, 9.0]), jnp.array([0.5, 9.0]))
    of_output = jax.value_and_grad(
        lambda output: jaxlocm.PPO.loss(learner, None, None, moves, output), has_aux=True
    )
    (loss, metrics), gradient = jax.jit(of_output)(output)
    expected = {"policy_loss": -1.2, "value_loss": 0.625, "entropy": np.log(2), "kl": 1 - np.log(2)}
    assert metrics == pytest.approx(expected | {"clip_fraction": 1})
    assert loss == pytest.approx(-1.2 + 0.5 * 0.625 - 0.1 * np.log(2))
    np.testing.assert_allclose(gradient.logits, 0, atol=1e-7)
    assert gradient.value.tolist() == [-0.5, 0]


def gradient_of_the_deck_loss(network, temperature, params, has_opponent=False):
    """For a game in which the first seat's pick 7 earned 3, and the second's pick 9 cost it 6."""
    credit, picks = np.zeros((1, 2, 30), np.float32), np.zeros((1, 2, 30), int)
    credit[0, 0, 7], credit[0, 1, 9] = 3, -6
    samples = DeckSamples(
        np.zeros(1), picks, 0.0 * picks, credit, np.array([has_opponent]), np.ones((1, 2))
    )
    decks = jaxlocm.DeckLearning(network, 1, 1, temperature)
    return jax.jit(jax.grad(lambda params: decks.loss(params, samples)[0]))(params)


def test_a_pick_is_pushed_by_its_own_cards_credit_as_its_seat_sees_it():
    network = SimpleNamespace(learns_card_values=False, pick_log_probs=lambda params, *_: params)
    log_probs = np.zeros((2, 30, 1), np.float32)
    gradient = gradient_of_the_deck_loss(network, 0, log_probs)
    expected = np.zeros((2, 30))
    expected[0, 7], expected[1, 9] = -3 / 60, 6 / 60
    np.testing.assert_allclose(gradient[..., 0], expected, atol=1e-7)


def test_a_picks_logit_is_pulled_to_its_credit_over_the_temperature():
    network = SimpleNamespace(learns_card_values=True, pick_logits=lambda params, *_: params)
    logits = np.full((2, 30), 6, np.float32)
    gradient = gradient_of_the_deck_loss(network, 0.5, logits)
    expected = np.full((2, 30), 3 / 60)
    expected[0, 7], expected[1, 9] = 0, 9 / 60
    np.testing.assert_allclose(gradient, expected, atol=1e-7)


@pytest.mark.parametrize("shared_logit", [0, 6])
def test_against_an_opponent_what_all_of_a_decks_picks_share_teaches_nothing(shared_logit):
    network = SimpleNamespace(learns_card_values=True, pick_logits=lambda params, *_: params)
    logits = np.full((2, 30), shared_logit, np.float32)
    gradient = gradient_of_the_deck_loss(network, 0.5, logits, has_opponent=True)
    expected = np.array([[3 / 30] * 30, [-6 / 30] * 30])
    expected[0, 7], expected[1, 9] = 3 / 30 - 3, 6 - 6 / 30
    np.testing.assert_allclose(gradient, expected / 60, atol=1e-7)


def test_the_learning_rate_falls_over_the_budget_and_is_never_zero_after_it():
    used = np.array([0, 0.25, 1, 3])
    np.testing.assert_allclose(linear_decay(0.004, 1.0, used), [0.004, 0.003, 0.0004, 0.0004])
    np.testing.assert_allclose(linear_decay(0.004, 0.5, used), [0.004, 0.0035, 0.002, 0.002])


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
