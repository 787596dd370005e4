"""A user's own settings and files, and settings that nothing reads."""

import pickle
import shutil
import sys

import pytest
from helpers import FIXTURES, TINY

import jaxlocm
from jaxlocm.cli import train
from jaxlocm.config.presets import as_toml, preset_names
from jaxlocm.config.unread import OF_ALGORITHMS, unread_options, warn_of_unread
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies.plans import load_ablation, load_search


def test_options_merge_and_keep_a_config_frozen_hashable_and_storable(tmp_path):
    (tmp_path / "a.toml").write_text("[options]\nsizes = [1, 2]\nstrength = 1.0")
    (tmp_path / "b.toml").write_text("base = 'a.toml'\noptions = { strength = 2.0, kind = 'x' }")
    config = jaxlocm.load_config(tmp_path / "b.toml", options={"kind": "y"})
    assert config.options == {"sizes": (1, 2), "strength": 2.0, "kind": "y"}
    assert (config.options.get("strength"), config.options.get("other", 7)) == (2, 7)
    (tmp_path / "c.toml").write_text(as_toml(config))
    copies = pickle.loads(pickle.dumps(config)), jaxlocm.load_config(tmp_path / "c.toml")
    assert {*copies, jaxlocm.Config.model_validate_json(config.model_dump_json())} == {config}
    with pytest.raises(TypeError):
        config.options["kind"] = "z"
    with pytest.raises(KeyError, match=r"^the option 'strenght' is not set") as raised:
        config.options["strenght"]
    assert isinstance(raised.value, jaxlocm.JaxlocmError)


def test_init_inherits_options(tmp_path):
    agent = shutil.copytree(FIXTURES / "agent-format-2", tmp_path / "agent")
    text = (manifest := agent / "checkpoint.json").read_text()
    manifest.write_text(text.replace('"seed":', '"options": {"heads": 4, "pull": 1}, "seed":'))
    assert jaxlocm.load_config(init=agent, options={"pull": 2}).options == {"heads": 4, "pull": 2}


@pytest.mark.parametrize(
    "arguments",
    [
        ["--options", "a-b=4", "--options", "c=[[1, 2], [3]]", "--options", "d=x,e=True"],
        ["--options.a-b", "4", "--options.c=[[1,2],[3]]", "--options.d", "x", "--options.e=true"],
        ["--options", "{ a-b = 4, c = [[1, 2], [3]], d = 'x', e = true }"],
    ],
)
def test_options_on_the_command_line(cli, monkeypatch, arguments):
    monkeypatch.setattr(train, "run_train", lambda options: print(train.config_fields(options)))
    expected = {"options": {"a-b": 4, "c": ((1, 2), (3,)), "d": "x", "e": True}}
    assert cli("train", *arguments)[1] == f"{expected}\n"


@pytest.mark.parametrize("text", ["options.a=4,options.b=[1,2]", "options={a=4, b=[1,2]}"])
def test_a_variant_changes_options(text):
    variants = {"v": train.changes_in(f"{text},num-envs=8")}
    config = load_ablation("default", variants, options={"a": 1, "c": 2}).variants["v"]
    assert (config.options, config.num_envs) == ({"a": 4, "b": (1, 2), "c": 2}, 8)


@pytest.mark.parametrize(
    "text",
    [
        "[tune.space]\noptions.pull = RANGE",
        "[tune.space]\n'options.pull' = RANGE",
        "[tune.space]\noptions = { pull = RANGE }",
        "[tune.space.options]\npull = RANGE",
    ],
)
def test_a_search_varies_an_option_unless_it_is_given(tmp_path, text):
    source = tmp_path / "mine.toml"
    source.write_text(f"{text}".replace("RANGE", "{ low = 1, high = 4 }"))
    ((name, span),) = load_search(source).space.items()
    assert (name, span.low, span.high) == ("options.pull", 1, 4)
    assert load_search(source, options={"pull": 2}).space == {}


@pytest.mark.parametrize(
    ("fields", "own", "words"),
    [
        ({"encoder": "mlp", "action_head": "totals"}, {}, r"action_head \(the encoder mlp"),
        ({"outcome_features": False, "action_head": "totals"}, {}, r": action_head \(outcome"),
        ({"decks": "random", "deck_width": 8, "games_per_deck": 9}, {}, "deck_width, games_per"),
        ({"frozen_share": 0.5}, {}, "frozen_share .*refresh_games"),
        ({"fixed_share": 0.5}, {}, "fixed_share .*fixed_opponent"),
        ({"fixed_opponent": "greedy", "refresh_games": 9}, {}, "refresh_games .*fixed_share"),
        ({"exploration": 0.5}, {}, r"exploration \(not read by the algorithm ppo"),
        ({"width": 9, "encoder": "mlp"}, {"own_network": True}, r"width, encoder \(your own"),
        ({"learning_rate": 1, "optimizer": "adam"}, {"own_optimizer": True}, "optimizer .*; learn"),
    ],
)
def test_a_setting_that_nothing_reads_is_named(fields, own, words):
    for make in jaxlocm.load_config, jaxlocm.Config:
        with pytest.warns(UserWarning, match=words) as told:
            warn_of_unread(make(**fields), algorithm_settings=("clip", "deck_lambda"), **own)
        assert len(told) == 1


@pytest.mark.filterwarnings("error")
def test_a_setting_that_is_read_is_not_named():
    assert set(OF_ALGORITHMS.split()) < set(jaxlocm.Config.model_fields)
    config = jaxlocm.load_config(fixed_share=0.5, learning_rate=1, clip=0.1)
    own = {"own_opponent": True, "own_optimizer": True, "takes_learning_rate": True}
    warn_of_unread(config, algorithm_settings=["clip"], **own)


@pytest.mark.filterwarnings("error:these settings")
@pytest.mark.parametrize("source", [*preset_names(), TINY], ids=lambda source: str(source)[-20:])
def test_no_preset_or_stored_run_of_one_has_an_unread_setting(source, tmp_path):
    configs = [jaxlocm.load_config(source, init=None)]
    # The factors are crossed, so that some variants leave a shared setting unread.
    if str(source).startswith("ablate-") and "factors" not in source:
        configs += load_ablation(source).variants.values()
    for config in configs:
        (tmp_path / "config.toml").write_text(as_toml(config))
        for each in config, RunFolder(tmp_path).config():
            bare = {"fixed_opponent": "random"} if each.fixed_opponent else {}
            assert jaxlocm.make_learner(each.model_copy(update=bare)).config.games == config.games


def test_an_option_that_no_code_has_read_is_named():
    config = jaxlocm.load_config(options={"is_read": 1, "is_misspelt": 2})
    config.options.get("is_read"), as_toml(config), hash(config), config == jaxlocm.Config()
    assert unread_options(config) == ["is_misspelt"]


@pytest.fixture
def imports(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_an_import_runs_first_wherever_it_stands(imports, refused):
    (mine := imports / "mine.py").write_text(
        "import jaxlocm\njaxlocm.register_encoder('asks', lambda config: config.options['heads'])"
    )
    command = "train", "--encoder", "asks", "--out", imports / "run"
    for arguments in ("--import", mine, *command), (*command, f"--import={mine}"):
        assert "the option 'heads' is not set" in refused(*arguments)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "cannot read"),
        ("import json\n\njson.loads('')", "mine.py, line 3: JSONDecodeError"),
        ("x = 1\ndef (", "mine.py, line 2: SyntaxError"),
        ("raise SystemExit(0)", "mine.py, line 1: SystemExit"),
    ],
)
def test_an_import_that_fails_is_one_line(imports, refused, text, words):
    if text:
        (imports / "mine.py").write_text(text)
    assert words in refused("plot", "--import", imports / "mine.py")


def test_an_import_hides_no_library(imports, cli):
    (imports / "csv.py").write_text("import csv\nprint(csv.QUOTE_ALL)")
    assert cli("--import", imports / "csv.py", "--version")[1].startswith("1\njaxlocm ")
