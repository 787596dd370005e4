"""What a checkpoint says of itself. Loads without JAX."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from jaxlocm.config.formats import StoredConfig
from jaxlocm.config.schema import Config
from jaxlocm.players.locations import MANIFEST, damaged, manifest_text
from jaxlocm.system.documents import parse_document
from jaxlocm.system.errors import JaxlocmError, first_problem

CHECKPOINT_FORMAT = 2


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


class Manifest(BaseModel):
    format: int = CHECKPOINT_FORMAT
    config: StoredConfig
    progress: Progress
    network: str | None = None  # the class of a user's own, which the config cannot rebuild
    files: dict[str, str]  # the SHA-256 of each


def read_manifest(checkpoint: Path) -> Manifest:
    try:
        return parse_document(checkpoint, manifest_text(checkpoint), Manifest)
    except ValidationError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {first_problem(error)}") from None


def config_for_rules(checkpoint: Path, name: str, version: str) -> Config:
    """The config of the agent that the user called `name`, which must be for this version."""
    config = read_manifest(checkpoint).config
    if config.rules != version:
        raise JaxlocmError(f"{name} was trained for LOCM {config.rules}, not {version}")
    return config
