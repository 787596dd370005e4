import os
import subprocess
import sys

import pytest

import jaxlocm
from jaxlocm.cli.main import COMMANDS
from jaxlocm.config.presets import as_toml, preset_names, with_overrides
from jaxlocm.config.schema import INHERITED, MOST_GAMES


@pytest.mark.parametrize("name", preset_names())
def test_each_preset_survives_being_written_and_read(name, tmp_path):
    config = jaxlocm.load_config(name)
    (tmp_path / "again.toml").write_text(as_toml(config))
    assert jaxlocm.load_config(tmp_path / "again.toml") == config


def test_the_default_preset_is_the_default_config():
    assert jaxlocm.load_config() == jaxlocm.Config()


def test_a_config_can_come_through_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, b"format = 4\nseed = 4")
    os.close(writer)
    assert jaxlocm.load_config(f"/dev/fd/{reader}") == jaxlocm.Config(seed=4)
    os.close(reader)


def test_a_budget_that_is_given_replaces_the_files(tmp_path):
    timed = jaxlocm.load_config(minutes=2)
    assert (timed.games, timed.minutes) == (MOST_GAMES, 2)
    assert jaxlocm.Config(games=10).minutes is None is not jaxlocm.Config().minutes
    both = jaxlocm.load_config(minutes=2, games=10)
    assert (both.games, both.minutes) == (10, 2)
    (tmp_path / "timed.toml").write_text("format = 4\nminutes = 3")
    assert jaxlocm.load_config(tmp_path / "timed.toml").games == MOST_GAMES
    assert jaxlocm.load_config(tmp_path / "timed.toml", games=5).minutes is None


def test_a_file_is_laid_over_its_base(tmp_path):
    (tmp_path / "first.toml").write_text("base = 'paper-1.5-dto'\nseed = 3\nwidth = 9")
    (tmp_path / "second.toml").write_text("base = 'first.toml'\nwidth = 7")
    expected = jaxlocm.load_config("paper-1.5", fixed_opponent="greedy", fixed_share=0.5)
    assert jaxlocm.load_config(tmp_path / "second.toml") == expected.model_copy(
        update={"seed": 3, "width": 7}
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_opens(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("format = 4\r\nrules = 1.2\r\nseed = 4\r\n".encode(encoding))
    assert jaxlocm.load_config(tmp_path / "c.toml") == jaxlocm.Config(rules="1.2", seed=4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("learning_rat = 0.1", "unknown config key 'learning_rat'; did you mean 'learning_rate'?"),
        ("heads = 4", "goes in [options]"),
        ("options = 4", "options: this must be a table"),
        ("[options]\nwhen = 2020-01-01", "options: when must be a finite number"),
        ("[options]\nsizes = [1, nan]", "options: sizes must be a finite number"),
        ("[options.inner]\nsize = 1", "options: inner must be"),
        ("learning_rate = -1", "learning_rate: input should be greater than 0"),
        ("learning_rate = nan", "learning_rate: input should be a finite number"),
        ("games = 1.5", "games: input should be a valid integer"),
        ("games = true", "games cannot be true"),
        ("minibatches = 7", "minibatches (7) must divide"),
        ("rules = '1.2'\ndecks = 'inspirai'", "unknown LOCM 1.2 decks 'inspirai'"),
        ("num_envs = 16777216", "must be under 2^31"),
        ("league_size = 4", "league_size needs refresh_games"),
        ("algorithm = 'dqn'", "dqn does not learn decks"),
        ("base = 'dqn'\nshaping = 'coac'", "shaping needs the algorithm ppo"),
        ("memory_turns = 2", "memory_turns needs the algorithm dqn"),
        ("base = 'paper'", "base: unknown preset 'paper'"),
        ("base = ''", "base: unknown preset ''"),
        ("base = 'mine.toml'", "is its own base"),
        ("init = 'greedy'", "init: greedy has no weights"),
        ("init = 'champion-1.5+search'", "has no weights of its own"),
        ("", "is empty"),
        ("games = ", "not valid TOML"),
        ("format = 5", "needs a newer jaxlocm"),
    ],
)
def test_a_bad_file_is_named_and_makes_no_folder(refused, tmp_path, text, words):
    (tmp_path / "mine.toml").write_text(text)
    message = refused("train", tmp_path / "mine.toml", "--out", tmp_path / "run")
    assert words in message
    assert "mine.toml" in message
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["defalt"], "did you mean 'default'"),
        (["missing.toml"], "cannot read missing.toml"),
        (["--games", "0"], "games: input should be greater than or equal to 1"),
        (["--seed", "many"], "seed: input should be a valid integer"),
        (["--minutes", "-1"], "minutes: input should be greater than 0"),
        (["--options", "strength"], "'strength' is not like KEY=VALUE"),
        (["--options.sizes", "[1,"], "is not a TOML list"),
        (["--gamez", "5"], "--gamez"),
        (["--encoder", "deep-set"], "did you mean 'deep-sets'"),
        (["--opponent", "gredy"], "opponent: unknown player 'gredy'"),
        (["--fixed-opponent", "champion-1.2"], "was trained for LOCM 1.2, not 1.5"),
        (["--init", "champion-1.5", "--width", "8"], "do not fit: it has width = 48"),
        (["--decks", "none.csv"], "cannot read none.csv"),
        (["--resume"], "there is no run"),
        (["--num-envs", "33"], "does not divide evenly over 2 devices"),
        (["--coordinator", "127.0.0.1:1"], "needs all of"),
        (["--coordinator", "nonsense"], "HOST:PORT"),
    ],
)
def test_bad_arguments_are_named_and_make_no_folder(refused, tmp_path, arguments, words):
    assert words in refused("train", *arguments, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_does_not_load_jax(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "jaxlocm", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(f"usage: jaxlocm {command}")
    assert "jaxlocm.cli.main" in done.stderr
    assert "jaxlib" not in done.stderr


@pytest.mark.parametrize("name", ["champion-1.5-v3", "champion-1.2"])
def test_another_init_brings_its_own_network_but_keeps_what_was_asked_for(name):
    theirs = jaxlocm.load_agent(name).config.model_dump(include=set(INHERITED))
    assert jaxlocm.load_config("exploiter", init=name).model_dump(include=set(INHERITED)) == theirs

    first = jaxlocm.load_config("exploiter", seed=1, width=56)  # the width that it has anyway
    second = with_overrides(first, {"init": name})
    assert second.model_dump(include=set(INHERITED)) == theirs | {"width": 56}
