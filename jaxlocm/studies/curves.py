"""The learning curves of a study's variants, each over its seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxlocm.config.conditions import Conditions, grouped
from jaxlocm.studies.statistics import on_one_grid
from jaxlocm.studies.summaries import TEST_OF_METRIC, Summary
from jaxlocm.view.plots import AXES, Curves, save_comparison

Variants = Mapping[str, Sequence[Summary]]
BANDS = "Lines are means over seeds, and bands one standard deviation."


def curves_of(runs: Sequence[Summary], axis: str, metric: str = "win_rate") -> Curves:
    return on_one_grid([(getattr(run.curve, axis), getattr(run.curve, metric)) for run in runs])


def draw(path: Path, variants: Variants, metric: str) -> None:
    curves = {
        name: {axis: curves_of(runs, axis, metric) for axis in AXES}
        for name, runs in variants.items()
    }
    test = TEST_OF_METRIC[metric]
    played = {name: runs[0].results[test].conditions for name, runs in variants.items()}
    save_comparison(path, curves, f"{caption(played)} {BANDS}", metric)


def caption(conditions: Mapping[str, Conditions]) -> str:
    groups = grouped((name, str(each)) for name, each in conditions.items())
    if len(groups) == 1:
        return f"Validated {next(iter(groups))}."
    return " ".join(f"{names}: validated {played}." for played, names in groups.items())
