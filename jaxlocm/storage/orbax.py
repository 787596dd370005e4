"""A checkpoint's files. Orbax writes them in a temporary folder, and renames that at the end.

We add what it lacks: checksums, and a flush to the disk before the rename.
"""

import contextlib
import dataclasses
import hashlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxlocm.storage.locations import MANIFEST
from jaxlocm.storage.manifest import Manifest
from jaxlocm.system.files import flush

ARRAYS = "arrays"


def write(path: Path, arrays: dict[str, np.ndarray], manifest: Manifest) -> None:
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists():
        path.rmdir()
    with _quietly():
        checkpointer = ocp.Checkpointer(_Handler(), multiprocessing_options=_alone())
        try:
            checkpointer.save(path, args=_Save(arrays, manifest))
        except Exception:
            shutil.rmtree(checkpointer.get_temporary_path(path).get(), ignore_errors=True)
            raise
    for note in path.glob("*.txt"):  # Orbax notes the full path, which a shared agent should not
        note.write_text("")
    _flush(path.parent)


def read(path: Path) -> dict[str, np.ndarray]:
    with _quietly():
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=_alone())
        return handler.restore(path.resolve() / ARRAYS)


def checksums(path: Path) -> dict[str, str]:
    files = (file for file in path.glob(f"{ARRAYS}/**/*") if file.is_file())
    return {
        file.relative_to(path).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in sorted(files)
    }


class _Handler(ocp.CheckpointHandler):
    def save(self, directory: Any, args: "_Save") -> None:
        folder = Path(directory)
        (folder / ARRAYS).mkdir()
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=_alone())
        handler.save(directory / ARRAYS, args=ocp.args.PyTreeSave(args.arrays))
        handler.finalize(directory / ARRAYS)
        manifest = args.manifest.model_copy(update={"files": checksums(folder)})
        (folder / MANIFEST).write_bytes(manifest.model_dump_json(indent=2).encode())
        _flush(*folder.rglob("*"), folder)

    def restore(self, directory: Any, args: Any = None) -> dict[str, np.ndarray]:
        return read(Path(directory))


@ocp.args.register_with_handler(_Handler, for_save=True, for_restore=True)
@dataclasses.dataclass
class _Save(ocp.args.CheckpointArgs):
    arrays: dict[str, np.ndarray]
    manifest: Manifest


def _alone() -> Any:
    """The state is gathered before it is saved, so in a cluster this process acts alone."""
    me = jax.process_index()
    return ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
    )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Orbax logs tracebacks through absl, which also configures the root logger if no one has."""
    absl, placeholder = logging.getLogger("absl"), logging.NullHandler()
    level = absl.level
    absl.setLevel(logging.CRITICAL)
    logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)
        absl.setLevel(level)


def _flush(*paths: Path) -> None:
    for path in paths:
        flush(path)
