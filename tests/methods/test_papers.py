"""The papers' ways to train: the league, shaping, reordering and the guess at the hand."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAVED_RUN, TINY, midgame_states
from positions import GREEN, Game, card

import jaxlocm
from jaxlocm.methods.papers import (
    UPDATES_PER_OPPONENT,
    League,
    coac,
    opponent_health,
    reordered,
)
from jaxlocm.search.beam import fingerprint


def test_the_potentials_are_the_papers():
    def position(**heroes):
        hand, own, enemy = [card(), card(kind=GREEN)], [["3/2 GW"], ["0/5"]], [["1/1 L"], []]
        return Game(hand=hand, own=own, enemy=enemy, **heroes).state.battle.position

    usual = position(me={"health": 4}, them={"health": 12})
    assert opponent_health(usual) == pytest.approx(-0.4)
    own, enemy = 9 + 20 + 30 + 10 + 15, 20 + 10 + 5 + 20
    assert coac(usual) == pytest.approx((own - enemy + 21 + 5 + 2 * (4 - 12) - 100) / 2000)
    won, lost = position(them={"health": -3}), position(me={"health": 0})
    assert (opponent_health(won), coac(won), coac(lost)) == (0, 1, -1)


@pytest.mark.parametrize(
    ("shaping", "health", "action", "rewards"),
    [
        ("opponent-health", 12, "attack", [0.1, -0.1]),
        (
            "opponent-health",
            12,
            "pass",
            [0.4 + 0.2, -0.4 - 0.2],
        ),  # the other's potential counts now
        ("opponent-health", 3, "attack", [1 + 0.1, -1 - 0.1 - 0.2]),  # and at the end, each its own
        ("coac", 3, "attack", [1 - 71 / 2000, -1 + 71 / 2000]),
    ],
)
def test_shaped_rewards_are_the_rise_in_the_potential(shaping, health, action, rewards):
    state = Game(own=[["3/2"], []], me={"health": 6}, them={"health": health}).state
    attack = np.flatnonzero(state.legal_action_mask)[-1]
    env = jaxlocm.make_learner(jaxlocm.load_config(shaping=shaping, auto_pass=False)).env
    after = env.step(state, attack if action == "attack" else 0)
    np.testing.assert_allclose(after.rewards, rewards, atol=1e-6)


def test_a_shaped_agents_value_gets_its_potential_back():
    plain, game = jaxlocm.load_agent(SAVED_RUN), Game(them={"health": 12})
    config = plain.config.model_copy(update={"shaping": "opponent-health"})
    shaped, seen = jaxlocm.Agent(config, plain.network, plain.params), game.env.observe(game.state)
    assert shaped.apply(seen).value - plain.apply(seen).value == pytest.approx(-0.4, abs=1e-5)


def test_a_league_replaces_its_oldest_and_meets_most_those_that_it_loses_to():
    league, key = League.founded_by(jnp.float32(0), 3), jax.random.key(0)
    assert (league.priorities > 0).tolist() == [True, False, False]
    for weight, freezes in [(1, True), (2, False), (3, True), (4, True)]:
        league = league.renewed(key, jnp.float32(weight), jnp.array(freezes), updates=1)
    assert league.members.tolist() == [4, 1, 3]
    for opponent, wins in enumerate([89, 49, 9]):
        league = league._replace(opponent=opponent).with_results(wins, 98)
    opponents = jax.vmap(
        lambda key: league.renewed(key, 0.0, False, UPDATES_PER_OPPONENT).opponent
    )(jax.random.split(key, 4000))
    expected = np.square([0.1, 0.5, 0.9])
    np.testing.assert_allclose(np.bincount(opponents) / 4000, expected / expected.sum(), atol=0.02)


def test_reordering_keeps_the_game():
    _, states = midgame_states("1.5", 64)
    after = jax.jit(jax.vmap(reordered))(jax.random.split(jax.random.key(0), 64), states)
    old, new = states.battle.position, after.battle.position
    prints = jax.jit(jax.vmap(fingerprint))
    same, swapped = (
        prints(new) == prints(old._replace(board=board))
        for board in (old.board, old.board[:, :, ::-1])
    )
    assert (same | swapped).all()
    assert not same.all()
    assert not swapped.all()
    assert (old.hand.id != new.hand.id).any(axis=1).mean() > 0.5
    np.testing.assert_array_equal(after.legal_action_mask.sum(1), states.legal_action_mask.sum(1))


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_the_shuffled_mlp_is_shown_reordered_cards(algorithm):
    config = jaxlocm.load_config(algorithm=algorithm, encoder="mlp-shuffled", decks="random")
    assert jaxlocm.make_learner(config).self_play(SimpleNamespace(own=None)).rearrange is reordered


@pytest.mark.slow
@pytest.mark.optimised
def test_it_learns_with_every_method_at_once():
    config = jaxlocm.load_config(
        TINY,
        games=7000,
        refresh_games=1000,
        league_size=4,
        frozen_share=0.5,
        fixed_opponent="greedy",
        fixed_share=0.5,
        shaping="opponent-health",
        deck_input="undrawn-set",
        hand_weight=0.5,
        deck_curve=True,
    )
    trainer = jaxlocm.Trainer(config, jax.devices()[:1])
    state, roles = (start := trainer.init()), []
    while not trainer.is_finished(state):
        state, metrics = trainer.train_chunk(state, updates=20)
        roles.append(state.tables.decks.roles)
    roles = np.concatenate(roles)
    assert (roles == 0).any(axis=1).all()
    shares = [(roles.max(axis=1) == role).mean() for role in range(3)]
    assert shares == pytest.approx([0.25, 0.25, 0.5], abs=0.08)
    assert state.own.copies in (6, 7)  # the last is made when the next update begins
    assert state.own.games.sum() > state.own.wins.sum() > 0
    assert metrics["hand_accuracy"] > 1.5 * metrics["hand_chance_accuracy"]
    before, after = (jaxlocm.evaluate(trainer.player(x), "greedy", 1000) for x in (start, state))
    assert after.win_rate > 0.5
    assert after.ci95[0] > before.ci95[1]
