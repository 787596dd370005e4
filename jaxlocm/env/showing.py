"""What a printed or drawn state shows."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxlocm.game.decks import NOT_PICKED, on_offer
from jaxlocm.game.rules import DECK_SIZE, VERSIONS
from jaxlocm.view.scene import SEATS, Offer, Scene, face_of, scene_of

if TYPE_CHECKING:
    from jaxlocm.env.state import State


def shown(state: "State") -> Scene | Offer | None:
    """What the player to move sees. None for a batch, or for anything but concrete arrays."""
    is_concrete = all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(state)
    )
    if not is_concrete or np.ndim(state.terminated) or state.terminated.dtype != bool:
        return None
    state = jax.device_get(state)
    seat, building = int(state.current_player), state.building
    if building is None or not building.is_under_way:
        return scene_of(state.battle, seat, winner=1 - seat if state.illegal_action else None)
    (rules,) = (each for each in VERSIONS.values() if (each.pool_size,) == building.pool.shape)
    offer = jax.device_get(on_offer(rules, building.pool, building.picks[seat]))
    made = (building.picks[seat] != NOT_PICKED).sum()
    status = "loses by an illegal pick" if state.illegal_action else "to pick"
    return Offer(f"{SEATS[seat]} has {made} of {DECK_SIZE} cards: {status}", [*map(face_of, offer)])
