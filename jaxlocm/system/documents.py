"""JSON files that we write and read back, each with the version of its format."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from jaxlocm.system.errors import JaxlocmError, first_problem
from jaxlocm.system.files import read_text

Document = TypeVar("Document", bound=BaseModel)


class _Versioned(BaseModel):
    format: Any


def read_document(path: Path, model: type[Document]) -> Document:
    """The default of the model's field `format` is the version that can be read."""
    text = read_text(path)
    try:
        version = _Versioned.model_validate_json(text).format
        if version != model.model_fields["format"].default:
            raise JaxlocmError(f"{path}: format {version!r} needs a newer jaxlocm")
        return model.model_validate_json(text)
    except ValidationError as error:
        raise JaxlocmError(f"{path} is damaged ({first_problem(error)})") from None
