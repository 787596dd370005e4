"""What older files mean, and how the commands of earlier releases resume."""

import json

import pytest
import tomli_w
from helpers import FIXTURES, ROOT

import jaxlocm
from jaxlocm.cli import train
from jaxlocm.config.presets import continued, differences, preset_names
from jaxlocm.runs.folder import RunFolder
from jaxlocm.storage.checkpoints import config_of
from jaxlocm.storage.formats import CONFIG_FORMAT, FORMER_DEFAULTS, Stored, upgrade
from jaxlocm.studies.folder import Variant


def fixture(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


# These were written by the releases of those formats.
DEFAULTS = {2: fixture("default-config-format-2")}
DEFAULTS[1] = DEFAULTS[2] | fixture("default-config-format-1")
DEFAULTS[1] |= {"optimizer": "adam", "action_head": "totals", "sample_share": 1, "champion": False}
DEFAULTS[1] |= {"product_features": False, "games_per_deck": 1, "deck_head": "policy"}
PRESETS = {
    name: DEFAULTS[fields.pop("format")] | fields
    for name, fields in fixture("presets-format-2").items()
    if not name.startswith("ablate-")
}
FROZEN = ("adam", "champion-", "paper-")
SCHEDULE = {"chunks_per_checkpoint", "validation_games"}  # which changes no weight


@pytest.fixture
def file(tmp_path):
    def write(text, name="mine.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def values(config):
    return {name: dict(config)[name] for name in DEFAULTS[2].keys() - SCHEDULE}


def old_run(folder, version, fields):
    stored = {name: value for name, value in fields.items() if value is not None}
    (folder / "config.toml").write_text(tomli_w.dumps({"format": version} | stored))
    return RunFolder(folder)


def test_a_new_default_needs_a_new_format():
    stored = fixture(f"default-config-format-{CONFIG_FORMAT}")
    assert {rules: jaxlocm.Config(rules=rules).model_dump() for rules in stored} == stored
    assert [*FORMER_DEFAULTS, CONFIG_FORMAT] == list(range(1, CONFIG_FORMAT + 1))
    for table in FORMER_DEFAULTS.values():
        assert table.keys() == jaxlocm.Config.model_fields.keys()


@pytest.mark.parametrize(
    ("text", "version"),
    [
        ("format = 1", 1),
        ("format = 1\nbase = 'default'", 1),
        ("format = 4\nbase = 'adam'", 1),
        ("base = 'adam'", 1),
        ("format = 2", 2),
        ("format = 2\nbase = 'default'", 2),
    ],
)
def test_an_older_file_means_what_it_meant(file, text, version):
    changed = jaxlocm.load_config(file(text), seed=5, clip=0.1)
    assert values(changed) == values(DEFAULTS[version] | {"seed": 5, "clip": 0.1})


@pytest.mark.parametrize("rules", ["1.5", "1.2"])
def test_a_file_of_format_5_differs_from_todays_only_in_its_deck_head(file, rules):
    source = file(f"format = 5\nrules = '{rules}'")
    assert jaxlocm.load_config(source).model_dump() == fixture("default-config-format-5")[rules]
    for changes in {"games": 9000}, {"minutes": 1}, {"encoder": "mlp"}:
        today = jaxlocm.load_config(rules=rules, deck_head="values", **changes)
        assert not differences(jaxlocm.load_config(source, **changes), today)


def test_an_older_file_keeps_a_schedule_that_it_wrote_and_else_gets_a_curve(file):
    written = jaxlocm.load_config(file("format = 4\nchunks_per_checkpoint = 5"), games=20_000)
    assert (written.num_envs, written.chunks_per_checkpoint, written.validation_games) == (
        512,
        5,
        1024,
    )
    assert jaxlocm.load_config(file("format = 4")).chunks_per_checkpoint is None


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_keeps_its_meaning_as_the_base_of_an_older_file(file, name):
    then = values(PRESETS[name])
    assert values(jaxlocm.load_config(file(f"format = 2\nbase = '{name}'"))) == then
    if name.startswith(FROZEN):
        assert values(jaxlocm.load_config(name)) == then
    if PRESETS[name]["optimizer"] == "adam":
        assert values(jaxlocm.load_config(file(f"format = 1\nbase = '{name}'"))) == then


def test_in_format_1_a_base_has_its_old_budget_and_an_agent_still_gives_its_network(file):
    config = jaxlocm.load_config(file("format = 1\nbase = 'locm-1.2'"), init="champion-1.2")
    assert (config.games, config.minutes, config.optimizer) == (150_000, None, "adam")
    assert (config.deck_width, config.deck_curve) == (64, True)
    tuned = jaxlocm.load_config(init="champion-1.5")
    assert (tuned.action_head, tuned.product_features, tuned.optimizer) == ("totals", False, "muon")


def test_a_newer_base_means_what_it_says(file):
    for base in "champion-1.5-v2", file("format = 4\nwidth = 9", "new.toml"):
        assert jaxlocm.load_config(file(f"base = '{base}'")) == jaxlocm.load_config(base)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_third_champions_differ_from_the_gpu_preset_in_budget_precision_and_head(version):
    preset = jaxlocm.load_config("gpu", rules=version)
    found = differences(jaxlocm.load_config(f"champion-{version}-v3"), preset)
    assert set(found) == {"minutes", "games", "clock", "allow_cpu", "precision", *SCHEDULE} | (
        {"deck_head", "deck_entropy_weight"} if version == "1.5" else set()
    )


@pytest.mark.parametrize("name", [name for name in preset_names() if "ablate" not in name])
def test_the_other_presets_build_on_todays_defaults(name):
    assert ("\nformat = " in (ROOT / f"configs/{name}.toml").read_text()) == name.startswith(FROZEN)


@pytest.mark.parametrize("version", [3, 4, 5, 6])
def test_a_config_of_a_later_format_opens(version):
    config = jaxlocm.load_config(FIXTURES / f"config-format-{version}.toml")
    assert config.lethal_features == (version >= 4)
    assert config.algorithm == "magnet"
    assert config.deck_head == ("whole" if version >= 6 else "values")
    assert config.options == {"strength": 4.0, "sizes": (8, 16), "kind": "moving", "is_on": True}


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("base", ["default", "locm-1.2"])
def test_only_a_file_of_format_4_gets_the_features_that_pay_in_its_version(file, base, version):
    source = file(f"format = {version}\nbase = '{base}'")
    config, flat = jaxlocm.load_config(source), jaxlocm.load_config(source, encoder="mlp")
    assert config.relations == (version == 4 and config.rules == "1.2")
    assert config.lethal_features == (version == 4 and config.rules == "1.5")
    for plain in flat, jaxlocm.load_config(source, algorithm="dqn", decks="random"):
        assert (plain.relations, plain.lethal_features) == (False, False)
    assert (config.width, config.depth) == ((20, 3) if version == 4 else (24, 1))
    assert (flat.width, flat.depth) == (56, 2)
    assert jaxlocm.load_config(source, encoder="Deep-Sets") == config


@pytest.mark.parametrize("agent", sorted(ROOT.glob("agents/*")), ids=lambda path: path.name)
def test_a_manifest_and_its_toml_agree(agent):
    assert config_of(agent) == jaxlocm.load_config(agent / "config.toml")


@pytest.mark.parametrize("name", PRESETS)
def test_the_command_that_began_a_run_of_format_2_continues_it(cli, tmp_path, monkeypatch, name):
    folder = old_run(tmp_path, 2, then := PRESETS[name] | {"seed": 3})
    folder.summary_file.write_text(json.dumps({"format": 1, "preset": name}))
    resumed = []
    monkeypatch.setattr(train, "run_train", lambda to: resumed.append(train._config(to, to.out)))
    preset = [name] if name in preset_names() else []  # the run itself needs none
    assert cli("train", *preset, "--seed", 3, "--resume", "--out", tmp_path)[0] == 0
    assert resumed[0].model_dump(include=set(then)) == then


@pytest.mark.parametrize("stored_as", [1, 2])  # the release of format 2 may have resumed it
def test_a_run_of_format_1_is_continued_again_and_again(tmp_path, file, stored_as):
    then = DEFAULTS[1] | {"rules": "1.2", "games": 150_000}
    folder = old_run(tmp_path, stored_as, then)
    for asked in jaxlocm.load_config("locm-1.2"), jaxlocm.load_config(file("rules = '1.2'")):
        config = continued(folder.config(), asked)
        assert config.model_dump(include=set(then)) == then
        folder.rewind(continued(config, jaxlocm.Config(keep_checkpoints=True)), 0)
    assert folder.config_file.read_text().startswith(f"format = {CONFIG_FORMAT}")
    with pytest.raises(jaxlocm.JaxlocmError, match="optimizer = 'muon': the run has 'adam'"):
        continued(folder.config(), jaxlocm.load_config("locm-1.2", optimizer="muon"))


def test_an_old_studys_variant_shows_what_was_written():
    class Variant(Stored):
        config: jaxlocm.Config
        written: list[str]

    config = DEFAULTS[2] | {"encoder": "mlp", "width": 56, "depth": 3, "games": 9}
    variant = Variant.model_validate({"format": 2, "config": config, "seeds": [0]})
    assert (variant.written, variant.format) == (["encoder", "depth"], CONFIG_FORMAT)


def test_a_stored_study_of_a_file_with_older_defaults_goes_on():
    stored = Variant(format=4, config=upgrade({"width": 8}, 1), seeds=[0])
    assert stored.written == ["width"]
    assert continued(stored.config, jaxlocm.load_config(width=8), stored.written) == stored.config
