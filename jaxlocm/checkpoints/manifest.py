"""What a checkpoint says of itself."""

from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from jaxlocm.checkpoints.locations import MANIFEST, damaged, manifest_text
from jaxlocm.system.documents import parse_document
from jaxlocm.system.errors import first_problem

CHECKPOINT_FORMAT = 4


class Progress(BaseModel):
    """How far a run has come, beyond what its arrays say."""

    chunks: int = 0
    updates: int = 0
    games: int = 0
    steps: int = 0
    seconds: float = 0.0
    win_rate: float | None = None  # in the latest validation
    champion_win_rate: float | None = None

    @property
    def score(self) -> float:
        """What picks the best checkpoint."""
        return self.champion_win_rate if self.champion_win_rate is not None else self.win_rate or 0


class OwnCode(NamedTuple):
    """The names of a user's classes, which the config cannot rebuild."""

    network: str | None = None
    agent: str | None = None


NO_CODE = OwnCode()


class Manifest(BaseModel):
    format: int = CHECKPOINT_FORMAT
    config: dict[str, Any]  # as it was stored; `config_of` makes a Config of it
    progress: Progress
    network: str | None = None  # this and the next are an `OwnCode`
    agent: str | None = None
    files: dict[str, str]  # the SHA-256 of each


def read_manifest(checkpoint: Path) -> Manifest:
    try:
        return parse_document(checkpoint, manifest_text(checkpoint), Manifest)
    except ValidationError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {first_problem(error)}") from None
