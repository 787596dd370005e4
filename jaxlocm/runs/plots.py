"""Learning curves and heat maps."""

import math
import string
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from jaxlocm.system.files import replacing

Points = Sequence[tuple[float, float, float]]  # of one run: its games, seconds and metric
AXES = "games", "seconds"
COLUMN_INCHES = 3.25
# Okabe and Ito's colours, which suit colour-blind readers, but for the palest. The three cycles
# have no common factor, so no two of the first 210 lines are alike.
COLOURS = "#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
DASHES = "-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1))
MARKERS = "os^Dv*"


def save_learning_curve(
    path: Path, rows: Sequence[Mapping[str, Any]], opponents: Mapping[str, str | None]
) -> None:
    """From the lines of a run's metrics. Each opponent's key is the prefix of its columns."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    wins, entropies = figure.subplots(1, 2)
    for prefix, opponent in opponents.items():
        if evaluated := [row for row in rows if f"{prefix}win_rate" in row]:
            names = "games", f"{prefix}win_rate", f"{prefix}ci95"
            games, rates, intervals = ([row[name] for row in evaluated] for name in names)
            wins.plot(games, rates, marker="o", markersize=3, label=_label(f"against {opponent}"))
            wins.fill_between(games, *np.transpose(intervals), alpha=0.2)
            wins.legend()
    wins.set(title="On the validation deals", ylabel="win rate, with its 95% interval")
    wins.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    wins.locator_params(axis="y", steps=[1, 2, 5, 10])

    for name, label in (("entropy", "moves"), ("deck_entropy", "picks")):
        if rows and name in rows[0]:
            entropies.plot([row["games"] for row in rows], [row[name] for row in rows], label=label)
            entropies.legend()
    entropies.set(title="How unsure the policy is", ylabel="entropy (nats)", ylim=(0, None))
    for axes in (wins, entropies):
        axes.set(xlabel="games of self-play", xlim=(0, None))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid(alpha=0.3)
    _save(figure, path)


def on_one_grid(
    runs: Sequence[Points], axis: str
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "runs points"]]:
    """Each run is measured at slightly other places along the axis than another."""
    curves = [np.transpose(points)[[AXES.index(axis), -1]] for points in runs]
    count = min(map(len, runs))
    grid = np.mean([[*x[: count - 1], x[-1]] for x, _ in curves], axis=0)
    return grid, np.array([np.interp(grid, x, y) for x, y in curves])


def save_comparison(
    path: Path,
    lines: Mapping[str, Sequence[Points]],
    caption: str,
    metric: str,
    axes_shown: Sequence[str] = AXES,
) -> None:
    """A line for each name, with a band over its runs, in a panel for each axis.

    A PNG is for a screen. A vector file is as wide as one column of a paper, with its panels
    stacked. Lines differ in their dashes and markers, so that they can be told apart in grey.
    """
    is_wide, labels = path.suffix == ".png", list(map(_label, lines))
    size, letters = (10, 140) if is_wide else (8, 62)
    if any(len(runs) > 1 for runs in lines.values()):
        caption += " Lines are means over seeds, and bands one standard deviation."
    caption = textwrap.fill(caption.strip(), letters)
    columns = max(int(0.8 * letters) // (max(map(len, labels)) + 7), 1)
    text_rows = caption.count("\n") + 1 + 1.3 * math.ceil(len(labels) / columns)
    width, height = (10, 3.8) if is_wide else (COLUMN_INCHES, 1.85 * len(axes_shown))
    with rc_context({"font.size": size, "pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure = Figure(figsize=(width, height + text_rows * size / 60), layout="constrained")
        shape = (1, len(axes_shown)) if is_wide else (len(axes_shown), 1)
        panels = figure.subplots(*shape, sharey=True, squeeze=False).ravel()
        for axes, axis in zip(panels, axes_shown, strict=True):
            _draw_curves(axes, [on_one_grid(runs, axis) for runs in lines.values()], size / 8)
            axes.set_xlabel(f"{axis} of training")
            if axes is panels[0] or not is_wide:
                axes.set_ylabel("win rate" if metric.endswith("win_rate") else _label(metric))
        if metric.endswith("win_rate"):
            panels[0].yaxis.set_major_formatter(PercentFormatter(1))
            panels[0].locator_params(axis="y", steps=[1, 2, 5, 10])
        style: Any = {"frameon": False, "handlelength": 3.2, "columnspacing": 1.2}
        figure.legend(panels[0].lines, labels, loc="outside lower center", ncols=columns, **style)
        figure.suptitle(caption, parse_math=False, fontsize=size - 1)
        _save(figure, path)


def _draw_curves(axes: Axes, curves: Sequence[tuple], scale: float) -> None:
    styles = zip(cycle(COLOURS), cycle(DASHES), cycle(MARKERS))
    for (x, runs), (colour, dashes, marker) in zip(curves, styles, strict=False):
        mean, spread = runs.mean(axis=0), runs.std(axis=0, ddof=min(len(runs) - 1, 1))
        marks: Any = {"marker": marker, "markersize": 3.5 * scale, "markerfacecolor": "white"}
        marks |= {"markeredgewidth": 0.8 * scale, "markevery": 0.12 if len(x) > 12 else None}
        axes.plot(x, mean, color=colour, linestyle=dashes, linewidth=1.1 * scale, **marks)
        axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
    axes.set_xscale("log")
    decades = np.ptp(np.log10(axes.get_xlim()))
    if decades < 2:  # too short to be read by its powers of ten
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if decades > 0.6 else MaxNLocator(4)
        )
    axes.xaxis.set_major_formatter(lambda x, _: f"{x:g}" if x < 1000 else EngFormatter(sep="")(x))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3, linewidth=0.5)


def _label(name: str) -> str:
    """Short, and never taken for a formula."""
    return (name if len(name) <= 28 else f"…{name[-27:]}").replace("$", r"\$")


def save_heat_map(
    path: Path,
    names: Sequence[str],
    rates: Sequence[Sequence[float | None]],
    title: str,
    caption: Sequence[str] = (),
) -> None:
    """Of a square matrix of win rates, with None on its diagonal."""
    matrix, size = np.array(rates, float), 3 + 0.7 * len(names)
    figure = Figure(figsize=(size + 1.5, size), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(matrix, cmap="RdBu", vmin=0, vmax=1)
    labels = list(map(_label, names))
    axes.set_xticks(range(len(names)), labels, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), labels)
    for (row, column), rate in np.ndenumerate(matrix):
        if not np.isnan(rate):
            colour = "white" if abs(rate - 0.5) > 0.3 else "black"
            axes.text(column, row, f"{rate:.0%}", ha="center", va="center", color=colour)
    axes.set_title(title)
    lines = [line for note in caption for line in textwrap.wrap(note, int(16 * size))]
    figure.supxlabel("\n".join(lines), x=0.02, ha="left", size=7, parse_math=False)
    figure.colorbar(
        image, format=PercentFormatter(1), label="the row's wins against the column", shrink=0.8
    )
    _save(figure, path)


def save_power_map(path: Path, names: Sequence[str], matrix: np.ndarray) -> None:
    """Of win rates by the card that each seat lacks. The last row and column lack none."""
    size = 3.5 + 0.36 * len(matrix)
    whole = matrix[-1, -1]
    figure = Figure(figsize=(size + 2.5, size - 1), layout="constrained")
    axes = figure.subplots()
    reach = max(np.abs(matrix - whole).max(), 0.01)
    image = axes.imshow(matrix, cmap="RdBu", vmin=whole - reach, vmax=whole + reach)
    # Letters identify a card even where the font cannot draw its name.
    letters = (string.ascii_uppercase + string.ascii_lowercase)[: len(names)]
    rows = [f"{_label(name)}  ({letter})" for name, letter in zip(names, letters, strict=True)]
    axes.set_xticks(range(len(matrix)), [*letters, "none"])
    axes.set_yticks(range(len(matrix)), [*rows, "none"])
    for (row, column), rate in np.ndenumerate(matrix):
        colour = "white" if abs(rate - whole) > 0.6 * reach else "black"
        axes.text(column, row, f"{100 * rate:.0f}", ha="center", va="center", color=colour, size=8)
    axes.set(xlabel="left out by the second player", ylabel="left out by the first player")
    axes.set_title("The first player's win rate (%). A red row is a strong card.")
    figure.colorbar(image, format=PercentFormatter(1, decimals=0), shrink=0.8)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix.removeprefix("."), dpi=120)
