"""A checkpoint: named arrays and their manifest. Nothing in one is ever run as code."""

import contextlib
import shutil
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from jaxlocm.storage.formats import Arrays, may_lack, migrated
from jaxlocm.storage.locations import damaged
from jaxlocm.storage.manifest import NO_CODE, Manifest, OwnCode, Progress, read_manifest
from jaxlocm.system.errors import JaxlocmError

Tree = TypeVar("Tree")
AGENT = "agent"  # a run keeps its agent under this name, if that has other weights than `params`


def save(
    path: Path, config: BaseModel, progress: Progress, state: Any, code: OwnCode = NO_CODE
) -> None:
    """The folder appears whole or not at all, and never takes the place of anything."""
    from jaxlocm.storage import orbax as storage  # a first update need not wait a second for Orbax

    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise JaxlocmError(f"{path} already exists; remove it, or choose another path")
    arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(state).items()}
    manifest = Manifest(config=config.model_dump(), progress=progress, files={}, **code._asdict())
    try:
        storage.write(path, arrays, manifest)
    except Exception as error:  # Orbax and TensorStore report a full disk in many ways
        reason = getattr(error, "strerror", None) or _first_line(error)
        raise JaxlocmError(
            f"cannot save {path} ({reason}); earlier checkpoints are whole"
        ) from None


def add_checkpoint(
    folder: Path, config: BaseModel, progress: Progress, state: Any, code: OwnCode = NO_CODE
) -> None:
    """To a run's `latest` or `best`. Only once it is on the disk are the ones before it removed."""
    path = folder / str(progress.updates)
    if path.exists():  # a resumed run has come back to where an earlier one saved
        return
    save(path, config, progress, state, code)
    for older in set(folder.iterdir()) - {path}:
        if older.name.partition(".")[0].isdecimal() or older.name == "unfinished":
            _discard(older)


def _discard(path: Path) -> None:
    """Windows refuses while another process reads it, and then the next save tries again."""
    with contextlib.suppress(OSError):
        # Renamed first, so that a kill leaves no half-deleted folder with a checkpoint's name.
        discarded = path.rename(path.with_suffix(".old")) if path.name.isdecimal() else path
        shutil.rmtree(discarded, ignore_errors=True)


def restore(path: Path, like: Tree, of_user: bool = False) -> Tree:
    """The saved arrays on the host, in the structure of `like`, which may be a user's."""
    return _filled(path, read_arrays(path), like, "network, optimiser or algorithm" * of_user)


def restore_agent(path: Path, like: Tree, of_user: bool = False) -> Tree:
    arrays, prefix = read_arrays(path), f"{AGENT}."
    apart = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    return _filled(path, apart or arrays, like, "network" * of_user)


def _filled(path: Path, arrays: Arrays, like: Tree, users_parts: str) -> Tree:
    import jax

    expected, stored_as = _named_leaves(like), read_manifest(path).format
    blank = {n: np.zeros(x.shape, x.dtype) for n, x in expected.items() if may_lack(n, stored_as)}
    arrays = blank | arrays

    def fits(name: str) -> bool:
        found, wanted = arrays.get(name), expected.get(name)
        if found is None or wanted is None:
            return False
        return (found.shape, found.dtype) == (wanted.shape, wanted.dtype)

    # A saved weight that has no place would make it another agent.
    for name in (*expected, *(name for name in arrays if name.startswith("params."))):
        if not fits(name) and users_parts:
            raise JaxlocmError(f"{path} was saved with another {users_parts}: {name} does not fit")
        if not fits(name):
            raise damaged(path, f"{name} does not fit the config")
    found = jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in expected])
    return jax.tree.map(_typed_as, like, found)


def read_arrays(path: Path) -> Arrays:
    from jaxlocm.storage import orbax as storage

    # Orbax does not notice all damage, and what it does notice it reports with tracebacks.
    manifest, found = read_manifest(path), storage.checksums(path)
    for name, checksum in manifest.files.items():
        if found.get(name) != checksum:
            raise damaged(path, f"{name} {'has changed' if name in found else 'is missing'}")
    try:
        arrays = storage.read(path)
    except Exception as error:  # as above
        raise damaged(path, _first_line(error)) from None
    return migrated(arrays, manifest.format)


def _named_leaves(tree: Any) -> dict[str, Any]:
    import jax

    leaves = jax.tree.leaves_with_path(jax.tree.map(_untyped, tree))
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _untyped(leaf: Any) -> Any:
    """A typed random key, such as a noisy optimiser keeps, is stored as its words."""
    import jax

    from jaxlocm.xla.guards import is_typed_key

    if not is_typed_key(leaf):
        return leaf
    words = jax.random.key_data
    return words(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(words, leaf)


def _typed_as(like: Any, array: Any) -> Any:
    import jax

    from jaxlocm.xla.guards import is_typed_key

    return jax.random.wrap_key_data(array, dtype=like.dtype) if is_typed_key(like) else array


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0].split(" [")[0][:300]
