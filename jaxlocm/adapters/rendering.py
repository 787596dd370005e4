"""The render modes and the action space that the adapters share."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.vector.utils import batch_space
from jaxtyping import UInt8
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxlocm.env.board import FELT, FILLS, GOLD, INK, PALE, Face, Offer, Scene, Side, as_text
from jaxlocm.env.environment import State, scene_for
from jaxlocm.system.errors import known_name

RENDER_MODES = ["ansi", "human", "rgb_array"]
METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 2}
INCHES, DOTS_PER_INCH = (9.6, 6.4), 100
BACK, LANE = "#4b3f78", "#2e4152"
SCENE_COLUMNS, POOL_COLUMNS = 10, 15


def checked_mode(render_mode: str | None) -> str | None:
    return None if render_mode is None else known_name("render_mode", render_mode, RENDER_MODES)


def rendered(state: State, seat: int, render_mode: str | None) -> str | np.ndarray | None:
    """What that seat may see. `human` prints it."""
    if render_mode == "rgb_array":
        return as_pixels(scene_for(state, seat))
    if render_mode == "human":
        print(as_text(scene_for(state, seat)))
    return as_text(scene_for(state, seat)) if render_mode == "ansi" else None


def as_pixels(scene: Scene | Offer) -> UInt8[np.ndarray, "640 960 3"]:
    """Drawn on a grid of cards, with the first row at the top."""
    canvas = FigureCanvasAgg(Figure(INCHES, DOTS_PER_INCH, facecolor=FELT))
    axes = canvas.figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])
    if isinstance(scene, Offer):
        columns, rows = (POOL_COLUMNS, 8) if len(scene.cards) > SCENE_COLUMNS else (6, 3)
        axes.set(xlim=(0, columns), ylim=(rows, -0.4))
        _write(axes, columns / 2, -0.2, scene.caption, 11, PALE)
        for place, card in enumerate(scene.cards):
            _card(axes, place % columns, place // columns, card, 75 / columns)
    else:
        hands = max(len(scene.near.hand), len(scene.far.hand))
        columns = max(SCENE_COLUMNS, 2 + hands, 2 + sum(len(lane) + 1 for lane in scene.near.lanes))
        axes.set(xlim=(0, columns), ylim=(4, 0))
        scale = SCENE_COLUMNS / columns
        _write(axes, 1, 2, f"Round {scene.round}", 13 * scale, PALE)
        _side(axes, scene.far, scale, hand_row=0, lanes_row=1)
        _side(axes, scene.near, scale, hand_row=3, lanes_row=2)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _side(axes: Axes, side: Side, scale: float, hand_row: int, lanes_row: int) -> None:
    hero = [side.title, f"health {side.health}", *side.counters, side.status]
    _write(axes, 1, hand_row + 0.5, "\n".join(hero), 11 * scale, GOLD if side.status else PALE)
    for place, card in enumerate(side.hand):
        _card(axes, 2 + place, hand_row, card, 8 * scale)
    for number, lane in enumerate(side.lanes):
        left = 2.4 + (len(lane) + 1) * number
        axes.add_patch(Rectangle((left - 0.1, lanes_row + 0.01), len(lane) + 0.2, 0.98, color=LANE))
        for place, creature in enumerate(lane):
            if creature:
                _card(axes, left + place, lanes_row, creature, 8 * scale)


def _card(axes: Axes, x: float, y: float, card: Face | None, size: float) -> None:
    fill = FILLS[card.kind] if card else BACK
    edge = GOLD if card and card.is_ready else "none"
    axes.add_patch(Rectangle((x + 0.04, y + 0.05), 0.92, 0.9, fc=fill, ec=edge, linewidth=3))
    if card:
        title = card.name if card.cost is None else f"({card.cost}) {card.name}"
        keywords = " ".join(keyword[0].upper() for keyword in card.keywords)
        lines = filter(None, [title, f"{card.attack} / {card.defense}", keywords, *card.effects])
        _write(axes, x + 0.5, y + 0.5, "\n".join(lines).replace("area: ", ""), size, INK)


def _write(axes: Axes, x: float, y: float, words: str, size: float, colour: str) -> None:
    axes.text(x, y, words, size=size, color=colour, ha="center", va="center")


class Actions(Discrete):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else _as_int8(mask), probability)


class BatchOfActions(MultiDiscrete):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        """`mask` is an array [envs, actions], or a tuple of its rows."""
        return super().sample(None if mask is None else tuple(map(_as_int8, mask)), probability)


@batch_space.register(Actions)
def _batched(space: Actions, n: int = 1) -> BatchOfActions:
    """So that Gymnasium's own vector environments get it too."""
    plain: Any = batch_space.dispatch(Discrete)(space, n)
    return BatchOfActions(plain.nvec, plain.dtype, plain.np_random)


def _as_int8(mask: Any) -> np.ndarray:
    return np.asarray(mask, np.int8) if np.asarray(mask).dtype == bool else mask
