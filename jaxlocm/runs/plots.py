"""Learning curves and heat maps."""

import contextlib
import math
import string
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import rc_context, rcParams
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
    path: Path, rows: Sequence[Mapping[str, Any]], opponents: Mapping[str, str | None], game: str
) -> None:
    """From the lines of a run's metrics. Each opponent's key is the prefix of its columns."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    figure.suptitle(game)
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
    """A line for each name, with a band over its runs, in a panel for each axis."""
    if any(len(runs) > 1 for runs in lines.values()):
        caption += " Lines are means over seeds, and bands one standard deviation."
    with _panels(path, len(axes_shown), list(lines), caption, metric) as panels:
        for axes, axis in zip(panels, axes_shown, strict=True):
            _draw_curves(axes, [on_one_grid(runs, axis) for runs in lines.values()])
            axes.set_xlabel(f"{axis} of training")


def save_grid(
    path: Path,
    points: Sequence[tuple[Mapping[str, Any], float, tuple[float, float] | None]],
    caption: str,
    metric: str,
) -> None:
    """Of places in a grid, each with a mean and its interval. Across go games, or the last axis."""
    across = "games" if "games" in points[0][0] else list(points[0][0])[-1]
    points = [point for point in points if across in point[0]]  # an earlier grid may have had none
    ticks = list(dict.fromkeys(place[across] for place, *_ in points))
    is_scale = all(type(tick) in (int, float) and tick > 0 for tick in ticks)
    lines: dict[str, list[tuple]] = {}
    for place, mean, ci95 in points:
        others = (f"{key} = {value}" for key, value in place.items() if key != across)
        x = place[across] if is_scale else ticks.index(place[across])
        label = ", ".join(others).removeprefix("variant = ")
        lines.setdefault(label, []).append((x, mean, *(ci95 or (mean, mean))))
    caption += " Points are means over seeds, and bars their 95% intervals."
    with _panels(path, 1, list(filter(None, lines)), caption, metric, longest=56) as (axes,):
        for line, style in zip(lines.values(), _styles(), strict=False):
            x, means, lows, highs = np.transpose(sorted(line))
            axes.plot(x, means, **style)
            axes.vlines(x, lows, highs, color=style["color"], alpha=0.5, linewidth=1)
        axes.set(xlabel=_label(across), xscale="log" if is_scale else "linear")
        names = [_count(tick) if is_scale else _label(str(tick)) for tick in ticks]
        axes.set_xticks(ticks if is_scale else range(len(ticks)), names)
        axes.minorticks_off()


@contextlib.contextmanager
def _panels(
    path: Path, count: int, names: Sequence[str], caption: str, metric: str, longest: int = 28
) -> Iterator[Sequence[Axes]]:
    """Saves what is drawn in them, under the caption, and with the names of the first one's lines.

    A PNG is for a screen. A vector file is as wide as one column of a paper, with its panels
    stacked.
    """
    is_wide, labels = path.suffix == ".png", [_label(name, longest) for name in names]
    size, letters = (10, 140) if is_wide else (8, 62)
    caption = textwrap.fill(" ".join(caption.split()), letters)
    columns = max(int(0.8 * letters) // (max(map(len, labels), default=0) + 7), 1)
    text_rows = caption.count("\n") + 1 + 1.3 * math.ceil(len(labels) / columns)
    width, height = (10, 3.8) if is_wide else (COLUMN_INCHES, 1.85 * count)
    with rc_context({"font.size": size, "pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure = Figure(figsize=(width, height + text_rows * size / 60), layout="constrained")
        shape = (1, count) if is_wide else (count, 1)
        panels = list(figure.subplots(*shape, sharey=True, squeeze=False).ravel())
        yield panels
        for axes in panels:
            axes.grid(alpha=0.3, linewidth=0.5)
            if axes is panels[0] or not is_wide:
                axes.set_ylabel("win rate" if metric.endswith("win_rate") else _label(metric))
        if metric.endswith("win_rate"):
            panels[0].yaxis.set_major_formatter(PercentFormatter(1))
            panels[0].locator_params(axis="y", steps=[1, 2, 5, 10])
        if labels:
            style: Any = {"frameon": False, "handlelength": 3.2, "columnspacing": 1.2}
            figure.legend(
                panels[0].lines, labels, loc="outside lower center", ncols=columns, **style
            )
        figure.suptitle(caption, parse_math=False, fontsize=size - 1)
        _save(figure, path)


def _styles() -> Iterator[dict[str, Any]]:
    """Lines differ in their dashes and markers, so that they can be told apart in grey."""
    scale = rcParams["font.size"] / 8
    sizes = {"linewidth": 1.1 * scale, "markersize": 3.5 * scale, "markeredgewidth": 0.8 * scale}
    for colour, dashes, marker in zip(cycle(COLOURS), cycle(DASHES), cycle(MARKERS)):
        yield sizes | {"color": colour, "linestyle": dashes, "marker": marker, "mfc": "white"}


def _draw_curves(axes: Axes, curves: Sequence[tuple]) -> None:
    for (x, runs), style in zip(curves, _styles(), strict=False):
        mean, spread = runs.mean(axis=0), runs.std(axis=0, ddof=min(len(runs) - 1, 1))
        colour = style["color"]
        axes.plot(x, mean, markevery=0.12 if len(x) > 12 else None, **style)
        axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
    axes.set_xscale("log")
    decades = np.ptp(np.log10(axes.get_xlim()))
    if decades < 2:  # too short to be read by its powers of ten
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if decades > 0.6 else MaxNLocator(4)
        )
    axes.xaxis.set_major_formatter(lambda x, _: _count(x))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _count(number: float) -> str:
    return f"{number:g}" if number < 1000 else EngFormatter(sep="")(number)


def _label(name: str, longest: int = 28) -> str:
    """Short, and never taken for a formula."""
    return (name if len(name) <= longest else f"…{name[1 - longest :]}").replace("$", r"\$")


def save_heat_map(
    path: Path,
    names: Sequence[str],
    rates: Sequence[Sequence[float | None]],
    title: str,
    caption: Sequence[str] = (),
) -> None:
    """Of a square matrix of win rates, with None on its diagonal."""
    size = 3 + 0.7 * len(names)
    figure = Figure(figsize=(size + 1.5, size), layout="constrained")
    labels = list(map(_label, names))
    axes = _draw_rates(figure, labels, labels, np.array(rates, float), caption)
    axes.set(title=title, aspect="equal")
    label = "the row's wins against the column"
    figure.colorbar(axes.images[0], format=PercentFormatter(1), label=label, shrink=0.8)
    _save(figure, path)


def save_test_map(path: Path, tests: Mapping[tuple[str, str], Any], names: Sequence[str]) -> None:
    """A row for each of a report's tests, by name and conditions, and a column for each variant."""
    rates = np.full((len(tests), len(names)), np.nan)
    notes = {}
    for row, test in enumerate(tests.values()):
        for column, name in enumerate(names):
            if figures := test["variants"].get(name):
                rates[row, column] = figures["win_rate"]
                if figures["ci95"]:
                    notes[row, column] = f"\n±{50 * np.ptp(figures['ci95']):.1f}"
            elif name in test["cannot"]:
                notes[row, column] = "cannot\nplay"
    rows = [f"{_label(name)}\n{_label(brief, 80)}" for name, brief in tests]
    caption = (
        "Final win rates: means over seeds, with half the width of the 95% interval. The likeliest "
        "move is scored, and the sizes and cards are official, unless a row says otherwise."
    )
    size = max(len(line) for row in rows for line in row.splitlines()) / 13 + 0.8 * len(names) + 1
    with rc_context({"font.size": 9, "pdf.fonttype": 42}):
        figure = Figure(figsize=(size, 1.6 + 0.42 * len(rows)), layout="constrained")
        _draw_rates(figure, rows, list(map(_label, names)), rates, [caption], notes)
        _save(figure, path)


def _draw_rates(
    figure: Figure,
    rows: Sequence[str],
    columns: Sequence[str],
    rates: Float[np.ndarray, "rows columns"],
    caption: Sequence[str],
    notes: Mapping[tuple[int, int], str] = {},
) -> Axes:
    axes = figure.subplots()
    axes.imshow(rates, cmap="RdBu", vmin=0, vmax=1, aspect="auto")
    axes.set_xticks(range(len(columns)), columns, rotation=30, ha="right")
    axes.set_yticks(range(len(rows)), rows)
    for (row, column), rate in np.ndenumerate(rates):
        text = ("" if np.isnan(rate) else f"{rate:.0%}") + notes.get((row, column), "")
        colour = "white" if abs(rate - 0.5) > 0.3 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour)
    letters = int(14 * figure.get_figwidth())
    lines = [line for note in caption for line in textwrap.wrap(note, letters)]
    figure.supxlabel("\n".join(lines), x=0.02, ha="left", size=7, parse_math=False)
    return axes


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
