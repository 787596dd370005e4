"""Double DQN, on actions and on afterstates."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, row, stacked
from positions import Game, card

import jaxlocm
from jaxlocm.env.observation import Observation
from jaxlocm.methods.dqn import Choice, Transition, Waiting, q_loss, transitions_of
from jaxlocm.methods.q_agent import Decision, QFunction, RecentTurns, Rewards, remembering
from jaxlocm.search.beam import resources


def position(**table):
    return jax.device_get(Game(**table).state.battle.position)


def test_resources_are_counted_for_the_player_and_against_the_other():
    table = {"hand": [card()], "own": [["3/2"], []], "enemy": [[], ["1/1"]], "them": {"health": 26}}
    assert resources(position(**table)) == pytest.approx((7 - 4 + 2 + 1.5 - 1.25) / 40)


@pytest.mark.parametrize("cut", [1, 3, 5, 6])
def test_a_transition_leads_to_the_same_players_next_choice_wherever_a_rollout_ends(cut):
    seats, results = [0, 0, 1, 0, 1, 0, 0, 1], np.array([0, 0, 0, 0, 1.0, 0, 0, 0])
    positions = [position(turn=seat, me={"health": 20 + at}) for at, seat in enumerate(seats)]
    leads = [float(resources(each)) for each in positions]
    decisions = Decision(Observation(stacked(positions), None, None, None), None)
    steps = Choice(decisions, np.array([5, 0, 0, 0, 9, 7, 0, 3])), np.ones(8, bool), results
    waiting, parts = Waiting(row(steps[0], slice(2)), np.zeros(2, bool), np.zeros(2)), []
    for rollout in (slice(cut), slice(cut, None)):
        waiting, part = jax.jit(transitions_of)(Rewards(2.0, 0.25), waiting, *row(steps, rollout))
        parts.append(part)
    found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    found = row(found, found.is_whole)
    assert (found.observation.position.me.health - 20).tolist() == [0, 1, 2, 3, 5, 4]
    assert found.goes_on.tolist() == [True, True, True, False, True, False]
    assert found.following.observation.position.me.health[:3].tolist() == [21, 23, 24]
    turns = [2 * (leads[end] + leads[start]) - 0.25 for end, start in [(1, 3), (2, 4)]]
    np.testing.assert_allclose(found.reward, [0, *turns, -1, 0, 1], atol=1e-6)


def test_the_learner_picks_the_next_option_and_the_target_network_values_it():
    table = SimpleNamespace(values=lambda params, rewards, decision: params)
    decision = Decision(Observation(None, jnp.array([[True, True, False]]), None, None), None)
    yes = jnp.array([True])
    sample = Transition(decision, jnp.array([0]), jnp.array([0.5]), decision, yes, yes)
    learner, target = jnp.array([1.0, 2.0, 9.0]), jnp.array([7.0, 4.0, 8.0])
    gradient, _ = jax.grad(q_loss, 3, has_aux=True)(table, None, 0.5, learner, target, sample)
    assert gradient.tolist() == [1 - (0.5 + 0.5 * 4), 0, 0]


def test_decomposition_adds_what_is_known_of_a_pass():
    game, rewards = Game(own=[["3/2"], []]), Rewards(2.0, 0.25)
    decision = Decision(game.env.observe(game.state), None)

    def values(decomposes):
        config = jaxlocm.load_config("dqn", encoder="mlp", decompose_reward=decomposes)
        q = QFunction.of(config, jaxlocm.make_network(config))
        shapes = jax.eval_shape(q.network.init_params, jax.random.key(0))
        params = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.01, np.float32), shapes)
        return jax.jit(q.values)(params, rewards, decision)

    known = np.eye(145)[0] * (2 * resources(game.state.battle.position) - 0.25)
    np.testing.assert_allclose(values(True) - values(False), known, atol=1e-6)


def test_a_player_remembers_how_each_turn_started():
    def show(key, observation, memory):
        return observation.recent_turns[:, 0], memory

    player = remembering(jaxlocm.Player(show), turns=3)
    memory = player.memory
    for turn, health in [(0, 30), (0, 45), (2, 15), (2, 45)]:
        seen = Observation(position(turn=turn, me={"health": health}), None, None, None)
        healths, memory = player.act(None, seen, memory)
    assert healths.tolist() == [0, 30 / 15 - 1.5, 15 / 15 - 1.5]
    assert jax.tree.structure(memory[0]) == jax.tree.structure(RecentTurns.empty(3))


@pytest.mark.parametrize(
    "fields",
    [
        {"algorithm": "dqn", "games": 6000},
        {
            "algorithm": "turn-dqn",
            "games": 2000,
            "turn_options": 4,
            "memory_turns": 2,
            "decompose_reward": False,
        },
    ],
    ids=lambda fields: fields["algorithm"],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_it_learns_and_its_checkpoint_plays(tmp_path, fields):
    setting = {"decks": "inspirai", "opponent": "greedy", "updates_per_chunk": 100, "epochs": 2}
    config = jaxlocm.load_config(
        TINY, validation_games=512, test_games=512, early_checkpoints=1, **setting, **fields
    )
    rows = []
    final = jaxlocm.run_training(config, tmp_path, on_metrics=rows.append)
    assert jaxlocm.run_training(config, tmp_path, resume=True) == final
    result = jaxlocm.evaluate(tmp_path, "greedy", 1000)
    assert result.ci95[0] > max(rows[0]["win_rate"], 0.35)
    assert rows[0]["epsilon"] == 1
    assert 0.99 * config.exploration < rows[-1]["epsilon"] < 0.15  # a mean over the last chunk
