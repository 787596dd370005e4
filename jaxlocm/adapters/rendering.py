"""The render modes that the adapters share."""

import numpy as np

from jaxlocm.env.state import State, scene_for
from jaxlocm.system.spelling import known_name
from jaxlocm.view.text import as_text

RENDER_MODES = ["ansi", "human", "rgb_array"]
FRAMES_PER_SECOND = 2


def checked_mode(render_mode: str | None) -> str | None:
    return None if render_mode is None else known_name("render_mode", render_mode, RENDER_MODES)


def rendered(state: State, seat: int, render_mode: str | None) -> str | np.ndarray | None:
    """What that seat may see. `human` prints it."""
    if render_mode == "rgb_array":
        from jaxlocm.view.picture import as_pixels  # matplotlib is slow to import

        return as_pixels(scene_for(state, seat))
    if render_mode == "human":
        print(as_text(scene_for(state, seat)))
    return as_text(scene_for(state, seat)) if render_mode == "ansi" else None
