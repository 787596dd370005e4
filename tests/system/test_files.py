"""Paths, locks and saving, also where the file system is not a Linux disk."""

import errno
import gzip
import os
import shutil
import signal
import stat
import subprocess
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from counting import COUNTING, without_matches
from helpers import SAVED_RUN

import jaxlocm
from jaxlocm.cli import train
from jaxlocm.system import files
from jaxlocm.system.errors import InUse, JaxlocmError, as_text

URL = "mock://bucket/mine"
POSIX_MODULES = "fcntl", "resource", "pwd", "grp", "termios", "uvloop"
POSIX_NAMES = {
    os: ("sched_getaffinity", "killpg", "setsid", "getuid", "O_DIRECTORY", "O_NOFOLLOW"),
    signal: ("SIGUSR1", "SIGPIPE", "SIGKILL", "SIGHUP", "SIGALRM"),
}


@pytest.mark.parametrize(
    "command",
    [
        ("train", "--out", URL),
        ("train", f"{URL}.toml"),
        ("train", "--init", URL),
        ("train", "--decks", f"{URL}.csv"),
        ("ablate", "--out", URL),
        ("evaluate", URL, "greedy"),
        ("evaluate", "greedy", "greedy", "--record", URL),
        ("evaluate", "greedy", "greedy", "--cards", f"{URL}.csv"),
        ("plot", SAVED_RUN, "--out", f"{URL}.png"),
        ("plot", "--import", f"{URL}.py"),
        ("card-power", f"{URL}.csv"),
    ],
)
def test_a_command_refuses_a_url(refused, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert "is a URL" in refused(*command)
    assert not any(tmp_path.iterdir())


def test_a_url_is_known_as_a_path_too_and_nothing_else_is_taken_for_one():
    for url in URL, Path(URL), "zip::mock://bucket", "MOCK+2://bucket":
        with pytest.raises(jaxlocm.JaxlocmError, match="is a URL"):
            jaxlocm.load_agent(url)
    for name in "C:/runs", "C:\\runs", "cmd:/bin/bot", "cmd2022:/bot", "a+search:8", "/mock:/x":
        assert as_text(name) == name


def test_a_lock_excludes_others_until_it_ends(tmp_path):
    (tmp_path / files.LOCK_FILE).touch()  # as a killed process leaves it
    with files.locked(tmp_path, "a test"):
        for _ in range(2):
            with pytest.raises(InUse), files.locked(tmp_path, "a test"):
                pass
    with files.locked(tmp_path, "a test"):
        assert files.is_empty(tmp_path)


def test_nothing_goes_on_without_its_lock(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", fail)
    with pytest.raises(JaxlocmError, match="No locks available"), files.locked(tmp_path, "a test"):
        pytest.fail("it went on")


WESTERN = ["a", "é", "©", "x = 1\n", "name;cost\nÉclaireur à 2 €;1\n", "a" * 10**5 + "ñ\n", ""]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "text"
    for text in WESTERN if encoding == "cp1252" else [*WESTERN, "森の斥候,Лесной\n"]:
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert files.read_text(path) == text
    if encoding != "cp1252":
        path.write_bytes(gzip.compress("1 2\r\n3 森\r\n".encode(encoding)))
        assert list(files.read_lines(path)) == ["1 2\n", "3 森\n"]


@pytest.mark.parametrize("data", [b"PK\x03\x04\0\0", b"\x81\x8d", "ab".encode("utf-16")[:-1]])
def test_what_is_not_text_is_named(data):
    with pytest.raises(JaxlocmError, match="deck is not text"):
        files.decode(data, Path("deck"))


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    def fill_the_disk():
        with files.replacing(path) as file:
            file.write(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    files.write_text(path := tmp_path / "result", "old")
    with pytest.raises(JaxlocmError, match="No space left"):
        fill_the_disk()
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_runs_that_start_together_get_a_folder_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(train, "_last_number", lambda name: 0)  # all look before any has begun
    with ThreadPoolExecutor(4) as pool:
        folders = sorted(pool.map(train._new_folder, ["tiny"] * 4))
    assert folders == [Path(f"runs/tiny-{number}") for number in (1, 2, 3, 4)]


def test_a_save_that_does_not_reach_the_disk_is_an_error(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    agent = jaxlocm.load_agent(SAVED_RUN)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(JaxlocmError, match="Input/output error"):
        agent.save(tmp_path / "lost")
    with pytest.raises(JaxlocmError, match="Input/output error"):
        files.write_text(tmp_path / "text", "lost")


@pytest.fixture
def windows(monkeypatch):
    """Its rules for files, and its lack of POSIX's names."""
    import fcntl

    real = {name: getattr(os, name) for name in ("open", "fsync", "rename", "replace", "unlink")}

    def require_closed(*paths):
        if any("filelock" in frame.filename for frame in traceback.extract_stack()):
            return  # it has other code for Windows
        held = [Path(file.path) for file in psutil.Process().open_files()]
        if any(file.is_relative_to(Path(path).absolute()) for path in paths for file in held):
            raise PermissionError(errno.EACCES, "The file is being used by another process")

    def open_no_folder(path, *arguments, **options):
        if Path(path).is_dir():
            raise PermissionError(errno.EACCES, "Permission denied")
        return real["open"](path, *arguments, **options)

    def fsync(descriptor):
        is_read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        assert stat.S_ISREG(os.fstat(descriptor).st_mode)
        assert not is_read_only, "Windows would not flush it"

    def rename(source, target):
        if Path(target).exists():
            raise FileExistsError(errno.EEXIST, "The file already exists")
        replace(source, target)

    def replace(source, target):
        require_closed(source, target)
        real["replace"](source, target)

    def unlink(path, **options):
        require_closed(path)
        real["unlink"](path, **options)

    for name, function in zip(real, (open_no_folder, fsync, rename, replace, unlink), strict=True):
        monkeypatch.setattr(os, name, function)
    monkeypatch.setattr("shutil._use_fd_functions", False, raising=False)
    monkeypatch.setattr("shutil._rmtree_impl", shutil._rmtree_unsafe, raising=False)
    for module, names in POSIX_NAMES.items():
        for name in names:
            monkeypatch.delattr(module, name)
    return monkeypatch


def test_training_saving_and_evaluating_keep_to_windows_rules(tmp_path, cli, refused, windows):
    run = tmp_path / "run"
    without_matches(windows)
    code, _, errors = cli("train", COUNTING, "--out", run)
    assert code == 0, errors
    assert {path.name for path in run.glob(".*")} <= {files.LOCK_FILE}
    jaxlocm.load_agent(run).save(tmp_path / "agent")
    assert jaxlocm.load_agent(tmp_path / "agent").config == jaxlocm.load_agent(run).config
    assert cli("evaluate", "greedy", "random", "--games", 20, "--record", run / "games")[0] == 0
    assert "WSL2" in refused("evaluate", "cmd:true", "random", "--games", 2)
    windows.undo()


def test_every_module_loads_without_what_only_posix_has(tmp_path):
    program = f"""
import importlib, os, pathlib, pkgutil, signal, sys
import psutil  # which has a module of its own for each system
sys.modules.update(dict.fromkeys({POSIX_MODULES}))
for module, names in (os, {POSIX_NAMES[os]}), (signal, {POSIX_NAMES[signal]}):
    for name in names:
        delattr(module, name)
import jaxlocm
for found in pkgutil.walk_packages(jaxlocm.__path__, "jaxlocm."):
    if not found.name.endswith("__main__"):
        importlib.import_module(found.name)
with jaxlocm.system.files.locked(pathlib.Path(sys.argv[1]), "a test"):
    jaxlocm.configure_jax()
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
