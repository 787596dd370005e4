"""An algorithm of a user's own, in run folders, commands and players."""

import json
import os
import signal

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import pytest
from helpers import TINY, json_lines

import jaxlocm
from jaxlocm import agent as algorithms
from jaxlocm.runs.run import Stopped

CONFIG = jaxlocm.load_config(
    TINY,
    decks="random",
    optimizer="adam",
    num_envs=8,
    games=40,
    chunks_per_checkpoint=2,
    test_games=16,
    validation_games=16,
)


pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")


class Bias(nn.Module):
    @nn.compact
    def __call__(self, observation):
        return self.param("logits", nn.initializers.zeros, (145,)), jnp.float32(0)


class Passer(jaxlocm.Agent):
    def player(self):
        return jaxlocm.Player.from_policy(always_pass)


def always_pass(key, observation):
    return jnp.int32(0)


class Counting(jaxlocm.Learner):
    """It learns nothing. Its agent has the number of updates for weights, and only passes."""

    def init_own(self, params):
        return params

    def act(self, params, key, observation, memory, state):
        return jaxlocm.sample_action(key, observation.legal_action_mask), (), memory

    def update(self, state, time_used=0.0):
        state, trajectory = self.play(state)
        own = jax.tree.map(lambda leaf: leaf + 1, state.own)
        return state._replace(own=own), {"steps": trajectory.steps, "one": jnp.float32(1)}

    def agent(self, state):
        return Passer(self.config, self.network, state.own)


def counting(config):
    return Counting.create(config, network=Bias())


@pytest.fixture(autouse=True)
def no_registrations(monkeypatch):
    monkeypatch.setattr(algorithms.ALGORITHMS, "entries", {})


def test_a_learner_gets_a_run_under_its_own_name_that_resumes_and_plays(tmp_path, cli, refused):
    def stop(row):
        os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(Stopped):
        jaxlocm.run_training(counting(CONFIG), tmp_path, on_metrics=stop)
    result = jaxlocm.run_training(counting(CONFIG), tmp_path, resume=True)
    rows = json_lines(tmp_path / "metrics.jsonl")
    assert [row["updates"] for row in rows[:3]] == [1, 5, 9]
    assert (result.wins, rows[-1]["win_rate"], rows[-1]["one"]) == (0, 0, 1)
    assert jaxlocm.load_config(tmp_path / "config.toml").algorithm == "Counting"
    assert (tmp_path / "curve.png").exists()

    assert "unknown algorithm 'Counting'" in refused("evaluate", tmp_path, "random")
    jaxlocm.register_algorithm("Counting", counting)
    agent = jaxlocm.load_agent(tmp_path / "checkpoints/latest")
    assert agent.params["encoder"]["logits"].tolist() == [rows[-1]["updates"]] * 145
    agent.save(tmp_path / "saved")
    chex.assert_trees_all_equal(jaxlocm.load_agent(tmp_path / "saved"), agent)
    output = cli(
        "evaluate", tmp_path / "saved", "random", "--games", 16, "--decks", "random", "--json"
    )[1]
    assert json.loads(output)["wins"] == 0


def test_an_entry_point_registers_an_algorithm(tmp_path, monkeypatch):
    (installed := tmp_path / "mine-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (installed / "entry_points.txt").write_text("[jaxlocm.algorithms]\nmine = jaxlocm:make_ppo\n")
    monkeypatch.syspath_prepend(tmp_path)
    learner = jaxlocm.make_learner(jaxlocm.load_config(algorithm="mine"))
    assert (type(learner), learner.config.algorithm) == (jaxlocm.PPO, "mine")


def test_our_ppo_is_ours_whatever_the_config_says():
    learner = jaxlocm.make_ppo(jaxlocm.load_config(algorithm="dqn", decks="random"))
    assert (type(learner), learner.config.algorithm) == (jaxlocm.PPO, "ppo")


def test_players_and_agents_divide_the_games_against_fixed_opponents():
    config = jaxlocm.load_config(TINY, fixed_opponent="random", fixed_share=0.75, refresh_games=9)
    others = jaxlocm.load_agent("champion-1.5"), jaxlocm.load_player("greedy+search:2")
    learner = jaxlocm.make_ppo(config, opponents=others)
    state, shares = jax.eval_shape(learner.init, jax.random.key(0)), []
    jax.eval_shape(lambda state: shares.extend(learner.self_play(state).role_shares), state)
    assert shares == [0, 0.25, 0.25, 0.25, 0.25]
    assert state.tables.memories[-1].turn.shape == (config.num_envs,)  # the search's plan


GAIN = 1.0


class Reporting(Counting):
    """It reports what its program sees of the config."""

    def update(self, state, time_used=0.0):
        seen = {"rate": GAIN * self.config.learning_rate, "seed": 1.0 * self.config.seed}
        return state._replace(updates=state.updates + 1), {"steps": jnp.int32(1), **seen}


def test_a_users_program_has_each_runs_own_numbers_and_is_traced_anew_only_if_edited(monkeypatch):
    def run(**changes):
        learner = Reporting.create(CONFIG.model_copy(update=changes), network=Bias())
        trainer = jaxlocm.Trainer(learner)
        _, metrics = trainer.train_chunk(trainer.init(), 1)
        return trainer.compile().runtime_executable(), (metrics["rate"], metrics["seed"])

    first, _ = run()
    second, seen = run(seed=3, learning_rate=0.5)
    assert (second is first, seen) == (True, (0.5, 3))
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert run(seed=3, learning_rate=0.5)[1] == (1, 3)


def test_a_factory_cannot_lose_the_runs_seed():
    jaxlocm.register_algorithm("mine", lambda config: counting(CONFIG))
    config = CONFIG.model_copy(update={"algorithm": "mine", "seed": 5, "test_games": 4})
    learner = jaxlocm.make_learner(config)
    assert (learner.config.seed, learner.config.test_games) == (5, 4)


class Silent(Counting):
    def update(self, state, time_used=0.0):
        return state, {}


def made_by(factory, **parts):
    jaxlocm.register_algorithm("mine", factory)
    return jaxlocm.make_learner(jaxlocm.load_config(algorithm="mine"), **parts)


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: jaxlocm.register_algorithm("PPO", counting), "is a built-in algorithm"),
        (lambda: jaxlocm.make_learner(jaxlocm.load_config(algorithm="mine")), "--import"),
        (lambda: made_by(lambda config: None), "must be a Learner, not NoneType"),
        (lambda: made_by(counting, network=Bias()), "made from the config alone"),
        (lambda: made_by(lambda config: counting(CONFIG)), "must keep the config's games, decks"),
        (lambda: counting(jaxlocm.load_config(shaping="coac")), "does not support shaping"),
        (lambda: counting(jaxlocm.load_config(refresh_games=9)), "not support refresh_games"),
        (lambda: jaxlocm.Trainer(Silent.create(CONFIG, network=Bias())).compile(), "steps"),
    ],
)
def test_misuse_is_named(misuse, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        misuse()


def test_a_setting_that_the_algorithm_does_not_read_is_named():
    with pytest.warns(UserWarning, match=r"clip \(not read by the algorithm Counting"):
        learner = counting(jaxlocm.load_config(clip=0.1))
    assert {"clip", "width"} <= learner.unread_settings.keys()


def test_decks_that_the_algorithm_does_not_learn_are_refused():
    chunk, arguments = jaxlocm.Trainer(counting(jaxlocm.load_config(TINY))).program()
    with pytest.raises(jaxlocm.JaxlocmError, match="call learn_decks"):
        chunk.trace(*arguments)
