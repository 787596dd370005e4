"""A checkpoint: named arrays and their manifest. Nothing in one is ever run as code."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlocm.arrays.ops import Tree
from jaxlocm.config.manifest import Manifest, Progress, read_manifest
from jaxlocm.config.schema import Config
from jaxlocm.players.locations import damaged
from jaxlocm.system.errors import JaxlocmError

Arrays = dict[str, np.ndarray]

# How the names of format 1 begin, and how they begin today.
RENAMED_SINCE_FORMAT_1 = {
    "optimizer_state.1.": "optimizer_state.0.",
    "builds.": "episodes.decks.",
    "notes.roles": "episodes.roles",
    "notes.pool.": "episodes.auxiliary.0.",
}


def save(
    path: Path, config: Config, progress: Progress, state: Any, network: str | None = None
) -> None:
    """The folder appears whole or not at all, and never takes the place of anything."""
    from jaxlocm.agent import storage  # Orbax takes a second, which a first update need not wait

    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise JaxlocmError(f"{path} already exists; remove it, or choose another path")
    arrays = {name: np.asarray(leaf) for name, leaf in _named_leaves(state).items()}
    manifest = Manifest(config=config, progress=progress, network=network, files={})
    try:
        storage.write(path, arrays, manifest)
    except Exception as error:  # Orbax and TensorStore report a full disk in many ways
        reason = getattr(error, "strerror", None) or _first_line(error)
        raise JaxlocmError(
            f"cannot save {path} ({reason}); earlier checkpoints are whole"
        ) from None


def restore(path: Path, like: Tree, of_user: bool = False) -> Tree:
    """The saved arrays on the host, in the structure of `like`, which may be a user's."""
    arrays, expected = read_arrays(path), _named_leaves(like)
    for name, leaf in expected.items():
        found = arrays.get(name)
        if found is None or (found.shape, found.dtype) != (leaf.shape, leaf.dtype):
            if of_user:
                raise JaxlocmError(f"{path} was saved with another network: {name} does not fit")
            raise damaged(path, f"{name} does not fit the config")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in expected])


def read_arrays(path: Path) -> Arrays:
    from jaxlocm.agent import storage

    # Orbax does not notice all damage, and what it does notice it reports with tracebacks.
    manifest, found = read_manifest(path), storage.checksums(path)
    for name, checksum in manifest.files.items():
        if found.get(name) != checksum:
            raise damaged(path, f"{name} {'has changed' if name in found else 'is missing'}")
    try:
        arrays = storage.read(path)
    except Exception as error:  # as above
        raise damaged(path, _first_line(error)) from None
    if manifest.format == 1:
        return {_renamed(name): array for name, array in arrays.items()}
    return arrays


def _renamed(name: str) -> str:
    for old, new in RENAMED_SINCE_FORMAT_1.items():
        if name.startswith(old):
            return new + name.removeprefix(old)
    return name


def _named_leaves(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _first_line(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0].split(" [")[0][:300]
