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

import chex
import jax
import numpy as np
import pytest
from counting import COUNTING, IMPORT, without_matches
from helpers import JAXLOCM, ROOT, SAVED_RUN, TINY, json_lines

import jaxlocm
from jaxlocm.runs import run as run_module
from jaxlocm.runs.folder import RunFolder, Stopped
from jaxlocm.runs.run import TEST, Evaluation, run_seeds
from jaxlocm.storage.checkpoints import open_checkpoint, read_arrays
from jaxlocm.storage.locations import find_checkpoint, newest_in

SAVING_OFTEN = "--updates-per-chunk", "4", "--chunks-per-checkpoint", "3"


def last(run):
    return open_checkpoint(find_checkpoint(run))


def saved_bits(run):
    return {name: array.tobytes() for name, array in read_arrays(last(run)).items()}


def fingerprint(run):
    rows = json_lines(run / "metrics.jsonl")
    timeless = [row | {"seconds": 0, "steps_per_second": 0} for row in rows]
    return saved_bits(run), timeless, RunFolder(run).summary()["result"]


def validations(run):
    return [row for row in json_lines(run / "metrics.jsonl") if "win_rate" in row]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def train(out, source=COUNTING, on_metrics=None, **fields):
    return jaxlocm.run_training(jaxlocm.load_config(source, **fields), out, on_metrics=on_metrics)


def signalling(number, after_chunks):
    rows = []

    def on_metrics(row):
        rows.append(row)
        if len(rows) == after_chunks:
            os.kill(os.getpid(), number)

    return on_metrics


def with_a_clock(monkeypatch, each_chunk):
    """On which a chunk takes so many seconds, and a match far longer."""
    ticks, train_chunk, play = [], jaxlocm.Trainer.train_chunk, Evaluation.play

    def taking(seconds, function):
        return lambda *given, **more: ticks.append(seconds) or function(*given, **more)

    monkeypatch.setattr(jaxlocm.Trainer, "now", lambda _: sum(ticks))
    monkeypatch.setattr(jaxlocm.Trainer, "train_chunk", taking(each_chunk, train_chunk))
    monkeypatch.setattr(Evaluation, "play", taking(1e6, play))


@pytest.fixture(autouse=True)
def quickly(request, monkeypatch):
    if "real_matches" not in request.node.name:
        without_matches(monkeypatch)
    monkeypatch.setattr(run_module._Run, "draw_curve", lambda run: None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run = tmp_path_factory.mktemp("runs") / "a finished run"
    with pytest.MonkeyPatch.context() as monkeypatch:
        without_matches(monkeypatch)
        train(run)
    return run


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_a_run_folder_holds_everything(finished):
    summary, rows = RunFolder(finished).summary(), json_lines(finished / "metrics.jsonl")
    assert jaxlocm.load_config(finished / "config.toml") == jaxlocm.load_config(COUNTING)
    assert (summary["seed"], summary["result"]["games"]) == (0, 64)
    assert summary["versions"]["jaxlocm"] == jaxlocm.__version__
    assert rows[-1]["games"] == last(finished).progress.games >= 600 > rows[-2]["games"]
    assert (finished / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_runs_name_and_its_result_are_of_its_last_weights(finished):
    assert list(finished.glob("checkpoints/*/*")) == [finished / "checkpoints/latest/75"]
    summary, player = RunFolder(finished).summary(), jaxlocm.load_agent(finished).player()
    match = Evaluation.of(last(finished).config).play(player, TEST)
    assert summary["tested"]["checkpoint"] == "latest/75"
    assert summary["result"]["wins_as_first"] == match.result.wins_as_first


@pytest.mark.parametrize("games", [200, 6000])
def test_any_budget_gets_twenty_even_points_and_a_short_run_saves_once(tmp_path, games):
    has_saved = []
    train(tmp_path, games=games, on_metrics=lambda _: has_saved.append(any(tmp_path.glob("*/*"))))
    late = [row["games"] for row in validations(tmp_path)] - np.arange(1, 21) * games // 20
    assert set(late) <= set(range(8))  # the games of one update
    assert has_saved.index(True) == len(has_saved) - 1


def test_a_long_run_is_saved_by_the_clock_and_only_training_is_timed(tmp_path, monkeypatch):
    saves = set()
    with_a_clock(monkeypatch, each_chunk=4)
    train(tmp_path, on_metrics=lambda _: saves.add(newest_in(tmp_path / "checkpoints/latest")))
    assert last(tmp_path).progress.seconds == 4 * last(tmp_path).progress.chunks == 84
    assert len(saves - {None}) == 3  # after 32, 64 and 84 seconds


def test_the_agent_of_every_validation_can_be_kept(run, cli):
    before = len(validations(run))
    assert cli("train", "--resume", "--out", run, "--games", 700, "--keep-checkpoints")[0] == 0
    kept = [run / "checkpoints/all" / str(row["updates"]) for row in validations(run)[before:]]
    assert set((run / "checkpoints/all").iterdir()) == set(kept)
    first, final, latest = (jaxlocm.load_agent(each).params for each in (kept[0], kept[-1], run))
    chex.assert_trees_all_equal(final, latest)
    assert not jax.tree.all(jax.tree.map(np.array_equal, first, latest))
    assert RunFolder(run).summary()["budget_changed_at"] == [600]


def test_the_champion_is_reported_too(cli, tmp_path):
    code, output, _ = cli("train", COUNTING, "--champion", "--out", tmp_path)
    result = RunFolder(tmp_path).summary()["champion_result"]
    assert code == 0
    assert f"against champion-1.5: {result['win_rate']:.1%} of 64" in output
    assert all("champion_win_rate" in row for row in validations(tmp_path))


@pytest.mark.parametrize(("number", "after_chunks"), [(signal.SIGINT, 1), (signal.SIGTERM, 5)])
def test_a_signal_saves_the_run(finished, cli, tmp_path, number, after_chunks):
    with pytest.raises(Stopped, match=number.name):
        train(tmp_path, on_metrics=signalling(number, after_chunks))
    assert last(tmp_path).progress.chunks == after_chunks + 1
    code, output, errors = cli("train", "--resume", "--out", tmp_path)
    assert (code, fingerprint(tmp_path)) == (0, fingerprint(finished))
    assert "Win rate against random" in output
    assert "steps/s" in errors


@pytest.mark.slow
def test_with_ppo_and_real_matches_a_stopped_run_resumes_bit_for_bit(cli, tmp_path):
    train(tmp_path / "unbroken", TINY)
    with pytest.raises(Stopped):
        train(tmp_path / "stopped", TINY, on_metrics=signalling(signal.SIGTERM, 5))
    assert cli("train", TINY, "--resume", "--out", tmp_path / "stopped")[0] == 0
    assert fingerprint(tmp_path / "stopped") == fingerprint(tmp_path / "unbroken")


def test_seeds_that_are_out_of_step_go_on_together(finished, tmp_path):
    configs = {tmp_path / str(seed): jaxlocm.load_config(COUNTING, seed=seed) for seed in (0, 1)}
    with pytest.raises(Stopped):
        train(tmp_path / "0", on_metrics=signalling(signal.SIGINT, 5))
    run_seeds(configs, resume=True)
    assert saved_bits(tmp_path / "0") == saved_bits(finished) != saved_bits(tmp_path / "1")
    for out in configs:
        assert [row["games"] for row in validations(out)] == [
            row["games"] for row in validations(finished)
        ]


def test_a_signal_during_the_final_test_stops_the_run(run, cli, monkeypatch):
    real = Evaluation.play

    def play(self, player, stream):
        if stream == TEST:
            os.kill(os.getpid(), signal.SIGTERM)
        return real(self, player, stream)

    monkeypatch.setattr(Evaluation, "play", play)
    assert cli("train", "--resume", "--out", run, "--games", 700)[:2] == (143, "")
    monkeypatch.setattr(Evaluation, "play", real)
    assert cli("train", "--resume", "--out", run)[0] == 0
    summary = RunFolder(run).summary()
    assert summary["tested"]["after_updates"] == last(run).progress.updates
    assert summary["earlier"][0]["tested"]["after_updates"] < last(run).progress.updates


@pytest.mark.parametrize(
    ("lost", "is_refused"),
    [("checkpoints", True), ("checkpoints run.json", True), ("metrics.jsonl", False)],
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


def test_a_damaged_checkpoint_is_named(run, refused):
    shutil.rmtree((checkpoint := find_checkpoint(run)) / "arrays")
    for command in ("train", "--resume", "--out", run), ("evaluate", run, "random"):
        assert f"{checkpoint} is damaged" in refused(*command)


def wait_for(folder, pattern, process):
    deadline = time.monotonic() + 300
    while not any(folder.glob(pattern)):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.slow
def test_kills_change_nothing(cli, tmp_path):
    """Before the first save, in the middle of one, and just after one."""
    command, run = ["train", COUNTING, *SAVING_OFTEN, "--out"], tmp_path / "killed"
    for moment in "config.toml", "checkpoints/latest/21.*", "checkpoints/latest/45":
        again = ["--resume"] if run.exists() else []
        with subprocess.Popen([*JAXLOCM, *IMPORT, *command, run, *again]) as process:
            wait_for(run, moment, process)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert cli(*command, run, "--resume")[0] == 0
    assert cli(*command, tmp_path / "unbroken")[0] == 0
    assert fingerprint(run) == fingerprint(tmp_path / "unbroken")
    assert len(list(run.glob("checkpoints/latest/*"))) == 1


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


def test_runs_are_plotted_together(finished, cli, refused, tmp_path):
    out = "--out", tmp_path / "two runs.svg"
    assert "did you mean 'entropy'" in refused("plot", finished, "--metric", "entrpy", *out)
    assert "there is no run in" in refused("plot", tmp_path / "none", *out)
    assert cli("plot", finished, SAVED_RUN, "--metric", "entropy", *out)[0] == 0
    assert all(word in out[1].read_text() for word in ("entropy", finished.name, SAVED_RUN.name))


def test_a_full_disk_leaves_the_last_checkpoint_whole(run, refused, monkeypatch):
    def full(folder):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    real, before = run_module.checkpoints._write, contents(run / "checkpoints")
    monkeypatch.setattr(run_module.checkpoints, "_write", lambda *given: full(real(*given)))
    assert "No space left on device" in refused("train", "--resume", "--out", run, "--games", 700)
    assert contents(run / "checkpoints") == before


@pytest.mark.parametrize("ruined", ["params", "metrics"])
def test_a_nan_stops_the_run_and_keeps_the_last_good_checkpoint(run, refused, monkeypatch, ruined):
    real = jaxlocm.Trainer.train_chunk

    def with_a_nan(*arguments, **options):
        state, metrics = real(*arguments, **options)
        if ruined == "metrics":
            return state, metrics | {"entropy": np.nan}
        return state._replace(params=jax.tree.map(lambda w: w / 0, state.params)), metrics

    before = contents(run / "checkpoints")
    monkeypatch.setattr(jaxlocm.Trainer, "train_chunk", with_a_nan)
    message = refused("train", "--resume", "--out", run, "--games", 601)
    assert f"NaN by update 76; {find_checkpoint(run)} is the last good" in message
    assert contents(run / "checkpoints") == before


def test_an_existing_run_is_never_changed_by_mistake(run, refused):
    before, resume = contents(run), ("train", "--resume", "--out", run)
    assert "is not empty" in refused("train", COUNTING, "--out", run)
    assert "cannot resume with seed = 5" in refused(*resume, "--seed", 5)
    assert "cannot resume with refresh_games" in refused(*resume, "league")
    assert "has played 600 already" in refused(*resume, "--games", 100)
    with RunFolder(run).opened(jaxlocm.Config(), resume=True):
        assert "another process" in refused(*resume)
    assert "as a run folder" in refused("train", COUNTING, "--out", run / "run.json")
    assert contents(run) == before

    text = (run / "config.toml").read_text()
    (run / "config.toml").write_text(text.replace("seed = 0", "seed = 5"))
    assert "cannot resume with seed = 5" in refused(*resume)


@pytest.mark.parametrize("kind", ["results", "own config", "agent"])
def test_resuming_never_writes_among_other_files(refused, tmp_path, kind):
    if kind == "agent":
        shutil.copytree(ROOT / "agents/champion-1.5", tmp_path, dirs_exist_ok=True)
    else:
        (tmp_path / "run.json").write_text(json.dumps({"format": 1}))
        (tmp_path / "metrics.jsonl").write_text("my own\n")
    if kind == "own config":
        shutil.copy(COUNTING, tmp_path / "config.toml")
    before = contents(tmp_path), sorted(tmp_path.iterdir())
    assert "there is no run in" in refused("train", "--resume", "--out", tmp_path)
    with pytest.raises(jaxlocm.JaxlocmError, match="there is no run in"):
        jaxlocm.run_training(jaxlocm.load_config(COUNTING), tmp_path, resume=True)
    assert (contents(tmp_path), sorted(tmp_path.iterdir())) == before


def test_runs_are_numbered_and_minutes_end_them(cli, tmp_path, monkeypatch):
    with_a_clock(monkeypatch, each_chunk=1)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs/counting-1").mkdir(parents=True)
    assert cli("train", COUNTING, "--minutes", 1)[0] == 0
    assert last(tmp_path / "runs/counting-2").progress.seconds == 60
    assert len(validations(tmp_path / "runs/counting-2")) == 20


@pytest.mark.slow
def test_the_training_script_ends_when_its_minutes_do(tmp_path):
    (timed := tmp_path / "timed.toml").write_text(f"base = '{TINY}'\nminutes = 0.01")
    command = sys.executable, ROOT / "examples/train.py", timed, tmp_path / "agent"
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=600)
    assert "Win rate against random" in done.stdout
    assert jaxlocm.load_agent(tmp_path / "agent").config.minutes == 0.01


@pytest.fixture
def cluster():
    """Starts two processes with a device each. A cluster has no cache, so both compile."""
    processes = []

    def start(*arguments):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [*JAXLOCM, *IMPORT, "train", *arguments]
        command += ["--coordinator", coordinator, "--num-processes", "2", "--process-id"]
        how = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        how["env"] = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
        processes.extend(subprocess.Popen([*command, rank], **how) for rank in "01")
        return processes[-2:]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_a_cluster_that_loses_a_process_says_so_and_resumes_on_one_device(cluster, tmp_path):
    leader, other = cluster(COUNTING, *SAVING_OFTEN, "--games", "10000000", "--out", tmp_path)
    wait_for(tmp_path, "checkpoints/latest/21", leader)
    other.kill()
    errors = leader.communicate(timeout=200)[1]
    assert (leader.returncode, "lost another process" in errors) == (2, True)
    assert "Traceback" not in errors

    games = last(tmp_path).progress.games + 80
    run_seeds({tmp_path: jaxlocm.Config(games=games)}, resume=True, devices=jax.devices()[:1])
    assert last(tmp_path).progress.games == games
    assert RunFolder(tmp_path).summary()["devices"] == ["cpu"]


@pytest.mark.slow
def test_two_processes_resume_a_run_and_do_the_very_work_of_one_with_two_devices(cluster, tmp_path):
    train(tmp_path / "alone", TINY, encoder="mlp")
    with pytest.raises(Stopped):
        train(tmp_path / "both", TINY, encoder="mlp", on_metrics=signalling(signal.SIGTERM, 2))
    processes = cluster("--resume", "--out", tmp_path / "both")
    outputs = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert ["Win rate" in output for output in outputs] == [True, False]
    assert saved_bits(tmp_path / "both") == saved_bits(tmp_path / "alone")
