"""Where checkpoints are. It loads neither JAX nor pydantic, since a bot must start fast."""

import os
from pathlib import Path
from typing import Literal

from jaxlocm.players.names import SCRIPTED_PLAYERS
from jaxlocm.system.errors import JaxlocmError, unknown_name

MANIFEST = "checkpoint.json"
Shelf = Literal["latest", "best"]


def shelf(run: Path, which: Shelf) -> Path:
    return run / "checkpoints" / which


def newest_on(shelf: Path) -> Path | None:
    """A checkpoint's folder is named by its count of updates, and only once it is whole."""
    finished = [path for path in shelf.glob("*") if path.name.isdecimal() and path.is_dir()]
    return max(finished, key=lambda path: int(path.name), default=None)


def checkpoint_named(player: str) -> Path | None:
    """The checkpoint that a player's name stands for, or None for a scripted player."""
    if player in SCRIPTED_PLAYERS:
        return None
    if player and os.path.exists(player):  # noqa: PTH110 - `Path.exists` raises on a very long name
        return find_checkpoint(Path(player))
    if os.sep in player:
        raise JaxlocmError(f"there is no run folder or checkpoint at {player}")
    raise unknown_name("player", player, [*SCRIPTED_PLAYERS, "a run folder", "a checkpoint"])


def find_checkpoint(path: Path) -> Path:
    """From a checkpoint, a `latest` or `best` folder, or a run folder, whose best it takes."""
    if path.name == MANIFEST:
        return path.parent
    if (path / MANIFEST).exists() or (path / "arrays").is_dir():
        return path
    for folder in (
        shelf(path, "best"),
        shelf(path, "latest"),
        path / "best",
        path / "latest",
        path,
    ):
        if found := newest_on(folder):
            return found
    raise JaxlocmError(f"there is no checkpoint in {path}")


def manifest_text(checkpoint: Path) -> bytes:
    try:
        return (checkpoint / MANIFEST).read_bytes()
    except OSError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {error.strerror}") from None


def damaged(checkpoint: Path, reason: str) -> JaxlocmError:
    return JaxlocmError(f"the checkpoint {checkpoint} is damaged ({reason})")
