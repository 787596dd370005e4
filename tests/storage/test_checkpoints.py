"""A checkpoint is whole or not there, and any damage is named."""

import errno
import os
import shutil

import jax
import numpy as np
import pytest

import jaxlocm
from jaxlocm.storage.checkpoints import OwnCode, Progress, keep_only, open_checkpoint, restore, save

CONFIG = jaxlocm.Config(seed=3)
STATE = {"params": {"kernel": np.arange(600, dtype=np.float32)}, "absent": None}


@pytest.fixture
def checkpoint(tmp_path):
    save(tmp_path / "7", CONFIG, Progress(updates=7), STATE)
    return tmp_path / "7"


def test_all_comes_back_and_no_file_tells_where_it_was_made(tmp_path):
    state, code = STATE | {"key": jax.random.key(5)}, OwnCode("Mine", None, "0123")
    save(tmp_path / "a", CONFIG, Progress(games=9), state, code)
    saved = open_checkpoint((tmp_path / "a").rename(tmp_path / "moved"))
    assert (saved.config, saved.progress.games, saved.code) == (CONFIG, 9, code)
    found = restore(saved, jax.eval_shape(lambda: state))
    assert found["key"] == state["key"]
    np.testing.assert_array_equal(found["params"]["kernel"], STATE["params"]["kernel"])
    files = [path for path in saved.path.rglob("*") if path.is_file()]
    assert not any(tmp_path.name.encode() in file.read_bytes() for file in files)


def test_a_save_replaces_nothing_and_a_failed_one_leaves_nothing(checkpoint, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(jaxlocm.JaxlocmError, match="already exists"):
        save(checkpoint, CONFIG, Progress(), STATE)
    with pytest.raises(jaxlocm.JaxlocmError, match="cannot save a config with clip"):
        save(checkpoint.with_name("8"), CONFIG.model_copy(update={"clip": None}), Progress(), STATE)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxlocm.JaxlocmError, match="No space left on device"):
        save(checkpoint.with_name("8"), CONFIG, Progress(), STATE)
    assert list(checkpoint.parent.iterdir()) == [checkpoint]


def test_only_our_own_older_checkpoints_are_removed(checkpoint):
    for name in "3", "5.1f2e.unfinished", "3.keep", "notes":
        shutil.copytree(checkpoint, checkpoint.with_name(name))
    keep_only(checkpoint)
    assert {path.name for path in checkpoint.parent.iterdir()} == {"7", "3.keep", "notes"}


def flip_a_byte(checkpoint):
    for path in (checkpoint / "arrays").rglob("d/*"):
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)


def with_manifest(text):
    return lambda checkpoint: (checkpoint / "checkpoint.json").write_text(text)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (flip_a_byte, "is damaged"),
        (lambda checkpoint: shutil.rmtree(checkpoint / "arrays"), "is damaged"),
        (lambda checkpoint: (checkpoint / "checkpoint.json").unlink(), "is damaged"),
        (with_manifest("{"), "is damaged"),
        (with_manifest('{"format": 2, "config": 7}'), "is damaged"),
        (with_manifest('{"format": 7}'), "newer jaxlocm"),
    ],
)
def test_damage_is_named(checkpoint, damage, words):
    damage(checkpoint)
    with pytest.raises(jaxlocm.JaxlocmError, match=words) as raised:
        restore(open_checkpoint(checkpoint), STATE)
    assert str(checkpoint) in str(raised.value)
