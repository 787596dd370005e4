"""Studies that are spread over processes, on this machine or by SLURM."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.studies import jobs
from jaxlocm.studies import jobs as local
from jaxlocm.studies import jobs as slurm
from jaxlocm.studies.folder import Run, Study, StudyFolder
from jaxlocm.studies.jobs import Job

UNTIMED = [jaxlocm.load_config(games=10)]
# A job that does as its run's name says, and counts its starts.
SCRIPT = """
echo start >> "$1.starts"
case $1 in
  *lost-0) kill -9 $$;;
  *once-0) [ "$(wc -l < "$1.starts")" = 1 ] && kill -9 $$;;
  *wrong-0) echo "jaxlocm: error: no such card"; exit 2;;
esac
echo "jaxlocm: warning: mind the gap"; touch "$1"
"""


@pytest.fixture
def spread(tmp_path, monkeypatch):
    def job(folder, batch, imports):
        command = "sh", "-c", SCRIPT, "sh", str(tmp_path / str(batch[0]))
        return Job(batch, command, folder.logs / f"{batch[0]}.log")

    def run(place):
        place.seconds_between_looks = 0.02
        batches = [(Run(name, 0),) for name in ("fine", "once", "lost", "wrong")]
        with pytest.warns(UserWarning, match="mind the gap|its job|failed"):
            failures = jobs.as_jobs(place, [], StudyFolder(tmp_path), Study(), batches, print)
        starts = {path.stem: len(path.read_text().split()) for path in tmp_path.glob("*.starts")}
        assert starts == {"fine-0": 1, "once-0": 2, "lost-0": jobs.MOST_STARTS, "wrong-0": 1}
        reasons = {batch[0].variant: reason[:23] for batch, reason in failures.items()}
        assert reasons == {"lost": "its job keeps being los", "wrong": "no such card"}

    monkeypatch.setattr(jobs, "_job", job)
    monkeypatch.setattr(StudyFolder, "finished", lambda _, __, run: (tmp_path / str(run)).exists())
    return run


@pytest.mark.filterwarnings("ignore:2 jobs need")
def test_a_lost_job_starts_again_and_a_wrong_one_does_not(spread):
    spread(local.ThisMachine(2, 1, [], UNTIMED))


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """SLURM's commands, as scripts that do each task at once. It gives what `sbatch` was sent."""
    (programs := tmp_path / "bin").mkdir()
    scripts = {
        "squeue": f"cat {tmp_path}/queue",
        "srun": "",
        "sbatch": f'cat "$1" >> {tmp_path}/sent; echo "Submitted batch job $$"',
    }
    for name, script in scripts.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)
    (tmp_path / "queue").touch()
    monkeypatch.setenv("PATH", f"{programs}{os.pathsep}{os.environ['PATH']}")
    submit = slurm.submitit.SlurmExecutor.map_array

    def map_array(executor, task, *arguments):
        queued = submit(executor, task, *arguments)
        for each in queued:
            slurm.DelayedSubmission.load(each.paths.submitted_pickle).result()
        return queued

    monkeypatch.setattr(slurm.submitit.SlurmExecutor, "map_array", map_array)
    return tmp_path / "sent"


def test_slurm_gets_an_array_with_the_users_options(spread, cluster):
    spread(slurm.Slurm({"time": "2:00:00", "gpus-per-task": "1", "exclusive": True}, 3))
    first = cluster.read_text().split("#!/bin/bash")[1].splitlines()
    wanted = "array=0-3%3", "time=2:00:00", "gpus-per-task=1", "exclusive"
    assert {f"#SBATCH --{each}" for each in wanted} <= set(first)
    assert sum(line.startswith("#SBATCH --time") for line in first) == 1


def test_a_job_that_is_still_queued_is_not_sent_twice(cluster, tmp_path):
    job = Job((Run("a", 0),), ("true",), tmp_path / "a-0.log")
    (tmp_path / "a-0.job").write_text("77_3\n")
    (tmp_path / "queue").write_text("77_3\n")
    place = slurm.Slurm({}, None)
    assert (place.start([job]), place.has_ended([job]), cluster.exists()) == ([job], [False], False)
    (tmp_path / "queue").write_text("")
    assert place.has_ended([job]) == [True]


def test_jobs_take_a_card_each_or_share_its_memory(tmp_path):
    def seen(count):
        command = "sh", "-c", "echo $CUDA_VISIBLE_DEVICES $XLA_CLIENT_MEM_FRACTION"
        each = [Job((Run("a", n),), command, tmp_path / f"{n}.log") for n in range(count)]
        place = local.ThisMachine(count, 1, ["2", "5"], UNTIMED)
        place.start(each)
        while not all(place.has_ended(each)):
            time.sleep(0.01)
        return [job.log.read_text().splitlines()[-1] for job in each]

    assert seen(2) == ["2", "5"]
    with pytest.warns(UserWarning, match="3 jobs need 3 cards"):
        assert seen(3) == ["2 0.400", "5", "2 0.400"]


def test_a_run_computes_the_same_bits_on_one_core_as_on_all():
    script = (
        "import jax, jaxlocm, numpy; jaxlocm.configure_jax(devices=1);"
        "x = numpy.random.default_rng(0).normal(size=(65536, 24));"
        "print(jax.jit(lambda x: (x.T @ x).ravel() + x.sum())(x).tolist())"
    )
    ours = ("JAX_NUM_CPU_DEVICES", "PJRT_NPROC", "XLA_FLAGS")
    plain = {name: value for name, value in os.environ.items() if name not in ours}
    one_core = "import psutil; me = psutil.Process(); me.cpu_affinity(me.cpu_affinity()[:1]);"
    alone, on_all = (
        subprocess.check_output([sys.executable, "-c", start + script], env=plain)
        for start in (one_core, "")
    )
    assert alone == on_all


@pytest.mark.slow
def test_a_spread_study_survives_a_kill_and_equals_one_made_in_turn(cli, tmp_path):
    (source := tmp_path / "mine.toml").write_text(
        f"{TINY.read_text()}[ablate.tests]\nsame = {{}}\nlong = {{ test_games = 256 }}\n"
    )
    fields = ["--decks", "inspirai", "--encoder", "mlp-shuffled", "--games", 300]
    command = ["ablate", source, *fields, "--variant", "a:", "--seeds", 0, 1, "--json", "--out"]
    in_turn = json.loads(cli(*command, tmp_path / "turn")[1])
    same, long = (each["variants"]["a"] for each in in_turn["tests"].values())
    assert same["win_rates"] == in_turn["variants"]["a"]["win_rates"] != long["win_rates"]

    arguments = [sys.executable, "-m", "jaxlocm", *command, tmp_path / "jobs", "--jobs", 2]
    process = subprocess.Popen(list(map(str, arguments)), stdout=subprocess.PIPE)
    while process.poll() is None and not list(tmp_path.glob("jobs/runs/a-1/checkpoints/latest/*")):
        time.sleep(0.01)
    (victim,) = (p for p in psutil.Process(process.pid).children() if "--job=a-1" in p.cmdline())
    victim.send_signal(signal.SIGKILL)
    spread = json.loads(process.communicate()[0])
    assert (tmp_path / "jobs/logs/a-1.log").read_text().count(jobs.START) == 2
    for key in ("win_rates", "metrics", "statistics", "games_to"):
        assert spread["variants"]["a"][key] == in_turn["variants"]["a"][key]
    assert spread["tests"] == in_turn["tests"]

    longer = json.loads(cli(*command, tmp_path / "turn", "--games", 500)[1])
    assert longer["variants"]["a"]["games"] >= 500
    assert "The budget of a was raised" in longer["cautions"][0]
    assert len(list(tmp_path.glob("turn/summaries/superseded/*.json"))) == 2
