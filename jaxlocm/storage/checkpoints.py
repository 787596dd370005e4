"""A checkpoint: named arrays, which Orbax stores, and a manifest. Nothing in one is run as code.

JAX and Orbax load only when arrays are wanted, so that a config can be read at once.
"""

import contextlib
import hashlib
import logging
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from jaxlocm.config.schema import Config
from jaxlocm.storage.formats import CONFIG_FORMAT, Arrays, Stored, format_of, upgrade_arrays
from jaxlocm.storage.locations import ARRAYS, MANIFEST, checkpoints_in, damaged, manifest_text
from jaxlocm.system.errors import JaxlocmError, first_problem

Tree = TypeVar("Tree")
AGENT = "agent"  # a run keeps its agent under this name, if that has other weights than `params`
UNFINISHED = ".unfinished"  # ends the name of a folder that is being written or removed


class Progress(BaseModel):
    """How far a run has come, beyond what its arrays say."""

    chunks: int = 0
    updates: int = 0
    games: int = 0
    steps: int = 0
    seconds: float = 0.0


class OwnCode(NamedTuple):
    """A user's classes, which the config cannot rebuild, and the fingerprint of their code."""

    network: str | None = None
    agent: str | None = None
    fingerprint: str | None = None


class Checkpoint(Stored):
    """What its manifest says, and where it lies."""

    config: Config
    progress: Progress
    network: str | None = None  # these three are an `OwnCode`
    agent: str | None = None
    fingerprint: str | None = None
    inputs: dict[str, str] = Field(default_factory=dict)  # what went into its run, if any
    files: dict[str, str]  # the SHA-256 of each
    path: Path = Field(Path(), exclude=True)
    stored_as: int = Field(CONFIG_FORMAT, exclude=True)  # the format of its arrays' names

    @property
    def code(self) -> OwnCode:
        return OwnCode(self.network, self.agent, self.fingerprint)


def open_checkpoint(path: Path) -> Checkpoint:
    """Reads the manifest, and none of the arrays."""
    text = manifest_text(path)
    try:
        found = {"path": path, "stored_as": format_of(path, text, CONFIG_FORMAT)}
        return Checkpoint.model_validate_json(text).model_copy(update=found)
    except ValidationError as error:
        raise damaged(path, f"{MANIFEST}: {first_problem(error)}") from None


def config_of(path: Path) -> Config:
    return open_checkpoint(path).config


def config_for_rules(path: Path, name: str, version: str) -> Config:
    """The config of the agent that the user called `name`, which must be for this version."""
    config = config_of(path)
    if config.rules != version:
        raise JaxlocmError(f"{name} was trained for LOCM {config.rules}, not {version}")
    return config


def save(
    path: Path,
    config: Config,
    progress: Progress,
    state: Any,
    code: OwnCode | None = None,
    **more: Any,
) -> None:
    """The folder appears whole or not at all, and never takes the place of anything."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise JaxlocmError(f"{path} already exists; remove it, or choose another path")
    try:
        more |= (code or OwnCode())._asdict()
        manifest = Checkpoint(config=Config(**dict(config)), progress=progress, files={}, **more)
    except ValidationError as error:
        raise JaxlocmError(f"cannot save a config with {first_problem(error)}") from None
    arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(state).items()}
    target = path.resolve()
    draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}{UNFINISHED}")
    try:
        _write(draft, arrays, manifest)
        if target.exists():
            target.rmdir()
        draft.rename(target)
    except Exception as error:  # Orbax and TensorStore report a full disk in many ways
        shutil.rmtree(draft, ignore_errors=True)
        reason = getattr(error, "strerror", None) or _first_line(error)
        raise JaxlocmError(
            f"cannot save {path} ({reason}); earlier checkpoints are whole"
        ) from None


def _write(folder: Path, arrays: Arrays, manifest: Checkpoint) -> None:
    folder.mkdir(parents=True)
    with _orbax() as checkpointer:
        checkpointer.save(folder / ARRAYS, arrays)
    for note in folder.glob(f"{ARRAYS}/*.txt"):  # it has the full path, which is private
        note.write_text("")
    manifest.files = _checksums(folder)
    (folder / MANIFEST).write_bytes(manifest.model_dump_json(indent=2).encode())
    for name in (*manifest.files, MANIFEST):  # the checkpoint before is about to be removed
        with (folder / name).open("r+b") as file:
            os.fsync(file.fileno())


def keep_only(path: Path) -> None:
    """Removes its folder's other checkpoints. If Windows refuses, the next save tries again."""
    for older in set(checkpoints_in(path.parent)) - {path}:
        with contextlib.suppress(OSError):  # a kill must leave no half with a checkpoint's name
            older.rename(older.with_suffix(UNFINISHED))
    for unfinished in path.parent.glob(f"*{UNFINISHED}"):
        shutil.rmtree(unfinished, ignore_errors=True)


def restore(saved: Checkpoint, like: Tree, of_user: bool = False) -> Tree:
    """The saved arrays on the host, in the structure of `like`, which may be a user's."""
    arrays = read_arrays(saved, _named_leaves(like))
    return _filled(saved, arrays, like, "network, optimiser or algorithm" if of_user else None)


def restore_agent(saved: Checkpoint, like: Tree, of_user: bool = False) -> Tree:
    arrays, prefix = read_arrays(saved), f"{AGENT}."
    apart = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    return _filled(saved, apart or arrays, like, "network" if of_user else None)


def read_arrays(saved: Checkpoint, expected: Mapping[str, Any] | None = None) -> Arrays:
    # Orbax does not notice all damage, and what it does notice it reports with tracebacks.
    found = _checksums(saved.path)
    for name, checksum in saved.files.items():
        if found.get(name) != checksum:
            raise damaged(saved.path, f"{name} {'has changed' if name in found else 'is missing'}")
    try:
        with _orbax() as checkpointer:
            arrays = checkpointer.handler.restore(saved.path.resolve() / ARRAYS)
    except Exception as error:  # as in `save`
        raise damaged(saved.path, _first_line(error)) from None
    return upgrade_arrays(arrays, saved.stored_as, expected or {})


def _filled(saved: Checkpoint, arrays: Arrays, like: Tree, users_parts: str | None) -> Tree:
    import jax

    def kind(array: Any) -> tuple | None:
        return None if array is None else (array.shape, array.dtype)

    def typed(leaf: Any, array: Any) -> Any:
        return jax.random.wrap_key_data(array, dtype=leaf.dtype) if _is_key(leaf) else array

    expected = _named_leaves(like)
    # A saved weight that has no place would make it another agent.
    for name in (*expected, *(name for name in arrays if name.startswith("params."))):
        if kind(arrays.get(name)) == kind(expected.get(name)):
            continue
        if users_parts is None:
            raise damaged(saved.path, f"{name} does not fit the config")
        raise JaxlocmError(
            f"{saved.path} was saved with another {users_parts}: {name} does not fit"
        )
    found = jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in expected])
    return jax.tree.map(typed, like, found)


def _named_leaves(tree: Any) -> dict[str, Any]:
    """A typed random key, such as a noisy optimiser keeps, is stored as its words."""
    import jax

    named, words = {}, jax.random.key_data
    for path, leaf in jax.tree.leaves_with_path(tree):
        if _is_key(leaf):
            leaf = words(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(words, leaf)
        named[jax.tree_util.keystr(path, simple=True, separator=".")] = leaf
    return named


def _is_key(leaf: Any) -> bool:
    import jax

    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@contextlib.contextmanager
def _orbax() -> Iterator[Any]:
    import jax
    import orbax.checkpoint as ocp

    # The state is gathered before it is saved, so in a cluster this process acts alone.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
    )
    # Orbax logs tracebacks through absl, which also configures the root logger if no one has.
    absl, placeholder = logging.getLogger("absl"), logging.NullHandler()
    level = absl.level
    absl.setLevel(logging.CRITICAL)
    logging.root.addHandler(placeholder)
    try:
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        logging.root.removeHandler(placeholder)
        absl.setLevel(level)


def _checksums(folder: Path) -> dict[str, str]:
    files = (file for file in folder.glob(f"{ARRAYS}/**/*") if file.is_file())
    return {
        file.relative_to(folder).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
        for file in sorted(files)
    }


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0].split(" [")[0][:300]
