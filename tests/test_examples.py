"""The programs in `examples/`, at small budgets."""

import ast
import re
import runpy
import sys

import chex
import jax
import jax.numpy as jnp
import nbclient
import nbformat
import numpy as np
import optax
import pytest
from helpers import ROOT, TINY

import jaxlocm
from jaxlocm.arena.games import play_games
from jaxlocm.learn.ppo import Batch
from jaxlocm.storage import checkpoints

EXAMPLES = ROOT / "examples"
QUICK = {"width": 8, "depth": 1, "lethal_features": False, "action_head": "totals"}


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """With one network that is quick to compile, so that the examples share their matches."""
    monkeypatch.chdir(tmp_path)
    load_config = jaxlocm.load_config
    monkeypatch.setattr(jaxlocm, "load_config", lambda **fields: load_config(**fields | QUICK))

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__"), capsys.readouterr().out

    return run


def win_rates(output):
    return [float(rate) / 100 for rate in re.findall(r"greedy: ([\d.]+)% of", output)]


def beats_its_untrained_self(win_rate, config):
    network = jaxlocm.make_network(config)
    untrained = jaxlocm.Agent(config, network, jax.jit(network.init_params)(jax.random.key(0)))
    return win_rate > max(0.3, jaxlocm.evaluate(untrained, "greedy", 512).ci95[1] + 0.05)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_uses_only_public_names(path):
    text = path.read_text()
    assert set(re.findall(r"\bjaxlocm\.(\w+)", text)) <= {*jaxlocm.__all__, "adapters"}
    imports = (node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom))
    ours = [node.module for node in imports if node.module.startswith("jaxlocm")]
    assert all(module.startswith("jaxlocm.adapters.") for module in ours)


@pytest.mark.slow
def test_many_seeds(run_example, tmp_path, monkeypatch):
    evaluate = jaxlocm.evaluate
    monkeypatch.setattr(jaxlocm, "evaluate", lambda *players, games: evaluate(*players, games=4))
    names, _ = run_example("many_seeds.py", 2)
    assert len(set(names["metrics"]["value_loss"][:, -1].tolist())) == 16
    assert (tmp_path / "many_seeds.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_another_optimiser_and_an_extra_loss(run_example):
    names, output = run_example("optimizer_and_loss.py", 1500)
    assert "z_loss" in output
    assert beats_its_untrained_self(win_rates(output)[0], names["config"])


@pytest.mark.slow
def test_ppo_in_one_file(run_example):
    names, output = run_example("ppo_in_one_file.py", 25)
    assert beats_its_untrained_self(win_rates(output)[0], names["config"])


@pytest.mark.slow
def test_cloning_and_fine_tuning(run_example, cli):
    assert cli("evaluate", "greedy", "greedy", "--games", 20, "--record", "games.jsonl")[0] == 0
    names, output = run_example("clone_and_fine_tune.py", "games.jsonl", 200)
    cloned, fine_tuned = win_rates(output)
    assert beats_its_untrained_self(min(cloned, fine_tuned), names["config"])


@pytest.mark.slow
@pytest.mark.optimised
def test_an_algorithm_of_one_file_learns_in_an_ablation(cli, tmp_path):
    # Any change in rounding acts as another seed. With this budget, five seeds won 83% to 91%.
    # With half the games or one epoch, some are still learning and near the threshold.
    gumbel = "gumbel:algorithm=gumbel-alphazero,options.simulations=4,games=2500,epochs=3"
    options = "--import", EXAMPLES / "gumbel_alphazero.py", "--variant", gumbel
    study = TINY, "--chunks-per-checkpoint", 100, "--seeds", 0, "--out", tmp_path
    assert cli("ablate", *study, *options)[0] == 0
    assert "| gumbel " in (tmp_path / "report.md").read_text()
    agent = jaxlocm.load_agent(tmp_path / "runs/gumbel-0")
    assert agent.config.algorithm == "gumbel-alphazero"
    first = jax.jit(agent.network.init_params)(jax.random.key(0))
    # With the same decks, so that it is the battle that has learned.
    untrained = agent.replace(params=first | {"deck_head": agent.params["deck_head"]})
    assert jaxlocm.evaluate(agent, untrained, 1024).ci95[0] > 0.7


@pytest.mark.slow
def test_the_magnet_follows_the_policy_and_pulls_it_back():
    magnet = runpy.run_path(str(EXAMPLES / "magnet_ppo.py"))["MagnetPPO"]
    options = {"strength": 3.0, "drift": 0.25}
    config = jaxlocm.load_config(encoder="mlp", decks="random", num_envs=8, options=options)
    learner = magnet.create(config, optimizer=optax.adam)
    start = jax.jit(learner.init)(jax.random.key(0))
    state, metrics = jax.jit(learner.update)(start)
    assert metrics["magnet_kl"] > 0
    expected = jax.tree.map(lambda old, new: 0.75 * old + 0.25 * new, start.params, state.params)
    chex.assert_trees_all_close(state.own, expected, atol=1e-6)

    @jax.jit
    def losses(state):
        seen = state.tables.waiting.observation
        batch = Batch(seen, None, jnp.zeros(8, int), *[jnp.ones(8)] * 4)
        output = jax.vmap(learner.network.forward, (None, 0))(state.params, seen)
        return [kind.loss(learner, state, None, batch, output) for kind in (magnet, jaxlocm.PPO)]

    (pulled, metrics), (plain, _) = jax.device_get(losses(state))
    assert pulled - plain == pytest.approx(3 * metrics["magnet_kl"], rel=1e-2)
    assert pulled > plain


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these settings have no effect")
def test_level_replay_keeps_one_score_for_each_pool_over_devices_and_a_restart(tmp_path):
    replay = runpy.run_path(str(EXAMPLES / "level_replay.py"))["LevelReplay"]
    settings = {"encoder": "mlp", "decks": "random", "optimizer": "adam", "lethal_features": False}
    config = jaxlocm.load_config(TINY, pools=4, health=8, options={"staleness": 0.25}, **settings)
    trainer = jaxlocm.Trainer(learner := replay.create(config), jax.devices()[:2])
    state, _ = trainer.train_chunk(trainer.init(), 8)
    for leaf in state.own:
        chex.assert_trees_all_equal(*(jax.device_get(x.data) for x in leaf.addressable_shards))
    state = jax.device_get(state)
    assert (state.own.score > 0).all()

    checkpoints.save(tmp_path / "saved", learner.config, checkpoints.Progress(), state)
    back = checkpoints.restore(
        checkpoints.open_checkpoint(tmp_path / "saved"), trainer.state_shapes
    )
    chex.assert_trees_all_equal(back, state)

    levels = state.own._replace(score=np.array([1, 0, 3, 2.0]), scored_at=np.array([8, 0, 8, 1]))
    by_rank, by_age = np.array([2, 0, 6, 3]) / 11, np.array([1, 0, 1, 8]) / 10
    expected = 0.75 * (0.75 * by_rank + 0.25 * by_age) + [0, 0.25, 0, 0]
    chances = jax.jit(learner.chances)(state._replace(own=levels))
    np.testing.assert_allclose(chances, expected, rtol=1e-5)


def test_each_member_of_a_mixture_plays_the_deck_that_it_built():
    mixture = runpy.run_path(str(EXAMPLES / "fictitious_play.py"))["mixture"]

    class Member(jaxlocm.Agent):
        """Its weight is its first pick. It passes with that deck, and forfeits with another."""

        def player(self, temperature):
            def policy(key, observation):
                return jnp.where(observation.deck.id[0] == self.params, 0, -1)

            return jaxlocm.Player.from_policy(policy, lambda key, pool: self.params + np.arange(30))

    config = jaxlocm.load_config(TINY)
    player = mixture(Member(config, jaxlocm.make_network(config), np.array([0, 40, 80])), 2)
    (games,) = play_games(config.game, player, player, jax.random.key(0), 16)
    assert not games.forfeited.any()
    assert set(games.picks[..., 0].ravel().tolist()) == {0, 40}


@pytest.mark.slow
def test_fictitious_play_compiles_once(run_example, monkeypatch):
    monkeypatch.setitem(QUICK, "encoder", "mlp")
    monkeypatch.setitem(QUICK, "optimizer", "adam")
    monkeypatch.delitem(QUICK, "action_head")
    monkeypatch.setattr(jaxlocm, "evaluate", lambda *players: None)
    names, _ = run_example("fictitious_play.py", 3, 20)
    assert names["best_response"]._cache_size() == 1
    weights = jax.tree.leaves(names["members"].params["encoder"])[0]
    assert len(np.unique(weights, axis=0)) == 3


def test_the_notebook_is_stored_without_outputs():
    cells = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
def test_the_notebook_runs_and_draws_a_board_and_two_curves(tmp_path, monkeypatch):
    monkeypatch.setenv("TOUR_GAMES", "300")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")  # so that its run and its study share a program
    for cell in notebook.cells:
        small = QUICK | {
            "optimizer": "adam",
            "deck_width": 8,
            "validation_games": 8,
            "test_games": 8,
        }
        cell.source = cell.source.replace("games=512)", "games=8)")
        cell.source = cell.source.replace('"test_games": 512}', f'"test_games": 512}} | {small}')
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    pictures = [kind for each in outputs for kind in each.get("data", ()) if "image" in kind]
    assert pictures == ["image/svg+xml", "image/png", "image/png"]
