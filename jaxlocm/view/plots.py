"""The learning curve and the heat map."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from jaxlocm.system.files import replacing

PICTURE_FORMATS = (".png", ".svg", ".pdf")


def save_learning_curve(path: Path, rows: Sequence[Mapping[str, Any]], title: str) -> None:
    """From the lines of a run's metrics."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    wins, entropies = figure.subplots(1, 2)
    evaluated = [row for row in rows if "win_rate" in row]
    games, rates = ([row[name] for row in evaluated] for name in ("games", "win_rate"))
    low, high = np.reshape([row["ci95"] for row in evaluated], (-1, 2)).T
    wins.plot(games, rates, marker="o", markersize=3)
    wins.fill_between(games, low, high, alpha=0.2)
    wins.set(title=title, ylabel="win rate, with its 95% interval")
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


def save_heat_map(
    path: Path, names: Sequence[str], rates: Sequence[Sequence[float | None]], title: str
) -> None:
    """Of a square matrix of win rates, with None on its diagonal."""
    matrix, size = np.array(rates, float), 3 + 0.7 * len(names)
    figure = Figure(figsize=(size + 1.5, size), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(matrix, cmap="RdBu", vmin=0, vmax=1)
    labels = [name if len(name) <= 28 else f"…{name[-27:]}" for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=30, ha="right", parse_math=False)
    axes.set_yticks(range(len(names)), labels, parse_math=False)
    for (row, column), rate in np.ndenumerate(matrix):
        if not np.isnan(rate):
            colour = "white" if abs(rate - 0.5) > 0.3 else "black"
            axes.text(column, row, f"{rate:.0%}", ha="center", va="center", color=colour)
    axes.set_title(title)
    figure.colorbar(
        image, format=PercentFormatter(1), label="the row's wins against the column", shrink=0.8
    )
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.removeprefix("."), dpi=120)
