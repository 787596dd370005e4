"""`jaxlocm plot`"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxlocm.cli.options import picture, unused_path
from jaxlocm.config.conditions import Conditions
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies.folder import Run, StudyFolder
from jaxlocm.studies.summaries import TEST_OF_METRIC, Summary
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.spelling import as_path

Points = Sequence[tuple[float, float, float]]  # the games, the seconds and the metric


class Line(NamedTuple):
    name: str
    runs: Sequence[Points]
    conditions: Conditions | None  # if the metric is a win rate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=as_path,
        metavar="RUN_OR_STUDY",
        help="a run, finished or not; or a study, which gives a line for each variant",
    )
    parser.add_argument(
        "--metric", default="win_rate", metavar="NAME", help="of metrics.jsonl (default: win_rate)"
    )
    parser.add_argument("--axis", choices=("games", "seconds"), help="default: a panel for each")
    parser.add_argument(
        "--out",
        type=picture,
        metavar="FILE",
        help=".png, or .svg or .pdf for one column of a paper (default: runs.png)",
    )


def run(options: argparse.Namespace) -> None:
    paths, metric, lines = list(dict.fromkeys(options.runs)), options.metric, list[Line]()
    for path in paths:
        if (study := StudyFolder(path)).holds_a_study():
            lines += _variants(study, metric, f"{path}/" * (len(paths) > 1))
        else:
            lines.append(_run(path, metric))

    import numpy as np

    from jaxlocm.studies.curves import BANDS, caption
    from jaxlocm.studies.statistics import on_one_grid
    from jaxlocm.view.plots import AXES, save_comparison

    curves = {
        line.name: {
            axis: on_one_grid([np.transpose(points)[[column, -1]] for points in line.runs])
            for column, axis in enumerate(AXES)
            if options.axis in (None, axis)
        }
        for line in lines
    }
    words = [caption({line.name: line.conditions for line in lines if line.conditions})]
    words += [BANDS] * any(len(line.runs) > 1 for line in lines)
    save_comparison(out := options.out or unused_path("runs.png"), curves, " ".join(words), metric)
    print(f"Wrote {out}", file=sys.stderr)


def _run(path: Path, metric: str) -> Line:
    folder = RunFolder(path)
    points, inputs = folder.curve(metric), folder.summary().get("inputs") or {}
    conditions = Conditions.of(folder.config(), inputs, champion=metric == "champion_win_rate")
    return Line(str(path), [points], conditions if metric in TEST_OF_METRIC else None)


def _variants(folder: StudyFolder, metric: str, prefix: str) -> Iterator[Line]:
    def points(run: Run, summary: Summary) -> Points:
        curve = summary.curve
        if metric in TEST_OF_METRIC and (rates := getattr(curve, metric)):
            return list(zip(curve.games, curve.seconds, rates, strict=True))
        return folder.run_folder(run).curve(metric)

    if not (variants := folder.results(study := folder.study())):
        raise JaxlocmError(f"no run in {folder.path} has finished yet; plot those in its runs/")
    if left := [str(run) for run in study.runs if not folder.finished(study, run)]:
        print(f"These have not finished, and are left out: {', '.join(left)}", file=sys.stderr)
    for name, summaries in variants.items():
        runs = [points(Run(name, each.config.seed), each) for each in summaries]
        result = summaries[0].results.get(TEST_OF_METRIC.get(metric, ""))
        yield Line(prefix + name, runs, result.conditions if result else None)
