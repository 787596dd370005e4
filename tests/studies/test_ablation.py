"""`ablate`, with real runs: mostly of a learner that only counts."""

import json
import shutil
import sys
import types

import counting
import flax.linen as nn
import jax
import numpy as np
import pytest
from counting import COUNTING
from helpers import TINY

import jaxlocm
from jaxlocm.config.presets import preset_names
from jaxlocm.runs.folder import Stopped
from jaxlocm.studies import ablation
from jaxlocm.studies.folder import StudyFolder
from jaxlocm.studies.plans import load_ablation
from jaxlocm.system.files import locked

SMALL = ["--decks", "inspirai", "--encoder", "only-health", "--games", 300]
TWO = {"a": {}, "b": {"learning_rate": 0.002}}


class OnlyHealth(nn.Module):
    @nn.compact
    def __call__(self, observation, *extras):
        return jaxlocm.Encoding(nn.Dense(3)(observation.position.me.health[None] / 30))


@pytest.fixture
def only_health():
    """The real runs share its programs, which are quick to compile."""
    jaxlocm.register_encoder("only-health", lambda config: OnlyHealth())


@pytest.mark.slow
def test_an_ablation_reports_on_a_users_encoder_and_skips_what_is_done(
    cli, refused, tmp_path, monkeypatch, only_health
):
    variants = ["--variant", "usual:", "--variant", "slow:learning_rate=1e-4"]
    (source := tmp_path / "mine.toml").write_text(
        f"{TINY.read_text()}[ablate.tests]\nsame = {{}}\nlong = {{ test_games = 256 }}\n"
    )
    command = ["ablate", source, *SMALL, *variants, "--seeds", 0, 1, "--out", tmp_path]
    code, table, _ = cli(*command)
    report = json.loads((tmp_path / "report.json").read_text())
    usual, slow = report["variants"].values()
    assert code == 0
    assert usual["inputs"].keys() == {"encoder"}
    assert usual["win_rates"][0] != usual["win_rates"][1]
    assert f"{usual['win_rate']:.1%}" in table
    (comparison,) = report["comparisons"]
    assert comparison["difference"] == pytest.approx(slow["win_rate"] - usual["win_rate"])
    same, long = (each["variants"]["usual"] for each in report["tests"].values())
    assert same["win_rates"] == usual["win_rates"] != long["win_rates"]
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")

    shutil.rmtree(tmp_path / "runs")
    monkeypatch.delattr(ablation, "run_seeds")
    assert json.loads(cli(*command, "--json")[1]) == report
    assert "clip" in refused(*command, "--clip", 0.3)


@pytest.mark.slow
def test_seeds_under_vmap_train_as_they_do_alone(cli, tmp_path, counted, only_health):
    def first_losses(way):
        out = tmp_path / way
        command = "ablate", TINY, *SMALL, "--variant", "a:", "--seeds", 0, 1, "--out", out
        code, output, _ = cli(*command, "--games", 50, way, "--champion", "true")
        assert (code, "Against the baseline agent" in output) == (0, True)
        lines = (out / f"runs/a-{seed}/metrics.jsonl" for seed in (0, 1))
        return [json.loads(each.read_text().splitlines()[0])["value_loss"] for each in lines]

    alone = first_losses("--no-vmap")
    assert alone[0] != pytest.approx(alone[1], rel=1e-3)
    assert first_losses("--vmap") == pytest.approx(alone, rel=1e-4)


@pytest.mark.slow
def test_a_search_gives_its_winner_a_score_on_fresh_deals(cli, tmp_path, only_health, undrawn):
    space = "[tune.space]\nlearning_rate = { low = 1e-4, high = 1e-2, log = true }\n"
    (source := tmp_path / "mine.toml").write_text(TINY.read_text() + space)
    output = cli("tune", source, *SMALL, "--trials", 2, "--out", tmp_path)[1]
    trials = json.loads((tmp_path / "trials.json").read_text())["trials"]
    best = max(trials, key=lambda trial: trial["win_rate"])
    tested = json.loads((tmp_path / f"runs/trial-{trials.index(best)}/run.json").read_text())
    assert f"In 128 fresh test games it won {tested['result']['win_rate']:.1%}" in output
    rate = jaxlocm.load_config(tmp_path / "best.toml").learning_rate
    assert rate == best["fields"]["learning_rate"]


@pytest.fixture
def ablate(tmp_path, counted):
    def run(variants=TWO, seeds=(0, 1), **more):
        return jaxlocm.ablate(COUNTING, tmp_path / "out", variants, seeds, **more)

    return run


def test_a_stopped_extension_hides_nothing(ablate, cli, tmp_path):
    def extend_until(stopping_run):
        def stop(run, *_):
            if run == stopping_run:
                raise Stopped(15)

        plan = load_ablation(COUNTING, TWO, [0, 1], games=900)
        with pytest.raises(Stopped):
            ablation.run_ablation(plan, StudyFolder(out), ablation.in_turn, stop)
        report = json.loads(cli("ablate", "--report", "--out", out, "--json")[1])
        assert report["comparisons"] == json.loads(json.dumps(before["comparisons"]))
        assert "of b with 300 games, not yet with 900 games" in report["cautions"][1]
        assert cli("plot", out, "--out", tmp_path / f"{stopping_run}.svg")[0] == 0

    out, before = tmp_path / "out", ablate(games=300)
    extend_until("a-0")
    assert ablate(games=300) == before
    extend_until("b-1")
    after = ablate(seeds=[0], games=900)  # the other seed is extended too
    assert [each["games"] >= 900 for each in after["variants"].values()] == [True, True]
    assert "The budget of a was raised" in after["cautions"][0]
    assert len(list(out.glob("summaries/superseded/*.json"))) == 4


def test_a_run_that_has_played_more_is_not_taken_for_a_smaller_one(ablate, tmp_path):
    ablate({"a": {}}, [0], games=900)
    (tmp_path / "out/summaries/a-0.json").unlink()
    with pytest.raises(jaxlocm.JaxlocmError, match="has 900 games, which can only grow"):
        ablate({"a": {}}, [0], games=300)


def test_a_study_has_one_command_at_a_time(ablate, cli, tmp_path):
    ablate({"a": {}}, [0])
    with locked(tmp_path / "out", "a study folder"):
        with pytest.raises(jaxlocm.JaxlocmError, match="another process"):
            ablate()
        assert cli("ablate", "--report", "--out", tmp_path / "out")[0] == 0


def register(body, monkeypatch):
    """The algorithm "mine", as a notebook's cell would define it."""
    cell = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", cell)
    vars(cell).update(jaxlocm=jaxlocm, Counting=counting.Counting)
    source = f"class Mine(Counting):\n    {body}\njaxlocm.register_algorithm('mine', Mine.create)"
    exec(source, vars(cell))


MINE = {"mine": {"algorithm": "mine"}}


def test_an_exception_in_one_variant_stops_no_other(ablate, tmp_path, monkeypatch):
    register("def update(self, *_): return self.no_such_field", monkeypatch)
    variants = {"a": {}, **MINE, "b": TWO["b"]}
    with (
        pytest.warns(UserWarning, match="mine-0 failed, and the rest go on"),
        pytest.raises(jaxlocm.JaxlocmError, match=r"mine-0: AttributeError.*mine-0\.failed"),
    ):
        ablate(variants, [0])
    assert "Traceback" in (tmp_path / "out/logs/mine-0.failed").read_text()
    assert list(json.loads((tmp_path / "out/report.json").read_text())["variants"]) == ["a", "b"]
    register("pass", monkeypatch)
    assert not ablate({"mine": {"algorithm": "mine", "learning_rate": 0.003}}, [0])["unfinished"]


def test_results_of_code_that_has_changed_are_refused(ablate, cli, refused, tmp_path, monkeypatch):
    update = "def update(self, state, time_used=0): return super().update(state, {})"
    register(update.format("0.0"), monkeypatch)
    first = ablate(MINE, [0])
    register(update.format("0.0") + "  # only a comment", monkeypatch)
    assert ablate(MINE, [0]) == first
    register(update.format("0.5"), monkeypatch)
    with pytest.raises(jaxlocm.JaxlocmError, match="algorithm mine has changed"):
        ablate(MINE, [0])
    (nothing := tmp_path / "nothing.py").write_text("")
    monkeypatch.setattr(sys, "path", list(sys.path))
    command = "ablate", "--report", "--out", tmp_path / "out"
    assert "algorithm of mine changed" in refused(*command, "--import", nothing)
    assert "algorithm of mine changed" in ablate({"b": TWO["b"]}, [0])["cautions"][0]


def test_a_search_is_refused_once_its_code_has_changed(
    cli, refused, tmp_path, monkeypatch, counted
):
    (source := tmp_path / "mine.toml").write_text(
        f"{COUNTING.read_text()}tune.space.epochs = [1, 2]"
    )
    command = "tune", source, "--algorithm", "mine", "--out", tmp_path, "--trials"
    register("factor = 1", monkeypatch)
    assert cli(*command, 1)[0] == 0
    register("factor = 2", monkeypatch)
    assert "algorithm mine has changed" in refused(*command, 2)


def test_code_that_ignores_the_seed_makes_copies_that_are_not_reported(
    ablate, tmp_path, monkeypatch
):
    init = "def init(self, key): import jax; return super().init(jax.random.key(7))"
    register(init, monkeypatch)
    with pytest.raises(jaxlocm.JaxlocmError, match=r"mine-1 is a copy of mine-0.*ignores the seed"):
        ablate(MINE)
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert report["variants"]["mine"]["seeds"] == [0]


def test_code_that_ignores_a_setting_makes_copies_that_are_not_compared(ablate, tmp_path):
    with pytest.raises(jaxlocm.JaxlocmError, match=r"b-0 is a copy of a-0.*ignores the settings"):
        ablate({"a": {}, "b": {"epochs": 2}})
    assert not json.loads((tmp_path / "out/report.json").read_text())["comparisons"]


def test_a_variant_that_joins_a_study_must_differ_from_those_in_it(tmp_path, trained, undrawn):
    jaxlocm.ablate(TINY, tmp_path, {"a": {}}, [0])
    with pytest.raises(jaxlocm.JaxlocmError, match=r"a and b would be the same.*test_games"):
        jaxlocm.ablate(TINY, tmp_path, {"b": {"test_games": 2}}, [0])
    jaxlocm.ablate(TINY, tmp_path, {"b": {"clip": 0.3}}, [0])
    assert trained == ["a-0", "b-0"]


def test_a_study_that_began_with_an_unread_option_goes_on(tmp_path, trained, undrawn, monkeypatch):
    variants = {"a": {"options": {"remark": "my first"}}}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(ablation, "misspelt_options", lambda config: [])
        jaxlocm.ablate(TINY, tmp_path, variants, [0])
    jaxlocm.ablate(TINY, tmp_path, variants, [0, 1])
    assert trained == ["a-0", "a-1"]


def test_an_option_that_came_with_a_fine_tuned_agent_need_not_be_read(tmp_path, trained, undrawn):
    config = jaxlocm.load_config(TINY, options={"of_its_old_loss": 1})
    network = jaxlocm.make_network(config)
    shapes = jax.eval_shape(network.init_params, jax.random.key(0))
    params = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    jaxlocm.Agent(config, network, params).save(agent := tmp_path / "agent")
    jaxlocm.ablate(TINY, tmp_path / "out", {"a": {"init": str(agent)}}, [0])
    assert trained == ["a-0"]


def test_an_option_counts_only_where_it_is_read(ablate, monkeypatch):
    update = "def update(self, *a): self.config.options['pull']; return super().update(*a)"
    register(update, monkeypatch)
    pulled = {"algorithm": "mine", "learning_rate": 0.003, "options": {"pull": 1}}
    with pytest.raises(jaxlocm.JaxlocmError, match=r"a and b would be the same.*options.pull"):
        ablate({"mine": pulled, "a": {}, "b": {"options": {"pull": 2}}})
    assert not ablate({"a": {}, "mine": pulled}, [0], options={"pull": 2})["unfinished"]


@pytest.mark.parametrize(
    "name", ["report.tex", "curves-champion.pdf", "runs/default-1", "run.json"]
)
def test_a_new_study_writes_over_no_file_of_the_users(ablate, tmp_path, name):
    (mine := tmp_path / "out" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(jaxlocm.JaxlocmError, match=f"{name} is not this study's"):
        ablate()
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [mine]


def test_a_variants_base_is_beside_the_file_that_names_it(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/wide.toml").write_text("width = 12")
    (tmp_path / "wide.toml").write_text("width = 10")
    (tmp_path / "lab/study.toml").write_text("ablate.variants.wide.base = 'wide.toml'")
    (tmp_path / "mine.toml").write_text("base = 'lab/study.toml'")
    assert load_ablation(tmp_path / "mine.toml").variants["wide"].width == 12


@pytest.mark.filterwarnings("ignore:these settings have no effect")
def test_the_presets_hold_variants_that_differ(tmp_path):
    for name in (name for name in preset_names() if name.startswith("ablate-")):
        plan = load_ablation(name)
        assert len(plan.variants) > 1
        folder = StudyFolder(tmp_path)
        ablation._rehearse(plan, ablation.planned(plan, folder), folder)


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
        (["ablate", "--variant", "a:", "--variant", "b:"], "a and b would be the same runs"),
        (["ablate", "--variant", "a:", "--variant", "b:exploration=0.5"], "reads no exploration"),
        (["ablate", "--variant", "a:", "--variant", "b:test_games=2"], "reads no test_games"),
        (["ablate", "--variant", "a:options.strenght=4"], "reads the option strenght"),
        (["ablate", "--variant", "a:", "--slurm", "array=1-5"], "cannot set array"),
        (["ablate", "--report"], "there is no study in"),
        (["tune", "gpu"], "has no [tune.space]"),
        (["tune", "--trials", 0], "trials: input should be greater"),
    ],
)
def test_bad_arguments_are_named_before_any_run(refused, tmp_path, arguments, words):
    assert words in refused(*arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
