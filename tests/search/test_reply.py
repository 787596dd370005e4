"""The search that plays out the opponent's reply."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAVED_RUN, stacked
from positions import Game

import jaxlocm
from jaxlocm.game.battle import keeping_plays
from jaxlocm.game.rules import LOCM_15
from jaxlocm.search.beam import PolicyValue
from jaxlocm.search.reply import values_ahead

KEY = jax.random.key(0)


def test_an_end_is_worth_what_is_left_after_each_whole_turn():
    def attack_with_all(key, seen):
        logits = jnp.where(jnp.arange(145) >= seen.position.layout.first_attack, 1.0, 0.0)
        return PolicyValue(jnp.where(seen.legal_action_mask, logits, -1e9), 0.0)

    def own_health(seen, enemy_hand):
        return seen.position.me.health / 100

    tables = [
        {"enemy": [["3/1", "4/1"], ["2/1"]], "me": {"health": 20}},
        {"enemy": [["3/1", "4/1"], ["2/1"]], "me": {"health": 9}},
        {"enemy": [["3/1"], []], "own": [["0/5 G"], []], "me": {"health": 2}},
        {"enemy": [["9/1"], []], "me": {"health": 2}, "them": {"health": 0}},
    ]
    battles = stacked([Game(**table).state.battle for table in tables])
    values = jax.jit(
        functools.partial(values_ahead, LOCM_15, attack_with_all, own_health, turns=2)
    )(KEY, battles)
    np.testing.assert_allclose(values, [[0.11, -1, 0.02, 1], [-0.3, -1, -0.3, 1]], rtol=1e-6)


def test_a_playout_keeps_each_seats_carry_and_shows_both_the_plays():
    def summon_all(key, seen, asked):
        logits = jnp.where((jnp.arange(145) > 0) & (jnp.arange(145) < 17), 1.0, 0.0)
        known = seen.plays.cards.present.sum()
        return PolicyValue(jnp.where(seen.legal_action_mask, logits, -1e9), 0.0, 10 * asked + known)

    def critic(seen, enemy_hand, asked):
        return asked + seen.plays.cards.present.sum() / 10

    # The deck's cards cost too much, so each seat summons the one card in its hand and passes.
    battle = Game().state.battle
    hand = jaxlocm.Card.of(present=np.arange(8) < 1, defense=np.arange(8) < 1)
    me, enemy = (hero.replace(hand_size=1) for hero in battle.position[:2])
    position = battle.position._replace(me=me, enemy=enemy, hand=hand)
    decks = battle.decks.replace(cost=15)
    battle = keeping_plays(battle._replace(position=position, enemy_hand=hand, decks=decks))
    values = jax.jit(functools.partial(values_ahead, LOCM_15, summon_all, critic, turns=2))(
        KEY, stacked([battle]), carries=(np.float32([3]), np.float32([7]))
    )
    # The opponent's 7 is followed by the counts of plays that it saw: 0, and then 1.
    np.testing.assert_allclose(values, [[3.1], [-701.2]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_it_plays_whole_games_by_the_rules_and_beats_its_own_policy(cli, monkeypatch):
    monkeypatch.setattr("jaxlocm.arena.games.CPU_BATCHES", (32,))  # or it is padded to 256 games
    result = json.loads(
        cli("evaluate", f"{SAVED_RUN}+reply:2", SAVED_RUN, "--games", 64, "--json")[1]
    )
    assert result["faults"] == [{}, {}]
    assert result["ci95"][0] > 0.5  # the policy splits every deal with itself


@pytest.mark.parametrize(
    ("player", "words"),
    [
        ("greedy+reply", "needs a trained agent"),
        ("champion-1.5+reply:0", "number of determinizations is from 1 to 1024"),
        ("champion-1.5+search+reply", "only once"),
    ],
)
def test_a_wrong_name_is_refused(refused, player, words):
    assert words in refused("evaluate", player, "random")
