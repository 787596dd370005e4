"""Makes the reports and pictures in docs/results again, from the summaries in results/.

python scripts/docs/rebuild_reports.py [NAME ...]
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import jaxlocm

ROOT = Path(__file__).parents[2]


def rebuild(name: str, out: Path) -> None:
    """An ablation whose summaries are all there trains nothing, and only writes its report."""
    summaries = ROOT / "results" / name / "summaries"
    preset = f"ablate-{name}" if (ROOT / f"configs/ablate-{name}.toml").exists() else name
    clock = json.loads(next(summaries.iterdir()).read_text())["config"].get("clock", "wall")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(summaries, Path(folder, "summaries"))
        jaxlocm.ablate(preset, folder, clock=clock)
        if Path(folder, "runs").exists():
            sys.exit(f"error: {summaries} lacks some of the runs of {preset}")
        for path in (Path(folder, "report.md"), *Path(folder).glob("*.png")):
            shutil.copy(path, out)


if __name__ == "__main__":
    for name in sys.argv[1:] or [path.parent.name for path in ROOT.glob("results/*/summaries")]:
        (pages := ROOT / "docs/results" / name).mkdir(exist_ok=True)
        rebuild(name, pages)
