"""`ablate` and `tune`."""

import copy
import json
import runpy
import shutil
from types import SimpleNamespace

import flax.linen as nn
import numpy as np
import pytest
from helpers import FIXTURES, ROOT, TINY
from scipy import stats

import jaxlocm
from jaxlocm.config.presets import preset_names
from jaxlocm.storage.manifest import read_document
from jaxlocm.studies import ablation as batches
from jaxlocm.studies import tuning
from jaxlocm.studies.plans import Summary, load_ablation, load_search
from jaxlocm.studies.report import estimate, first_reaching, holm, paired_difference

SMALL = ["--decks", "inspirai", "--encoder", "mlp-shuffled", "--games", 300]
SMALL += ["--chunks-per-checkpoint", 100]  # a validation takes longer than all the training


class OnlyHealth(nn.Module):
    @nn.compact
    def __call__(self, observation, *extras):
        return jaxlocm.Encoding(nn.Dense(3)(observation.position.me.health[None] / 30))


def test_the_statistics():
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert estimate([0.5, 0.6, 0.7], 1000).ci95 == pytest.approx((0.3516, 0.8484), abs=1e-4)
    assert estimate([0.5], 1000).ci95 is None
    assert estimate([1, 1], 10).ci95 == pytest.approx((0.8389, 1), abs=1e-4)  # Wilson's, of 20
    assert estimate([0, 0], 10).ci95 == pytest.approx((0, 0.1611), abs=1e-4)
    mean, ci95, p = paired_difference([0.2, 0.5, 0.8], [0.1, 0.3, 0.5])
    assert (mean, p) == pytest.approx((0.2, 2 * stats.t.sf(0.2 / (0.1 / 3**0.5), 2)))
    assert ci95 == pytest.approx((-0.0484, 0.4484), abs=1e-4)
    assert paired_difference([0.5, 0.6], [0.5, 0.6]) == (0, None, 1)
    games, wins = np.array([10, 20, 30, 40]), np.array([0.3, 0.7, 0.4, 0.8])
    crossings = [first_reaching(games, wins, level) for level in (0.2, 0.5, 0.9)]
    assert crossings == [(10, (0, 10)), (15, (10, 20)), None]


@pytest.mark.slow
def test_an_ablation_reports_on_a_users_encoder_and_skips_what_is_done(
    cli, refused, tmp_path, monkeypatch
):
    jaxlocm.register_encoder("only-health", lambda config: OnlyHealth())
    variants = ["--variant", "mlp:", "--variant", "mine:encoder=only-health"]
    command = ["ablate", TINY, *SMALL, *variants, "--seeds", 0, 1, "--out", tmp_path]
    code, table, _ = cli(*command)
    report = json.loads((tmp_path / "report.json").read_text())
    mlp, mine = report["variants"].values()
    assert code == 0
    assert mine["parameters"] < mlp["parameters"]
    assert mlp["win_rates"][0] != mlp["win_rates"][1]
    assert f"{mlp['win_rate']:.1%}" in table
    (comparison,) = report["comparisons"]
    assert comparison["difference"] == pytest.approx(mine["win_rate"] - mlp["win_rate"])
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")

    shutil.rmtree(tmp_path / "runs")
    monkeypatch.delattr(batches, "run_seeds")
    assert json.loads(cli(*command, "--json")[1]) == report
    assert "of a run with another clip" in refused(*command, "--clip", 0.3)


@pytest.mark.slow
def test_seeds_under_vmap_train_as_they_do_alone(cli, tmp_path):
    def first_losses(way):
        out = tmp_path / way
        command = "ablate", TINY, *SMALL, "--variant", "a:", "--seeds", 0, 1, "--out", out
        brief = "--games", 50, "--validation-games", 16, "--test-games", 16
        code, output, _ = cli(*command, *brief, way, "--champion", "true")
        assert (code, "Against the baseline agent" in output) == (0, True)
        lines = (out / f"runs/a-{seed}/metrics.jsonl" for seed in (0, 1))
        return [json.loads(each.read_text().splitlines()[0])["value_loss"] for each in lines]

    alone = first_losses("--no-vmap")
    assert alone[0] != pytest.approx(alone[1], rel=1e-3)
    assert first_losses("--vmap") == pytest.approx(alone, rel=1e-4)


@pytest.mark.slow
def test_a_search_that_is_stopped_goes_on_as_if_it_were_not(cli, refused, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "RANDOM_TRIALS", 2)
    space = "[tune.space]\nlearning_rate = { low = 1e-4, high = 1e-2, log = true }\n"
    (source := tmp_path / "mine.toml").write_text(TINY.read_text() + space)

    def trials(out, count):
        assert cli("tune", source, *SMALL, "--trials", count, "--out", tmp_path / out)[0] == 0
        return json.loads((tmp_path / out / "trials.json").read_text())["trials"]

    assert len(trials("stopped", 1)) == 1
    done = trials("whole", 3)
    assert trials("stopped", 3) == done
    assert len({trial["fields"]["learning_rate"] for trial in done}) == 3
    best = max(done, key=lambda trial: trial["win_rate"])["fields"]["learning_rate"]
    assert jaxlocm.load_config(tmp_path / "whole/best.toml").learning_rate == best
    assert "with another decks" in refused("tune", source, "--out", tmp_path / "whole")


@pytest.fixture
def fake_trials(monkeypatch):
    """Each trial scores its learning rate, and trains nothing."""

    def run_training(config, folder, **_):
        ran.append(config)

    def read_manifest(_):
        return SimpleNamespace(progress=SimpleNamespace(score=ran[-1].learning_rate))

    ran = []
    monkeypatch.setattr(tuning, "run_training", run_training)
    monkeypatch.setattr(tuning, "read_manifest", read_manifest)
    monkeypatch.setattr(tuning, "find_checkpoint", str)
    return ran


@pytest.mark.parametrize(("champion", "opponent"), [("true", "champion-1.5"), ("false", "greedy")])
def test_a_search_names_the_opponent_of_its_scores(cli, tmp_path, fake_trials, champion, opponent):
    output = cli("tune", "--trials", 1, "--champion", champion, "--out", tmp_path)[1]
    (trial,) = json.loads((tmp_path / "trials.json").read_text())["trials"]
    assert f"Win rates are against {opponent}, " in output
    assert (trial["conditions"]["opponent"], trial["conditions"]["games"]) == (opponent, 1024)


def test_a_search_spends_no_trial_on_a_file_and_sees_it_change(cli, refused, tmp_path, fake_trials):
    deck, out = tmp_path / "deck.csv", tmp_path / "out"
    command = "tune", "--decks", deck, "--out", out, "--trials"
    assert "deck.csv" in refused(*command, 2)
    deck.write_text("name,type,cost\nScout,dragon,1\n")
    assert "deck.csv" in refused(*command, 2)
    assert not (out / "trials.json").exists()
    deck.write_text("name,type,cost,attack,defense,copies\nScout,creature,1,2,1,30\n")
    assert (cli(*command, 2)[0], len(fake_trials)) == (0, 2)
    deck.write_text("name,type,cost,attack,defense,copies\nScout,creature,1,9,9,30\n")
    assert "deck.csv has changed" in refused(*command, 3)


def test_a_trial_that_could_not_run_is_tried_again(cli, tmp_path, fake_trials):
    command = "tune", "--trials", 2, "--out", tmp_path
    cli(*command)
    study = json.loads((file := tmp_path / "trials.json").read_text())
    whole = copy.deepcopy(study)
    study["trials"][0] |= {"win_rate": 0, "failure": "cannot read deck.csv"}
    file.write_text(json.dumps(study))
    cli(*command)
    assert (json.loads(file.read_text()), len(fake_trials)) == (whole, 3)


def test_studies_of_format_1_go_on_under_the_commands_that_began_them(tmp_path):
    shutil.copytree(ROOT / "results/next-steps/summaries", tmp_path / "summaries")
    saved = read_document(tmp_path / "summaries/joint-head-0.json", Summary).config
    fields = {"games": 100_000, "early_checkpoints": 3, "chunks_per_checkpoint": 5}
    report = jaxlocm.ablate("default", tmp_path, {"joint-head": {}}, clock=saved.clock, **fields)
    assert (saved.optimizer, report["variants"]["joint-head"]["seeds"]) == ("adam", [0, 1, 2])

    shutil.copy(FIXTURES / "trials-format-1.json", tmp_path / "trials.json")
    fields = {"decks": "inspirai", "games": 15000, "seed": 1000, "validation_games": 2000}
    fields |= {"chunks_per_checkpoint": 1000, "test_games": 2}
    assert len(tuning.tune(load_search(**fields), tmp_path, print).trials) == 8
    assert jaxlocm.load_config(tmp_path / "best.toml").optimizer == "adam"
    assert not (tmp_path / "runs").exists()


def test_an_ablation_of_format_1_keeps_what_its_preset_stood_for(tmp_path):
    shutil.copytree(FIXTURES / "encoders-format-1", tmp_path / "summaries")
    report = jaxlocm.ablate("ablate-encoders", tmp_path, seeds=[0])
    assert list(report["variants"]) == ["mlp", "mlp-shuffled", "deep-sets", "set-transformer"]
    assert not (tmp_path / "runs").exists()


def test_the_presets_tables_load():
    for name in preset_names():
        if name.startswith("ablate-"):
            assert len(load_ablation(name).variants) > 1
    assert "learning_rate" in load_search("paper-1.5").space


@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("docs/results/*")))
def test_the_published_reports_follow_from_their_presets_and_summaries(name, tmp_path):
    runpy.run_path(str(ROOT / "scripts/docs/rebuild_reports.py"))["rebuild"](name, tmp_path)
    published = ROOT / "docs/results" / name / "report.md"
    assert (tmp_path / "report.md").read_text() == published.read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ablate"], "has no [ablate.variants]"),
        (["ablate", "--variant", "a:widht=3"], "variant a: unknown config key 'widht'"),
        (["ablate", "--variant", "a:", "--variant", "b:encoder=none"], "b: unknown encoder"),
        (["ablate", "--variant", "a:", "--variant", "b:opponent=none"], "b: opponent: unknown"),
        (["ablate", "--variant", "a:", "--variant", "a:"], "a name of its own"),
        (["ablate", "--variant", "../a:"], "a name is up to 64"),
        (["ablate", "--variant", "a:mlp"], "is not like"),
        (["ablate", "--variant", "a:", "--seeds", 1, 1], "only once"),
        (["ablate", "--variant", "a:", "--levels", 60], "levels.0: input should be less"),
        (["ablate", "--variant", "a:", "--jobs", 0], "must be from 1"),
        (["ablate", "--variant", "a:", "--devices", 3], "num_envs"),
        (["ablate", "--variant", "a:", "--jobs", 4000], "fewer games from their minutes"),
        (["ablate", "--variant", "a:", "--slurm", "array=1-5"], "cannot set array"),
        (["ablate", "--report"], "there is no study in"),
        (["tune", "gpu"], "has no [tune.space]"),
        (["tune", "--trials", 0], "trials: input should be greater"),
    ],
)
def test_bad_arguments_are_named_before_any_run(refused, tmp_path, arguments, words):
    assert words in refused(*arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
