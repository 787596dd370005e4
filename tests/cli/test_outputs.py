"""The one check that a command makes of its output files."""

import os
from argparse import Namespace
from pathlib import Path

import pytest

from jaxlocm import JaxlocmError
from jaxlocm.cli.options import check_outputs, release_outputs, unused_path
from jaxlocm.system.files import claimed


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("run").mkdir()
    for name in "my deck.csv", "run/config.toml", "run/curves.png":
        Path(name).write_text("mine")
    Path("link").symlink_to("my deck.csv")
    Path("twin").hardlink_to("my deck.csv")
    Path("empty").touch()
    yield
    release_outputs()


def check(out, overwrite=False, reads=(), **others):
    check_outputs(Namespace(out=out, overwrite=overwrite, **others), "out", reads=reads)


@pytest.mark.parametrize(
    ("out", "others"),
    [
        ("my deck.csv", {"decks": "my deck.csv"}),
        ("run/../my deck.csv", {"decks": "~/my deck.csv"}),
        ("link", {"imports": [Path("my deck.csv")]}),
        ("twin", {"decks": "link"}),
        ("my deck.csv", {"a": "cmd:python 'my deck.csv' --fast"}),
        ("my deck.csv", {"reads": [None, "link"]}),
        ("run/config.toml", {"players": ["greedy", "run+search:4"]}),
        ("run/config.toml", {"a": "run@0.5"}),
    ],
)
def test_an_input_is_never_written_over(out, others):
    with pytest.raises(JaxlocmError, match="will not write over the input"):
        check(out, overwrite=True, **others)


def test_an_earlier_output_is_replaced_only_on_request():
    for out in "my deck.csv", "run/curves.png":
        with pytest.raises(JaxlocmError, match="--overwrite"):
            check(out, a="run")
        check(out, overwrite=True, a="run")
    for out in None, "new", "run/new", "empty", os.devnull:
        check(out, a="run", seed=0, name="x" * 9999)


def test_an_output_that_cannot_be_written_is_named():
    for out, words in ("run", "it is a folder"), ("missing/games", "no folder missing"):
        with pytest.raises(JaxlocmError, match=words):
            check(out, overwrite=True)
    with pytest.raises(JaxlocmError, match="different files"):
        check_outputs(Namespace(out="a", record="./a", overwrite=True), "out", "record")


def test_two_commands_that_run_at_once_never_take_one_name():
    with claimed(Path("data.npz")):  # as the other command does
        assert unused_path("data.npz") == Path("data-2.npz")
        check("data-2.npz")
        with pytest.raises(JaxlocmError, match="another command is making"):
            check("run/../data.npz", overwrite=True)
    check("data.npz")
