"""A run knows what went into it."""

import functools
import shutil
import sys

import optax
import pytest
from counting import COUNTING, Counting, without_matches
from helpers import FIXTURES, ROOT

import jaxlocm
from jaxlocm.agent import ALGORITHMS
from jaxlocm.runs.folder import RunFolder
from jaxlocm.runs.run import inputs_of, require_same_inputs
from jaxlocm.storage.formats import NOT_RECORDED

MINE = """
import counting, jaxlocm

def factory(config):  # {comment}
    return counting.Counting.create(config).with_hyperparameters(learning_rate={rate})

jaxlocm.register_algorithm("edited", factory)
"""


@pytest.mark.parametrize("field", ["decks", "cards", "generator", "opponent", "fixed_opponent"])
def test_a_changed_input_is_refused(tmp_path, field):
    if "opponent" in field:
        path = shutil.copytree(ROOT / "agents/champion-1.5", tmp_path / "agent")
    else:
        path = shutil.copy(FIXTURES / "deck.csv", tmp_path / "file.csv")
    config = jaxlocm.load_config(**{field: str(path)})
    recorded = inputs_of(config)
    require_same_inputs(recorded, inputs_of(config), config)
    if path.is_dir():
        shutil.rmtree(path)
        shutil.copytree(ROOT / "agents/champion-1.5-v2", path)
    else:
        path.write_text(path.read_text().replace("1", "2"))
    with pytest.raises(jaxlocm.JaxlocmError, match=f"{field} .*{path.name} has changed"):
        require_same_inputs(recorded, inputs_of(config), config)
    for unknown in None, {field: NOT_RECORDED}:
        require_same_inputs(unknown, inputs_of(config), config)


def test_changed_code_is_refused_but_not_a_changed_comment(cli, refused, tmp_path, monkeypatch):
    without_matches(monkeypatch)
    monkeypatch.setattr(sys, "path", list(sys.path))
    file = tmp_path / "an_edited_algorithm.py"
    command = "train", COUNTING, "--algorithm", "edited", "--import", file, "--out", tmp_path / "a"
    file.write_text(MINE.format(comment="first", rate=0.01))
    assert cli(*command)[0] == 0
    file.write_text(MINE.format(comment="second", rate=0.01))
    assert cli(*command, "--resume", "--games", 700)[0] == 0
    file.write_text(MINE.format(comment="second", rate=0.02))
    message = refused(*command, "--resume", "--games", 800)
    assert "the code of the algorithm edited has changed" in message
    assert RunFolder(tmp_path / "a").config().games == 700


def test_a_learner_resumes_with_its_runs_batch_and_only_with_its_own_parts(tmp_path, monkeypatch):
    without_matches(monkeypatch)
    fields = jaxlocm.load_config(COUNTING).model_dump(exclude_unset=True, exclude={"num_envs"})

    def train(games, **parts):
        learner = Counting.create(jaxlocm.load_config(**fields | {"games": games}), **parts)
        jaxlocm.run_training(learner, tmp_path, resume=True)
        return RunFolder(tmp_path).last_checkpoint()

    assert train(8000).progress.updates == 8000 / 32
    assert train(16_000).progress.updates == 16_000 / 32  # though a new run would have 64 at once
    with pytest.raises(jaxlocm.JaxlocmError, match="the learner's own code has changed"):
        train(17_000, optimizer=lambda rate: optax.sgd(2 * rate))


@pytest.mark.filterwarnings("ignore:these settings")
def test_a_learner_resumes_a_run_that_began_under_other_defaults(tmp_path, monkeypatch):
    without_matches(monkeypatch)
    then = jaxlocm.load_config(COUNTING, auto_pass=True, entropy_weight=0.5)
    jaxlocm.run_training(then, tmp_path)
    envs = []
    monkeypatch.setattr(jaxlocm.Learner, "require_testable", lambda self: envs.append(self.env))
    learner = Counting.create(jaxlocm.load_config(COUNTING, games=700))
    jaxlocm.run_training(learner, tmp_path, resume=True)
    assert RunFolder(tmp_path).last_checkpoint().config == then.model_copy(update={"games": 700})
    assert envs[0].auto_pass


@pytest.mark.filterwarnings("ignore:these settings")
def test_an_optimiser_counts_even_if_it_is_made_of_library_code_alone(monkeypatch):
    config = jaxlocm.load_config(COUNTING)

    def inputs(rate):
        factory = functools.partial(jaxlocm.make_ppo, optimizer=optax.adam(rate))
        monkeypatch.setitem(ALGORITHMS.entries, "counting", factory)
        learner = factory(config.model_copy(update={"algorithm": "ppo"}))
        return inputs_of(config)["algorithm"], inputs_of(learner)["learner"]

    first = inputs(0.1)
    assert inputs(0.1) == first
    assert set(inputs(0.2)).isdisjoint(first)


def test_a_misspelt_option_is_refused_before_any_training(refused, tmp_path, monkeypatch):
    without_matches(monkeypatch)
    message = refused("train", COUNTING, "--options", "never_read=4", "--out", tmp_path / "run")
    assert "no code reads these options: never_read" in message
    assert not (tmp_path / "run").exists()
