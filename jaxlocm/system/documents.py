"""JSON files that we write and read back, each with the version of its format."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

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
