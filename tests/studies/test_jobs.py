"""Studies that are spread over processes, on this machine or by SLURM."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from counting import COUNTING, IMPORT
from helpers import JAXLOCM
from submitit import SlurmExecutor
from submitit.helpers import DelayedSubmission

import jaxlocm
from jaxlocm.studies import jobs
from jaxlocm.studies.folder import Run, Study, StudyFolder
from jaxlocm.studies.jobs import Job, Slurm, ThisMachine

UNTIMED = [jaxlocm.load_config(games=10)]
# A job that does as its run's name says, and counts its starts.
SCRIPT = """
echo start >> "$1.starts"
case $1 in
  *lost-0) kill -9 $$;;
  *once-0) [ "$(wc -l < "$1.starts")" = 1 ] && kill -9 $$;;
  *wrong-0) echo "no such card" > "$2"; exit;;
esac
echo "jaxlocm: error: a log decides nothing"; touch "$1"
"""


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for place in (ThisMachine, Slurm):
        monkeypatch.setattr(place, "seconds_between_looks", 0.02)


@pytest.fixture
def spread(tmp_path, monkeypatch):
    def job(folder, batch, imports):
        files = tmp_path / str(batch[0]), folder.log_file(batch, "failed")
        return Job(["sh", "-c", SCRIPT, "sh", *map(str, files)], folder.log_file(batch))

    def run(place):
        folder = StudyFolder(tmp_path)
        batches = [(Run(name, 0),) for name in ("fine", "once", "lost", "wrong")]
        jobs.as_jobs(place, [], folder, Study(), batches, print)
        starts = {path.stem: len(path.read_text().split()) for path in tmp_path.glob("*.starts")}
        assert starts == {"fine-0": 1, "once-0": 2, "lost-0": jobs.MOST_STARTS, "wrong-0": 1}
        assert list(map(folder.failure, batches)) == [None, None, None, "no such card"]

    monkeypatch.setattr(jobs, "_job", job)
    monkeypatch.setattr(StudyFolder, "is_finished", lambda *it: (tmp_path / str(it[-1])).exists())
    return run


def test_a_lost_job_starts_again_and_a_wrong_one_does_not(spread):
    spread(ThisMachine(2, 1, [], UNTIMED))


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
    submit = SlurmExecutor.map_array

    def map_array(executor, task, *arguments):
        queued = submit(executor, task, *arguments)
        for each in queued:
            DelayedSubmission.load(each.paths.submitted_pickle).result()
        return queued

    monkeypatch.setattr(SlurmExecutor, "map_array", map_array)
    return tmp_path / "sent"


@pytest.mark.filterwarnings("ignore:os.fork")  # a real task has not imported JAX
def test_slurm_gets_an_array_with_the_users_options(spread, cluster):
    spread(Slurm({"time": "2:00:00", "gpus-per-task": "1", "exclusive": True}, 3))
    first = cluster.read_text().split("#!/bin/bash")[1].splitlines()
    wanted = "array=0-3%3", "time=2:00:00", "gpus-per-task=1", "exclusive"
    assert {f"#SBATCH --{each}" for each in wanted} <= set(first)
    assert sum(line.startswith("#SBATCH --time") for line in first) == 1


def test_a_job_that_is_still_queued_is_not_sent_twice(cluster, tmp_path):
    def watch(jobs_left):
        seen.append(jobs_left)
        (tmp_path / "queue").write_text("")

    seen = []
    (tmp_path / "a-0.job").write_text("77_3\n")
    (tmp_path / "queue").write_text("77_3\n")
    Slurm({}, None)([Job(["true"], tmp_path / "a-0.log")], watch)
    assert (seen, cluster.exists()) == ([1, 0], False)


def test_jobs_take_a_card_each_or_share_its_memory(tmp_path):
    def seen(count):
        command = "sh", "-c", "echo $CUDA_VISIBLE_DEVICES $XLA_CLIENT_MEM_FRACTION"
        each = [Job(command, tmp_path / f"{n}.log") for n in range(count)]
        ThisMachine(count, 1, ["2", "5"], UNTIMED)(each, print)
        return [job.log.read_text().splitlines()[-1] for job in each]

    assert seen(2) == ["2", "5"]
    with pytest.warns(UserWarning, match="3 jobs need 3 cards"):
        assert seen(3) == ["2 0.400", "5", "2 0.400"]
    with pytest.raises(jaxlocm.JaxlocmError, match="fewer games from a minute"):
        ThisMachine(3, 1, ["2", "5"], [jaxlocm.load_config(minutes=1)])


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
def test_a_spread_study_survives_a_kill_and_equals_one_made_in_turn(cli, tmp_path, counted):
    command = ["ablate", COUNTING, *IMPORT, "--variant", "a:", "--seeds", 1, "--json", "--out"]
    in_turn = json.loads(cli(*command, tmp_path / "turn")[1])

    arguments = [*JAXLOCM, *command, tmp_path / "jobs", "--jobs", 2]
    process = subprocess.Popen(list(map(str, arguments)), stdout=subprocess.PIPE)
    while process.poll() is None and not (tmp_path / "jobs/runs/a-1/metrics.jsonl").exists():
        time.sleep(0.01)
    (victim,) = (p for p in psutil.Process(process.pid).children() if "--job=a-1" in p.cmdline())
    victim.send_signal(signal.SIGKILL)
    spread = json.loads(process.communicate()[0])
    assert (tmp_path / "jobs/logs/a-1.log").read_text().count("Training on") == 2
    for key in ("win_rates", "metrics", "statistics", "games"):
        assert spread["variants"]["a"][key] == in_turn["variants"]["a"][key]
