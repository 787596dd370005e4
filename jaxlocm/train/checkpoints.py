"""Saving and restoring a training state with Orbax. Nothing in a checkpoint is ever run as code."""

import hashlib
import logging
import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlocm.arrays.ops import Tree
from jaxlocm.nets.network import Params
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.train.config import Config
from jaxlocm.train.locations import MANIFEST, damaged
from jaxlocm.train.manifest import Manifest, Progress, read_manifest

Arrays = dict[str, np.ndarray]


def save(shelf: Path, config: Config, progress: Progress, state: Any) -> None:
    """Adds a checkpoint to the shelf, and only then removes the ones before it."""
    checkpoint, draft = shelf / str(progress.updates), shelf / "unfinished"
    arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(state).items()}
    if checkpoint.exists():  # a resumed run has come back to where an earlier one saved
        return
    try:
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        _checkpointer().save(draft.resolve() / "arrays", arrays)
        manifest = Manifest(config=config, progress=progress, files=_checksums(draft))
        (draft / MANIFEST).write_text(manifest.model_dump_json(indent=2))
        _flush(draft)
        draft.rename(checkpoint)
        _flush(shelf)
    except Exception as error:  # Orbax and TensorStore report a full disk in many ways
        shutil.rmtree(draft, ignore_errors=True)
        reason = getattr(error, "strerror", None) or _first_line(error)
        raise JaxlocmError(
            f"cannot save {checkpoint} ({reason}); earlier checkpoints are whole"
        ) from None
    for older in shelf.iterdir():
        if older.name.isdecimal() and older != checkpoint:
            # Renamed first, so that a kill leaves no half-deleted folder with a checkpoint's name.
            shutil.rmtree(older.rename(draft), ignore_errors=True)


def restore(checkpoint: Path, like: Tree) -> Tree:
    """The saved state on the host, in the structure of `like`."""
    arrays = read_arrays(checkpoint)
    expected = _named_leaves(like)
    for name, leaf in expected.items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (
            leaf.shape,
            leaf.dtype,
        ):
            raise damaged(checkpoint, f"{name} does not fit the config")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in expected])


def restore_params(checkpoint: Path, like: Params) -> Params:
    return restore(checkpoint, {"params": like})["params"]


def read_arrays(checkpoint: Path) -> Arrays:
    # Orbax does not notice all damage, and what it does notice it reports with tracebacks.
    found = _checksums(checkpoint)
    for name, checksum in read_manifest(checkpoint).files.items():
        if found.get(name) != checksum:
            raise damaged(checkpoint, f"{name} {'has changed' if name in found else 'is missing'}")
    try:
        return _checkpointer().restore(checkpoint.resolve() / "arrays")
    except Exception as error:  # as above
        raise damaged(checkpoint, _first_line(error)) from None


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # takes a second, which the first update need not wait for

    logging.getLogger("absl").setLevel(logging.CRITICAL)
    # The state is gathered before it is saved, so in a cluster this process acts alone.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _checksums(checkpoint: Path) -> dict[str, str]:
    """Of the files that hold the arrays. Orbax's note of where it wrote them is not one."""
    files = (
        path for path in checkpoint.glob("arrays/**/*") if path.is_file() and path.suffix != ".txt"
    )
    return {
        path.relative_to(checkpoint).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in sorted(files)
    }


def _flush(folder: Path) -> None:
    for path in (*folder.rglob("*"), folder):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0].split(" [")[0][:300]
