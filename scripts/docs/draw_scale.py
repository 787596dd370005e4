"""Draws docs/figures/scale.png: the `gpu` preset's two runs, beside finished runs of other sizes.

python scripts/docs/draw_scale.py
"""

import csv
import json
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter

from jaxlocm.runs.plots import COLOURS

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "results/scale"


def shipped_result(name: str, opponent: str) -> tuple[int, float]:
    results = json.loads((ROOT / "agents" / name / "results.json").read_text())
    wins = {(each["player"], each["opponent"]): each["win_rate"] for each in results["matches"]}
    return results["training"]["games"], wins[name, opponent]


def draw(axes: Axes, version: str) -> None:
    baseline = f"champion-{version}"
    with (RESULTS / f"{baseline}-v3.csv").open() as file:
        games, rates, low, high = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    axes.plot(games, rates, color=COLOURS[1], label="the gpu preset, during its run")
    axes.fill_between(games, low, high, color=COLOURS[1], alpha=0.2, linewidth=0)

    with (RESULTS / "default-runs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["version"] == version]
    defaults = [(int(row["games"]), float(row["win_rate"])) for row in rows]
    for points, marker, colour, label in (
        ([shipped_result(f"{baseline}-v3", baseline)], "o", 1, "at its end (-v3, width 48)"),
        (defaults, "s", 2, "the default run (width 20)"),
        ([shipped_result(f"{baseline}-v2", baseline)], "^", 0, "-v2 (width 56, older settings)"),
    ):
        axes.plot(*np.transpose(points), marker, color=COLOURS[colour], label=label)

    axes.set(title=f"LOCM {version}", xlabel="games of self-play", xscale="log")
    axes.set_ylabel(f"wins against {baseline}")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.locator_params(axis="y", steps=[1, 5, 10])
    axes.grid(alpha=0.3)


if __name__ == "__main__":
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, version in zip(figure.subplots(1, 2), ("1.5", "1.2"), strict=True):
        draw(axes, version)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(ROOT / "docs/figures/scale.png", dpi=120)
