"""The papers' ways to train: rivals, the league, shaping, reordering and the guess at the hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, midgame_states
from positions import GREEN, Game, card

import jaxlocm
from jaxlocm.env.potentials import coac, opponent_health
from jaxlocm.env.reordering import reordered
from jaxlocm.learn.ppo.league import UPDATES_PER_RIVAL, League
from jaxlocm.learn.ppo.opponents import Rivals, Role
from jaxlocm.learn.ppo.rollout import Step, advantages
from jaxlocm.learn.ppo.shaping import with_shaped_rewards
from jaxlocm.players.lines import fingerprint


def steps_of(**columns):
    blank = dict.fromkeys(Step._fields)
    return Step(**blank | {name: jnp.array(each)[:, None] for name, each in columns.items()})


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


def test_a_rivals_moves_are_part_of_the_learners_step():
    steps = steps_of(
        by_learner=[True, False, False, True, False, True],
        value=[0.2, 9.0, 9.0, 0.5, 9.0, 0.7],
        potential=[0.1, 9.0, 9.0, 0.3, 9.0, 0.6],
        reward=[0.0, 0.0, 0.0, 0.0, -1.0, 0.0],
        ended=[False, False, False, False, True, False],
        played=[True] * 6,
    )
    steps = with_shaped_rewards(Rivals((0, 1, 0), 1, None).as_the_learner_sees(steps))
    estimates = advantages(steps, discount=0.9, gae_lambda=0.5)[:, 0]
    last = -1 - 0.3 - 0.5
    assert estimates[3] == pytest.approx(last)
    assert estimates[0] == pytest.approx((0.3 - 0.1) + 0.9 * 0.5 - 0.2 + 0.9 * 0.5 * last)


def test_a_league_replaces_its_oldest_and_meets_most_those_that_it_loses_to():
    league, key = League.founded_by(jnp.float32(0), 3), jax.random.key(0)
    assert (league.priorities > 0).tolist() == [True, False, False]
    for weight, freezes in [(1, True), (2, False), (3, True), (4, True)]:
        league = league.renewed(key, jnp.float32(weight), jnp.array(freezes), updates=1)
    assert league.members.tolist() == [4, 1, 3]
    for rival, wins in enumerate([89, 49, 9]):
        league = league._replace(rival=rival).with_results(wins, 98)
    rivals = jax.vmap(lambda key: league.renewed(key, 0.0, False, UPDATES_PER_RIVAL).rival)(
        jax.random.split(key, 4000)
    )
    expected = np.square([0.1, 0.5, 0.9])
    np.testing.assert_allclose(np.bincount(rivals) / 4000, expected / expected.sum(), atol=0.02)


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


@pytest.mark.slow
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
    state, roles = trainer.init(), []
    while not trainer.is_finished(state):
        state, metrics = trainer.train_chunk(state, updates=20)
        roles.append(state.episodes.roles)
    roles = np.concatenate(roles)
    assert (roles == Role.LEARNER).any(axis=1).all()
    shares = [(roles.max(axis=1) == role).mean() for role in range(3)]
    assert shares == pytest.approx([0.25, 0.25, 0.5], abs=0.08)
    assert state.league.copies == 7
    assert state.league.games.sum() > state.league.wins.sum() > 0
    assert metrics["hand_accuracy"] > 1.5 * metrics["hand_chance_accuracy"]
    assert jaxlocm.evaluate(trainer.player(state), "greedy", 1000).win_rate > 0.5
