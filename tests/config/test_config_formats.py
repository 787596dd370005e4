"""What older files mean, and how the commands of earlier releases resume."""

import json
import shutil
import warnings

import pytest
import tomli_w
from helpers import FIXTURES, ROOT

import jaxlocm
from jaxlocm.config.presets import as_toml, preset_names, with_overrides
from jaxlocm.config.resuming import differences, resumed
from jaxlocm.config.stored import config_of
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies import tuning
from jaxlocm.studies.folder import StudyFolder, as_it_was_begun
from jaxlocm.studies.plans import load_ablation, load_search

pytestmark = pytest.mark.filterwarnings("ignore:.*has the defaults of config format")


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
}
FROZEN = ("adam", "champion-", "paper-", "ablate-paper-")


@pytest.fixture
def file(tmp_path):
    def write(text, name="mine.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def values(config):
    return config.model_dump(include=set(DEFAULTS[2]))


def old_run(folder, version, fields):
    stored = {name: value for name, value in fields.items() if value is not None}
    (folder / "config.toml").write_text(tomli_w.dumps({"format": version} | stored))
    return RunFolder(folder)


@pytest.mark.parametrize(
    ("text", "version"),
    [
        ("seed = 0", 1),
        ("format = 1", 1),
        ("base = 'default'", 1),
        ("format = 1\nbase = 'default'", 1),
        ("format = 4\nbase = 'adam'", 1),
        ("format = 2", 2),
        ("format = 2\nbase = 'default'", 2),
    ],
)
def test_an_older_file_means_what_it_meant(file, text, version):
    assert values(jaxlocm.load_config(file(text))) == DEFAULTS[version]
    changed = with_overrides(jaxlocm.load_config(file(text), seed=5), {"clip": 0.1})
    assert values(changed) == DEFAULTS[version] | {"seed": 5, "clip": 0.1}


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_keeps_its_meaning_as_the_base_of_an_older_file(file, name):
    assert values(jaxlocm.load_config(file(f"format = 2\nbase = '{name}'"))) == PRESETS[name]
    if name.startswith(FROZEN):
        assert values(jaxlocm.load_config(name)) == PRESETS[name]
    if PRESETS[name]["optimizer"] == "adam":
        assert values(jaxlocm.load_config(file(f"base = '{name}'"))) == PRESETS[name]


def test_in_format_1_a_base_has_its_old_budget_and_an_agent_still_gives_its_network(file):
    config = jaxlocm.load_config(file("format = 1\nbase = 'locm-1.2'"), init="champion-1.2")
    assert (config.games, config.minutes, config.optimizer) == (150_000, None, "adam")
    assert (config.deck_width, config.deck_curve) == (64, True)
    tuned = jaxlocm.load_config(init="champion-1.5")
    assert (tuned.action_head, tuned.product_features, tuned.optimizer) == ("totals", False, "muon")


def test_a_newer_base_means_what_it_says(file):
    for base in "champion-1.5-v2", "exploiter", file("format = 4\nwidth = 9", "new.toml"):
        assert jaxlocm.load_config(file(f"base = '{base}'")) == jaxlocm.load_config(base)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_third_champions_differ_from_the_gpu_preset_only_in_budget_and_precision(version):
    preset = jaxlocm.load_config("gpu", rules=version)
    found = differences(jaxlocm.load_config(f"champion-{version}-v3"), preset)
    assert found == ["games", "minutes", "clock", "allow_cpu", "precision"]
    assert preset.minutes is not None


def test_the_other_presets_build_on_todays_defaults():
    default = jaxlocm.load_config()
    league = differences(jaxlocm.load_config("league"), default)
    assert league == ["refresh_games", "league_size", "frozen_share"]
    for name in preset_names():
        if not name.startswith(FROZEN):
            config = jaxlocm.load_config(name)
            kind = config.model_dump(include={"rules", "algorithm", "decks"})
            default = jaxlocm.load_config(**kind)  # some defaults follow these
            assert set(differences(config, default)) <= config.model_fields_set | {"minutes"}


@pytest.mark.parametrize("version", [3, 4])
def test_a_config_of_a_later_format_opens(version):
    config = jaxlocm.load_config(FIXTURES / f"config-format-{version}.toml")
    assert config.lethal_features == (version == 4)
    assert (config.algorithm, config.deck_entropy_weight) == ("magnet", 0.005)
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


def test_every_reader_says_once_when_a_file_gets_old_defaults(file, cli):
    tables = "\n[ablate.variants]\na = {}\nb = {}\n[tune.space]\nclip = [0.1]"
    file("format = 2", "older.toml")
    for read, text, words in (
        (jaxlocm.load_config, "seed = 1", "format 1 .*optimizer = 'adam'.*write format = 4"),
        (jaxlocm.load_config, "format = 2", r"format 2 \(deck_entropy_weight = 0.003"),
        (jaxlocm.load_config, "format = 3", r"format 3 \(lethal_features = False"),
        (jaxlocm.load_config, "format = 3\nrules = 1.2", r"format 3 \(relations = False"),
        (jaxlocm.load_config, "format = 2\nbase = 'league'", "format 1"),
        (jaxlocm.load_config, "format = 4\nbase = 'older.toml'", "format 2"),
        (load_ablation, f"format = 1{tables}", "format 1"),
        (load_search, f"format = 1{tables}", "format 1"),
        (load_ablation, "format = 4\nablate.variants.a.base = 'older.toml'", "older.toml has"),
    ):
        with pytest.warns(UserWarning, match=words) as told:
            read(file(text))
        assert len(told) == 1
    with warnings.catch_warnings(action="default"):
        assert "write format = 4" in cli("ablate", file("seed = 1"), "--variant", "a:x=1")[2]


def test_presets_and_stored_configs_need_no_warning(file):
    sources = [*preset_names(), *ROOT.glob("configs/format-*/*"), file("base = 'champion-1.5-v2'")]
    with warnings.catch_warnings(action="error"):
        for source in (*sources, *ROOT.glob("agents/*/config.toml")):
            jaxlocm.load_config(source)


@pytest.mark.parametrize("name", PRESETS)
def test_the_command_that_began_a_run_of_format_2_continues_it(tmp_path, name):
    folder = old_run(tmp_path, 2, then := PRESETS[name] | {"seed": 3})
    assert values(folder.continuing(jaxlocm.load_config(name, seed=3))) == then
    assert values(folder.continuing(resumed(folder.config(), name, {}))) == then


def test_a_run_of_format_1_is_continued_again_and_again(tmp_path):
    for stored_as in 1, 2:  # the release of format 2 may have resumed it
        then = DEFAULTS[1] | {"rules": "1.2", "games": 150_000}
        folder = old_run(tmp_path, stored_as, then)
        for _ in range(2):
            folder.write_config(config := folder.continuing(jaxlocm.load_config("locm-1.2")))
            assert values(config) == values(resumed(folder.config(), "locm-1.2", {})) == then
    assert folder.continuing(jaxlocm.load_config("locm-1.2", games=9)).games == 9
    for asked in jaxlocm.Config(rules="1.2"), jaxlocm.Config().model_copy(update={"rules": "1.2"}):
        assert differences(folder.continuing(asked), folder.config()) == ["games"]
    other = folder.continuing(jaxlocm.load_config("locm-1.2", optimizer="muon"))
    assert differences(other, folder.config()) == ["optimizer"]


def test_a_run_that_a_file_began_with_the_wrong_defaults_goes_on_with_them(tmp_path, file):
    fields = {"minutes": 240, "games": 2 * 10**9, "clock": "cpu", "width": 56, "depth": 2}
    fields |= {"num_envs": 1024, "learning_rate": 5e-3, "auto_pass": False}
    then = DEFAULTS[1] | fields | {"chunks_per_checkpoint": 20, "validation_games": 4096}
    asked = jaxlocm.load_config(file("base = 'champion-1.5-v2'"))
    assert values(old_run(tmp_path, 2, then).continuing(asked)) == then


def test_a_run_of_todays_format_is_never_taken_for_an_older_one(tmp_path):
    (tmp_path / "config.toml").write_text(as_toml(jaxlocm.load_config("adam")))
    assert RunFolder(tmp_path).continuing(jaxlocm.load_config()) == jaxlocm.load_config()


def test_a_search_that_was_stopped_in_its_first_trial_keeps_its_format(tmp_path):
    first = old_run(tmp_path, 2, DEFAULTS[2] | {"learning_rate": 0.002})
    search, study = tuning._as_it_was_begun(load_search(), tmp_path / "trials.json", first)
    assert (values(search.base), study.format) == (DEFAULTS[2], 2)


def test_an_ablation_of_format_2_goes_on_with_the_seeds_that_it_lacks(tmp_path):
    shutil.copytree(ROOT / "results/encoders/summaries", tmp_path / "summaries")
    (tmp_path / "summaries/mlp-1.json").unlink()
    plan = as_it_was_begun(load_ablation("ablate-encoders", clock="cpu"), StudyFolder(tmp_path))
    assert plan.variants["mlp"].deck_entropy_weight == 0.003
    assert as_toml(plan.variants["mlp"]).startswith("format = 2\n")
