"""A drafter that takes the card of the highest value, and its file."""

from pathlib import Path
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray
from pydantic import BaseModel, Field

from jaxlocm.arrays.ops import first_best
from jaxlocm.game.decks import DeckBuilder, Picks, Pool
from jaxlocm.game.draft import draft_cards
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.system.documents import read_document
from jaxlocm.system.errors import JaxlocmError


class DraftValues(BaseModel):
    format: int = 1
    made_by: dict[str, str | int] = {}
    values: list[Annotated[float, Field(ge=-1e30, le=1e30)]]  # in the order of the cards' ids


def drafter_in(path: Path, rules: Rules) -> DeckBuilder:
    if not rules.draft:
        raise JaxlocmError(f"{path} holds draft values, and LOCM {rules.version} has no draft")
    values, (count,) = read_document(path, DraftValues).values, draft_cards(rules).shape
    if len(values) != count:
        raise JaxlocmError(f"{path} has {len(values)} values, and there are {count} cards")
    return Partial(draft_by_values, np.array(values, np.float32))


def draft_by_values(values: Float[Array, " cards"], key: PRNGKeyArray, pool: Pool) -> Picks:
    offered = jnp.asarray(values)[pool.id - 1].reshape(DECK_SIZE, OFFER_SIZE)
    return OFFER_SIZE * jnp.arange(DECK_SIZE) + first_best(offered)
