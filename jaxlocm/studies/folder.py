"""The folder that an ablation writes. It alone says what is planned, and what is finished."""

import contextlib
import json
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import with_overrides
from jaxlocm.config.resuming import begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import Stored, StoredConfig
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies.summaries import Summary
from jaxlocm.system.documents import read_document
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_text, write_text

WITHOUT_EFFECT = "seed", "allow_cpu", "keep_checkpoints"  # on a variant's results


class Run(NamedTuple):
    variant: str
    seed: int

    @classmethod
    def named(cls, name: str) -> Self | None:
        variant, _, seed = name.rpartition("-")
        return cls(variant, int(seed)) if variant and seed.isascii() and seed.isdecimal() else None

    def __str__(self) -> str:
        return f"{self.variant}-{self.seed}"


Batch = tuple[Run, ...]
"""Seeds of one variant that train together."""


class Variant(Stored):
    config: StoredConfig
    seeds: list[int]
    inputs: dict[str, str] | None = None
    tests: dict[str, Conditions] = Field(default_factory=dict)  # besides the config's own

    def config_for(self, run: Run) -> Config:
        return with_overrides(self.config, {"seed": run.seed})

    def is_answered_by(self, summary: Summary) -> bool:
        tested = {name: result.conditions for name, result in summary.tests.items()}
        is_tested = all(tested.get(name) == asked for name, asked in self.tests.items())
        return is_tested and not differences(summary.config, self.config, WITHOUT_EFFECT)


class Study(BaseModel):
    """`study.json`: all that has been asked of this folder."""

    format: int = 1
    variants: dict[str, Variant] = {}  # the first is the baseline
    levels: list[float] = [0.5, 0.592]  # the 1.5 paper's mean, and its best
    devices: int = Field(default=1, ge=1)  # for each run

    @property
    def runs(self) -> list[Run]:
        return [Run(name, seed) for name, each in self.variants.items() for seed in each.seeds]


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.study_file = path, path / "study.json"
        self.summaries, self.logs = path / "summaries", path / "logs"

    def holds_a_study(self) -> bool:
        return self.study_file.is_file() or self.summaries.is_dir()

    def study(self) -> Study:
        """With every run that has begun, even if it was copied here or is an earlier release's."""
        study = read_document(self.study_file, Study) if self.study_file.exists() else Study()
        begun = {run: configs[0] for run in self._runs() if (configs := self.configs_of(run))}
        for name in [*self._order_in_report(), *(run.variant for run in begun)]:
            if runs := [run for run in begun if run.variant == name]:
                config = begun[runs[0]]
                found = Variant(format=begun_in(config), config=config, seeds=[])
                variant = study.variants.setdefault(name, found)
                variant.seeds = list(dict.fromkeys([*variant.seeds, *(run.seed for run in runs)]))
        return study

    def _runs(self) -> list[Run]:
        names = [path.stem for path in self.summaries.glob("*.json")]
        names += [path.name for path in self.path.glob("runs/*")]
        return sorted(set(filter(None, map(Run.named, names))))

    def _order_in_report(self) -> list[str]:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return list(json.loads(read_text(self.path / "report.json"))["variants"])
        return []

    def write(self, study: Study) -> None:
        self.summaries.mkdir(exist_ok=True)
        write_text(self.study_file, study.model_dump_json(indent=1) + "\n")

    def run_folder(self, run: Run) -> RunFolder:
        return RunFolder(self.path / "runs" / str(run))

    def summary_file(self, run: Run) -> Path:
        return self.summaries / f"{run}.json"

    def summary(self, run: Run) -> Summary | None:
        if not (file := self.summary_file(run)).exists():
            return None
        summary = read_document(file, Summary)
        if summary.config.seed != run.seed:
            raise JaxlocmError(f"{file} is of a run with seed {summary.config.seed}")
        return summary

    def write_summary(self, run: Run, summary: Summary) -> None:
        """One that it replaces is kept, since the weights that it describes may be gone."""
        if (before := self.summary(run)) and before.model_dump() != summary.model_dump():
            (kept := self.summaries / "superseded").mkdir(exist_ok=True)
            number = len(list(kept.glob(f"{run}.*.json"))) + 1
            write_text(kept / f"{run}.{number}.json", before.model_dump_json() + "\n")
        self.summaries.mkdir(exist_ok=True)
        write_text(self.summary_file(run), summary.model_dump_json() + "\n")

    def configs_of(self, run: Run) -> list[Config]:
        """Of its folder and of its summary, which differ while it is being extended."""
        folder, summary = self.run_folder(run), self.summary(run)
        configs = [folder.config()] if folder.config_file.exists() else []
        return configs + ([summary.config] if summary else [])

    def finished(self, study: Study, run: Run) -> Summary | None:
        summary = self.summary(run)
        return summary if summary and study.variants[run.variant].is_answered_by(summary) else None

    def results(self, study: Study) -> dict[str, list[Summary]]:
        """Of the finished runs, by their variants."""
        results: dict[str, list[Summary]] = {}
        for run in study.runs:
            if summary := self.finished(study, run):
                results.setdefault(run.variant, []).append(summary)
        return results
