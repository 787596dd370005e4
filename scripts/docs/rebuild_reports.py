"""Makes the reports and pictures in docs/results again, from the summaries in results/.

python scripts/docs/rebuild_reports.py [NAME ...]
"""

import shutil
import sys
import tempfile
from pathlib import Path

from jaxlocm.studies.folder import StudyFolder
from jaxlocm.studies.plans import load_ablation
from jaxlocm.studies.report import write_report

ROOT = Path(__file__).parents[2]


def rebuild(name: str, out: Path) -> None:
    """The study's file gives the order of the variants, and the levels."""
    plan = load_ablation(next(ROOT.glob(f"*/ablate-{name}.toml"), name))
    with tempfile.TemporaryDirectory() as path:
        folder = StudyFolder(Path(path))
        shutil.copytree(ROOT / "results" / name, folder.path, dirs_exist_ok=True)
        study = folder.study()
        study.variants = {variant: study.variants[variant] for variant in plan.variants}
        study.levels = plan.levels or []
        write_report(folder, study)
        report = Path(shutil.copy(folder.path / "report.md", out)).read_text()
        for picture in folder.path.glob("*.png"):
            if f"({picture.name})" in report:
                shutil.copy(picture, out)


if __name__ == "__main__":
    for name in sys.argv[1:] or [path.parent.name for path in ROOT.glob("results/*/summaries")]:
        (pages := ROOT / "docs/results" / name).mkdir(exist_ok=True)
        rebuild(name, pages)
