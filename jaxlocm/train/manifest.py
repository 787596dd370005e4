"""What a checkpoint says of itself. Loads without JAX."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from jaxlocm.system.errors import JaxlocmError, first_problem
from jaxlocm.train.config import Config
from jaxlocm.train.locations import MANIFEST, damaged, manifest_text

CHECKPOINT_FORMAT = 1


class Progress(BaseModel):
    """How far a run has come, beyond what its arrays say."""

    chunks: int = 0
    updates: int = 0
    games: int = 0
    steps: int = 0
    seconds: float = 0.0
    win_rate: float | None = None  # in the latest validation


class Manifest(BaseModel):
    format: int = CHECKPOINT_FORMAT
    config: Config
    progress: Progress
    files: dict[str, str]  # the SHA-256 of each


def read_manifest(checkpoint: Path) -> Manifest:
    class Versioned(BaseModel):
        format: Any

    text = manifest_text(checkpoint)
    try:
        if (version := Versioned.model_validate_json(text).format) != CHECKPOINT_FORMAT:
            raise JaxlocmError(f"{checkpoint}: checkpoint format {version!r} needs a newer jaxlocm")
        return Manifest.model_validate_json(text)
    except ValidationError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {first_problem(error)}") from None


def config_for_rules(checkpoint: Path, name: str, version: str) -> Config:
    """The config of the agent that the user called `name`, which must be for this version."""
    config = read_manifest(checkpoint).config
    if config.rules != version:
        raise JaxlocmError(f"{name} was trained for LOCM {config.rules}, not {version}")
    return config
