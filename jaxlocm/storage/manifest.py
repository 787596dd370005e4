"""What a checkpoint says of itself."""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from jaxlocm.storage.locations import MANIFEST, damaged, manifest_text
from jaxlocm.system.errors import JaxlocmError, first_problem, require_format
from jaxlocm.system.files import read_text

Document = TypeVar("Document", bound=BaseModel)


class _Versioned(BaseModel):
    format: Any


def read_document(path: Path, model: type[Document]) -> Document:
    try:
        return parse_document(path, read_text(path), model)
    except ValidationError as error:
        raise JaxlocmError(f"{path} is damaged ({first_problem(error)})") from None


def parse_document(path: Path, text: str | bytes, model: type[Document]) -> Document:
    """The default of the model's field `format` is the newest version that can be read."""
    version = _Versioned.model_validate_json(text).format
    require_format(f"{path}:", version, model.model_fields["format"].default)
    return model.model_validate_json(text)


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
