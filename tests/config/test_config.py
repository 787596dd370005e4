import os
import re
import subprocess
import sys

import pytest

import jaxlocm
from jaxlocm.cli.main import COMMANDS
from jaxlocm.config.presets import as_toml, continued, document_in, preset_names, with_overrides
from jaxlocm.config.schema import INHERITED, MOST_GAMES, OF_METHODS
from jaxlocm.storage.checkpoints import config_of
from jaxlocm.storage.locations import AGENTS


@pytest.mark.parametrize("name", preset_names())
def test_each_preset_survives_being_written_and_read(name, tmp_path):
    config = jaxlocm.load_config(name)
    (tmp_path / "again.toml").write_text(as_toml(config))
    assert jaxlocm.load_config(tmp_path / "again.toml") == config


def test_the_default_preset_is_the_default_config():
    assert jaxlocm.load_config() == jaxlocm.Config()


def test_a_file_or_a_flag_means_what_the_preset_does(tmp_path):
    (file := tmp_path / "mine.toml").write_text("seed = 1")
    assert jaxlocm.load_config(file) == jaxlocm.load_config(seed=1)
    assert jaxlocm.load_config(file, rules="1.2") == jaxlocm.load_config("locm-1.2", seed=1)
    assert jaxlocm.load_config(rules="1.2").entropy_weight == 0.025


@pytest.mark.parametrize("name", ["default", "locm-1.2", "gpu", "league", "dqn", "turn-dqn"])
def test_no_usual_run_depends_on_the_clock(name):
    assert jaxlocm.load_config(name).minutes is None


@pytest.mark.parametrize(
    ("budget", "sizes"),
    [
        ({"games": 1}, (32, 64)),
        ({"games": 20_000}, (64, 64)),
        ({"games": 100_000}, (256, 64)),
        ({"minutes": 0.5}, (256, 64)),
        ({}, (512, 256)),
        ({"games": 30_000_000}, (512, 4096)),
        ({"games": 1, "num_envs": 1024, "validation_games": 2}, (1024, 2)),
    ],
)
def test_the_batch_and_the_validations_follow_the_budget(budget, sizes):
    config = jaxlocm.load_config(**budget)
    assert (config.num_envs, config.validation_games) == sizes


def test_a_draft_has_no_head_of_whole_decks():
    assert [jaxlocm.load_config("gpu", rules=each).deck_head for each in ("1.5", "1.2")] == [
        "whole",
        "values",
    ]
    with pytest.raises(jaxlocm.JaxlocmError, match="needs the whole pool"):
        jaxlocm.load_config("locm-1.2", deck_head="whole")


def test_ppo_trains_the_value_of_an_ended_turn_which_a_search_uses():
    assert not any(jaxlocm.load_config(name).auto_pass for name in ("default", "locm-1.2", "gpu"))


def test_defaults_follow_every_layer_of_changes_but_not_a_config_that_is_made():
    config = document_in("locm-1.2").config({"games": 20_000}, {"encoder": "mlp"})
    assert config == jaxlocm.Config(rules="1.2", games=20_000, encoder="mlp")
    assert config.model_fields_set == {"rules", "games", "encoder"}
    assert with_overrides(config, {"games": 10**6}).num_envs == config.num_envs


def test_only_what_was_written_is_compared_with_a_stored_run():
    saved = jaxlocm.load_config(games=20_000, width=8, seed=1)
    longer = jaxlocm.load_config(games=10**6, seed=1)
    assert continued(saved, longer) == saved.model_copy(update={"games": 10**6})
    assert continued(saved, jaxlocm.load_config()) == saved
    assert continued(saved, jaxlocm.load_config(minutes=1)).games == MOST_GAMES
    for asked, also in (jaxlocm.load_config(width=20), ()), (longer, ["width"]):
        with pytest.raises(jaxlocm.JaxlocmError, match="with width = 20: the run has 8"):
            continued(saved, asked, also)


def test_a_config_can_come_through_a_pipe():
    reader, writer = os.pipe()
    os.write(writer, b"seed = 4")
    os.close(writer)
    assert jaxlocm.load_config(f"/dev/fd/{reader}") == jaxlocm.Config(seed=4)
    os.close(reader)


def test_a_budget_that_is_given_replaces_the_files(tmp_path):
    timed = jaxlocm.load_config(minutes=2)
    assert (timed.games, timed.minutes) == (MOST_GAMES, 2)
    both = jaxlocm.load_config(minutes=2, games=10)
    assert (both.games, both.minutes) == (10, 2)
    (tmp_path / "timed.toml").write_text("minutes = 3")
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
    (tmp_path / "c.toml").write_bytes("rules = 1.2\r\nseed = 4\r\n".encode(encoding))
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
        ("format = 7", "needs a newer jaxlocm"),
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
        (["--num_envs", "64"], "--num_envs"),
        (["--encoder", "deep-set"], "did you mean 'deep-sets'"),
        (["--opponent", "gredy"], "opponent: unknown player 'gredy'"),
        (["--fixed-opponent", "champion-1.2"], "was trained for LOCM 1.2, not 1.5"),
        (["--init", "champion-1.5", "--width", "8"], "do not fit: it has width = 48"),
        (["--decks", "none.csv"], "cannot read none.csv"),
        (["--resume"], "there is no run"),
        (["--num-envs", "33"], "does not divide evenly over 2 devices"),
        (["--coordinator", "127.0.0.1:1"], "needs all of"),
        (["--coordinator", "nonsense", "--num-processes", "2", "--process-id", "0"], "HOST:PORT"),
    ],
)
def test_bad_arguments_are_named_and_make_no_folder(refused, tmp_path, arguments, words):
    assert words in refused("train", *arguments, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_help_does_not_load_jax():
    program = """
import contextlib, sys
from jaxlocm.cli.main import COMMANDS, main
for command in [], *([name] for name in COMMANDS):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
    assert "jaxlib" not in sys.modules, command
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert all(f"usage: jaxlocm {command} " in output for command in COMMANDS)


def test_help_shows_the_fields_of_other_methods_last(cli):
    flags = re.findall(r"^  --([a-z-]+)", cli("train", "--help")[1], re.MULTILINE)
    assert len(OF_METHODS) == 20
    assert flags[-20:] == [name.replace("_", "-") for name in OF_METHODS]


@pytest.mark.parametrize("name", ["champion-1.5-v3", "champion-1.2"])
def test_init_brings_its_network_and_objective_but_keeps_what_was_asked_for(name):
    theirs = config_of(AGENTS / name)
    inherited = {*INHERITED, "entropy_weight", "deck_entropy_weight", "deck_lambda"}
    config = jaxlocm.load_config(init=name, games=2000)
    assert config.model_dump(include=inherited) == theirs.model_dump(include=inherited)
    assert config.learning_rate < theirs.learning_rate / 5
    assert config.num_envs == jaxlocm.Config().num_envs

    asked = jaxlocm.load_config("league", init=name, width=9, learning_rate=1)
    assert (asked.rules, asked.width, asked.learning_rate) == (theirs.rules, 9, 1)


def test_a_presets_learning_rate_gives_way_to_fine_tuning_but_the_users_does_not(tmp_path):
    (mine := tmp_path / "mine.toml").write_text("base = 'gpu'\ninit = 'champion-1.5-v3'")
    tuning = jaxlocm.load_config("gpu", init="champion-1.5-v3")
    assert tuning == jaxlocm.load_config(mine)
    assert tuning.learning_rate == jaxlocm.load_config(init="champion-1.5-v3").learning_rate
    assert jaxlocm.load_config(mine, learning_rate=1).learning_rate == 1
    mine.write_text(f"{mine.read_text()}\nlearning_rate = 2")
    assert jaxlocm.load_config(mine).learning_rate == 2
