"""Where checkpoints lie. Loads neither JAX nor pydantic, since a bot must start fast."""

from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.package import shipped

AGENTS = shipped("agents")
MANIFEST, ARRAYS = "checkpoint.json", "arrays"  # within a checkpoint


def checkpoints_in(folder: Path) -> list[Path]:
    """The oldest first. One is named by its count of updates, and only once it is whole."""
    finished = [path for path in folder.glob("*") if path.name.isdecimal() and path.is_dir()]
    return sorted(finished, key=lambda path: int(path.name))


def newest_in(folder: Path) -> Path | None:
    return next(reversed(checkpoints_in(folder)), None)


def shipped_agents() -> list[str]:
    return sorted(path.parent.name for path in AGENTS.glob(f"*/{MANIFEST}"))


def newest_champion(version: str) -> str:
    return max(name for name in shipped_agents() if name.startswith(f"champion-{version}"))


def find_checkpoint(path: Path) -> Path:
    """A checkpoint itself, or the last one of a run or of a folder of checkpoints."""
    if path.name == MANIFEST:
        return path.parent
    if (path / MANIFEST).exists() or (path / ARRAYS).is_dir():
        return path
    for folder in (path / "checkpoints/latest", path / "latest", path):
        if found := newest_in(folder):
            return found
    if other := next(path.glob(f"checkpoints/*/*/{MANIFEST}"), None):
        raise JaxlocmError(f"{path} has lost its last checkpoint; name another, as {other.parent}")
    raise JaxlocmError(f"there is no checkpoint in {path}")


def manifest_text(checkpoint: Path) -> bytes:
    try:
        return (checkpoint / MANIFEST).read_bytes()
    except OSError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {error.strerror}") from None


def damaged(checkpoint: Path, reason: str) -> JaxlocmError:
    return JaxlocmError(f"the checkpoint {checkpoint} is damaged ({reason})")
