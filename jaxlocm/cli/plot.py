"""`jaxlocm plot`"""

import argparse
import sys

from jaxlocm.cli.options import picture, unused_path
from jaxlocm.runs.folder import RunFolder
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", type=as_path, metavar="RUN", help="finished or not")
    parser.add_argument(
        "--metric", default="win_rate", metavar="NAME", help="of metrics.jsonl (default: win_rate)"
    )
    parser.add_argument(
        "--out", type=picture, metavar="FILE", help=".png, .svg or .pdf (default: runs.png)"
    )


def run(options: argparse.Namespace) -> None:
    import numpy as np

    from jaxlocm.view.plots import save_comparison

    curves, opponents = {}, set()
    for folder in map(RunFolder, options.runs):
        games, seconds, values = np.array(folder.curve(options.metric)).T
        curves[str(folder.path)] = {
            "games": (games, values[None]),
            "seconds": (seconds, values[None]),
        }
        opponents.add(folder.config().opponent)
    title = f"Validated against {' or '.join(sorted(opponents))}" * (options.metric == "win_rate")
    save_comparison(out := options.out or unused_path("runs.png"), curves, title, options.metric)
    print(f"Wrote {out}", file=sys.stderr)
