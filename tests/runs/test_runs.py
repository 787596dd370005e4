"""Run folders: saving, stopping, resuming, and failing without loss."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from helpers import JAXLOCM, ROOT, SAVED_RUN, TINY, json_lines

import jaxlocm
from jaxlocm.loading import champion_of
from jaxlocm.runs import run as run_module
from jaxlocm.runs.evaluation import Evaluation
from jaxlocm.runs.folder import RunFolder, Stopped
from jaxlocm.storage import orbax as storage
from jaxlocm.storage.checkpoints import read_arrays
from jaxlocm.storage.locations import newest_in
from jaxlocm.storage.manifest import read_manifest

pytestmark = pytest.mark.optimised


def manifest(run, which="latest"):
    return read_manifest(newest_in(run / "checkpoints" / which))


def saved_bits(run, which="latest"):
    arrays = read_arrays(newest_in(run / "checkpoints" / which))
    return {name: array.tobytes() for name, array in arrays.items()}


def fingerprint(run):
    timeless = [
        row | {"seconds": 0, "steps_per_second": 0} for row in json_lines(run / "metrics.jsonl")
    ]
    return saved_bits(run), saved_bits(run, "best"), timeless


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def train(out, **options):
    """With the stored program that the commands use, which no other process need trace again."""
    jaxlocm.run_training(jaxlocm.load_config(TINY), out, stores_program=True, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run = tmp_path_factory.mktemp("runs") / "a finished run"
    train(run)
    return run


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def stopped_run(out, number, after_chunks):
    rows = []

    def on_metrics(row):
        rows.append(row)
        if len(rows) == after_chunks:
            os.kill(os.getpid(), number)

    with pytest.raises(Stopped):
        train(out, on_metrics=on_metrics)
    return rows


def test_a_run_folder_holds_everything(finished):
    summary, rows = (
        json.loads((finished / "run.json").read_text()),
        json_lines(finished / "metrics.jsonl"),
    )
    assert jaxlocm.load_config(finished / "config.toml") == jaxlocm.load_config(TINY)
    assert (summary["seed"], summary["versions"]["jaxlocm"], summary["result"]["games"]) == (
        0,
        jaxlocm.__version__,
        128,
    )
    assert rows[-1]["games"] == manifest(finished).progress.games >= 600 > rows[-2]["games"]
    assert manifest(finished, "best").progress.win_rate == max(
        row.get("win_rate", 0) for row in rows
    )
    assert (finished / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert [
        len(list((finished / "checkpoints" / which).iterdir())) for which in ("latest", "best")
    ] == [1, 1]


@pytest.mark.parametrize(("number", "after_chunks"), [(signal.SIGINT, 1), (signal.SIGTERM, 5)])
def test_a_stopped_run_resumes_bit_for_bit(finished, cli, tmp_path, number, after_chunks):
    rows = stopped_run(tmp_path, number, after_chunks)
    assert manifest(tmp_path).progress.updates == rows[-1]["updates"]
    code, output, errors = cli("train", "--resume", "--out", tmp_path)
    assert (code, fingerprint(tmp_path)) == (0, fingerprint(finished))
    assert "Win rate against random" in output
    assert "steps/s" in errors


def test_a_signal_during_the_final_test_stops_the_run(run, cli, monkeypatch):
    real = Evaluation.play

    def play(self, player, stream):
        if stream == run_module.TEST:
            os.kill(os.getpid(), signal.SIGTERM)
        return real(self, player, stream)

    monkeypatch.setattr(Evaluation, "play", play)
    assert cli("train", "--resume", "--out", run, "--games", 700)[:2] == (143, "")
    monkeypatch.undo()
    assert cli("train", "--resume", "--out", run)[0] == 0
    summary = RunFolder(run).summary()
    assert summary["tested"]["after_updates"] == manifest(run).progress.updates
    assert summary["earlier"][0]["tested"]["after_updates"] < manifest(run).progress.updates


def test_only_training_is_timed_and_every_checkpoint_can_be_kept(run, cli, monkeypatch):
    real, late, before = Evaluation.play, [], json_lines(run / "metrics.jsonl")
    monkeypatch.setattr(jaxlocm.Trainer, "now", lambda _: time.monotonic() + sum(late))
    monkeypatch.setattr(Evaluation, "play", lambda *given: late.append(1e6) or real(*given))
    assert cli("train", "--resume", "--out", run, "--games", 1200, "--keep-checkpoints")[0] == 0
    validated = [r for r in json_lines(run / "metrics.jsonl")[len(before) :] if "win_rate" in r]
    assert len(validated) > 1
    assert validated[-1]["seconds"] < 1e6
    kept = [run / "checkpoints/all" / str(row["updates"]) for row in validated]
    assert set((run / "checkpoints/all").iterdir()) == set(kept)
    first, last, latest = map(jaxlocm.load_agent, (kept[0], kept[-1], run / "checkpoints/latest"))
    assert jax.tree.all(jax.tree.map(np.array_equal, last.params, latest.params))
    assert not jax.tree.all(jax.tree.map(np.array_equal, first.params, latest.params))


@pytest.mark.parametrize(
    ("lost", "is_refused"),
    [
        ("checkpoints/latest", True),
        ("checkpoints/latest run.json", True),
        ("checkpoints run.json", True),
        ("checkpoints/best", False),
        ("metrics.jsonl", False),
    ],
)
def test_a_half_copied_run_says_so_and_keeps_the_rest(run, cli, lost, is_refused):
    result = RunFolder(run).summary()["result"]
    for path in map(run.joinpath, lost.split()):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    before = contents(run)
    code, _, errors = cli("train", "--resume", "--out", run)
    assert (code, "missing" in errors or "half copied" in errors) == (2 * is_refused, True)
    if is_refused:
        assert contents(run) == before
    else:
        assert RunFolder(run).summary()["result"] == result


def wait_for(path, process):
    deadline = time.monotonic() + 300
    while not any(path.parent.glob(path.name)):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("moment", ["config.toml", "checkpoints/latest/*tmp*"])
@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit(finished, cli, tmp_path, moment):
    with subprocess.Popen([*JAXLOCM, "train", TINY, "--out", tmp_path]) as process:
        if moment != "config.toml":
            wait_for(tmp_path / "checkpoints/latest/13", process)
        wait_for(tmp_path / moment, process)
        process.kill()
    assert cli("train", TINY, "--resume", "--out", tmp_path)[0] == 0
    assert fingerprint(tmp_path) == fingerprint(finished)


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(cli, tmp_path):
    command, run = ["train", TINY, "--games", "4000", "--out"], tmp_path / "killed"
    chance = np.random.default_rng(0)
    for kill in range(4):
        with subprocess.Popen([*JAXLOCM, *command, run, *["--resume"] * (kill > 0)]) as process:
            # Most of a short life is start-up, so three kills in four wait for new work.
            wait_for(run / "config.toml", process)
            started = newest_in(run / "checkpoints/latest")
            while kill % 4 and newest_in(run / "checkpoints/latest") == started:
                assert process.poll() is None
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.5 if kill % 4 else 3))
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert cli(*command, run, "--resume")[0] == 0
    assert cli(*command, tmp_path / "unbroken")[0] == 0
    assert fingerprint(run) == fingerprint(tmp_path / "unbroken")


def test_tensorboard_gets_each_line_of_metrics(run, cli):
    from tensorboardX.proto.event_pb2 import Event

    before = len(json_lines(run / "metrics.jsonl"))
    assert cli("train", "--resume", "--out", run, "--games", 700, "--tensorboard")[0] == 0
    (file,) = (run / "tensorboard").iterdir()
    data, logged = file.read_bytes(), []
    while data:  # each record has a length, a checksum, an event and a checksum
        size = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        logged += [(event.step, v.simple_value) for v in event.summary.value if v.tag == "games"]
    rows = json_lines(run / "metrics.jsonl")[before:]
    assert logged == [(row["updates"], row["games"]) for row in rows] != []


@pytest.mark.slow
def test_the_champion_is_reported_and_picks_the_best_checkpoint(cli, tmp_path, monkeypatch):
    real, stand_ins = Evaluation.play, iter([0.2, 0.9, 0.1])

    def play(self, player, stream):
        """As if the second validation against the champion had gone best."""
        match = real(self, player, stream)
        if self.opponent is champion_of(self.config) and stream == run_module.VALIDATION:
            match.a_won[:] = np.arange(len(match.a_won)) < len(match.a_won) * next(stand_ins, 0)
        return match

    monkeypatch.setattr(Evaluation, "play", play)
    code, output, _ = cli("train", TINY, "--champion", "true", "--out", tmp_path)
    validated = [row for row in json_lines(tmp_path / "metrics.jsonl") if "win_rate" in row]
    assert (code, len(validated) > 2) == (0, True)
    assert manifest(tmp_path, "best").progress.updates == validated[1]["updates"]
    summary = json.loads((tmp_path / "run.json").read_text())
    assert summary["champion_result"]["win_rate"] < summary["result"]["win_rate"]
    assert f"against champion-1.5: {summary['champion_result']['win_rate']:.1%} of 128" in output


def test_runs_are_plotted_together(finished, cli, refused, tmp_path):
    out = "--out", tmp_path / "two runs.svg"
    assert cli("plot", finished, SAVED_RUN, "--metric", "entropy", *out)[0] == 0
    assert all(word in out[1].read_text() for word in ("entropy", finished.name, SAVED_RUN.name))
    assert "did you mean 'entropy'" in refused("plot", finished, "--metric", "entrpy", *out)
    assert "there is no run in" in refused("plot", tmp_path, *out)


def test_a_full_disk_leaves_the_last_checkpoint_whole(run, refused, monkeypatch):
    def full(*paths):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(run / "checkpoints")
    monkeypatch.setattr(storage, "_flush", full)
    assert "No space left on device" in refused("train", "--resume", "--out", run, "--games", 900)
    assert contents(run / "checkpoints") == before


def test_a_nan_stops_the_run_and_keeps_the_last_good_checkpoint(run, refused, monkeypatch):
    real = jaxlocm.Trainer.train_chunk

    def with_a_wild_step(trainer, *arguments, **options):
        trainer.hyper = trainer.hyper._replace(learning_rate=trainer.hyper.learning_rate * 1e30)
        return real(trainer, *arguments, **options)

    before = contents(run / "checkpoints")
    monkeypatch.setattr(jaxlocm.Trainer, "train_chunk", with_a_wild_step)
    message = refused("train", "--resume", "--out", run, "--games", 900)
    assert "NaN" in message
    assert str(newest_in(run / "checkpoints/latest")) in message
    assert contents(run / "checkpoints") == before


def test_weights_that_are_not_finite_are_never_saved(run, refused, monkeypatch):
    real = jaxlocm.Trainer.train_chunk

    def ruined_at_the_end(*arguments, **options):
        state, metrics = real(*arguments, **options)
        return state._replace(params=jax.tree.map(lambda w: w / 0, state.params)), metrics

    before = contents(run / "checkpoints")
    monkeypatch.setattr(jaxlocm.Trainer, "train_chunk", ruined_at_the_end)
    games = manifest(run).progress.games + 1
    assert "NaN" in refused("train", "--resume", "--out", run, "--games", games)
    assert contents(run / "checkpoints") == before


def test_an_existing_run_is_never_changed_by_mistake(run, refused):
    before = contents(run)
    assert "is not empty" in refused("train", TINY, "--out", run)
    assert "cannot resume with seed = 5" in refused("train", "--resume", "--out", run, "--seed", 5)
    with RunFolder(run).opened(jaxlocm.Config(), resume=True):
        assert "another process" in refused("train", "--resume", "--out", run)
    assert "as a run folder" in refused("train", TINY, "--out", run / "run.json")
    assert contents(run) == before


def test_runs_are_numbered_and_minutes_end_them(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs" / "tiny-1").mkdir(parents=True)
    assert cli("train", TINY, "--minutes", 0.005, "--seed", 1)[0] == 0
    assert manifest(tmp_path / "runs" / "tiny-2").progress.seconds >= 0.3


def flip_a_byte(checkpoint):
    for path in (checkpoint / "arrays").rglob("d/*"):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (flip_a_byte, "is damaged"),
        (lambda checkpoint: shutil.rmtree(checkpoint / "arrays"), "is damaged"),
        (lambda checkpoint: (checkpoint / "checkpoint.json").write_text("{"), "is damaged"),
        (lambda checkpoint: (checkpoint / "checkpoint.json").unlink(), "is damaged"),
        (
            lambda checkpoint: (checkpoint / "checkpoint.json").write_text('{"format": 5}'),
            "newer jaxlocm",
        ),
        (shutil.rmtree, "checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_named(run, refused, damage, words):
    damage(checkpoint := newest_in(run / "checkpoints/latest"))
    for command in (("train", "--resume", "--out", run), ("evaluate", checkpoint, "random")):
        message = refused(*command)
        assert words in message
        assert str(checkpoint.parent) in message


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_training_script_ends_when_its_minutes_do(tmp_path):
    (timed := tmp_path / "timed.toml").write_text(f"format = 2\nbase = '{TINY}'\nminutes = 0.01")
    command = sys.executable, ROOT / "examples/train.py", timed, tmp_path / "agent"
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600)
    assert "Win rate against random" in done.stdout
    assert jaxlocm.load_agent(tmp_path / "agent").config.minutes == 0.01


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_cluster_survives_a_kill_and_its_checkpoint_resumes_on_one_device(cli, tmp_path):
    run, alone = tmp_path / "cluster", tmp_path / "alone"
    one_device = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    # A cluster has no cache, so each of its four processes compiles. These programs are the least.
    small = "--encoder", "mlp", "--validation-games", "8", "--test-games", "8"

    def start_cluster(*arguments):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [*JAXLOCM, "train", TINY, *small, "--out", run, *arguments]
        command += ["--coordinator", coordinator, "--num-processes", "2"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return [
            subprocess.Popen([*command, "--process-id", rank], env=one_device, **pipes)
            for rank in "01"
        ]

    leader, other = processes = start_cluster()
    try:
        wait_for(run / "checkpoints/latest/13", leader)
        other.kill()
        errors = leader.communicate(timeout=200)[1]
        assert leader.returncode == 2
        assert "lost another process" in errors
        assert "Traceback" not in errors

        processes += start_cluster("--resume")
        outputs = [process.communicate(timeout=300)[0] for process in processes[2:]]
        assert [process.returncode for process in processes[2:]] == [0, 0]
        assert ["Win rate" in output for output in outputs] == [True, False]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    # Two processes with a device each do the very same work as one process with two.
    assert cli("train", TINY, *small, "--out", alone)[0] == 0
    assert saved_bits(run) == saved_bits(alone)

    subprocess.run(
        [*JAXLOCM, "train", "--resume", "--out", run, "--games", "800"],
        env=one_device,
        check=True,
    )
    assert manifest(run).progress.games >= 800
    assert json.loads((run / "run.json").read_text())["devices"] == ["cpu"]
