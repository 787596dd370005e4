"""The file of the values by which to draft."""

from pathlib import Path
from typing import Annotated

import numpy as np
from jaxtyping import Float
from pydantic import BaseModel, Field

from jaxlocm.game.draft import draft_cards
from jaxlocm.game.rules import Rules
from jaxlocm.system.documents import read_document
from jaxlocm.system.errors import JaxlocmError


class DraftValues(BaseModel):
    format: int = 1
    made_by: dict[str, str | int] = {}
    # In the order of the cards' ids.
    values: list[Annotated[float, Field(allow_inf_nan=False, ge=-1e30, le=1e30)]]


def read_draft_values(path: Path, rules: Rules) -> Float[np.ndarray, " cards"]:
    if not rules.draft:
        raise JaxlocmError(f"{path} holds draft values, and LOCM {rules.version} has no draft")
    values, (count,) = read_document(path, DraftValues).values, draft_cards(rules).shape
    if len(values) != count:
        raise JaxlocmError(f"{path} has {len(values)} values, and there are {count} cards")
    return np.array(values, np.float32)
