"""The folder that an ablation writes. It alone says what is planned, and what is finished."""

import contextlib
import json
import math
import time
import warnings
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions, digests_of
from jaxlocm.config.presets import BUDGET, with_overrides
from jaxlocm.config.resuming import as_begun, begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import Stored, StoredConfig
from jaxlocm.runs.folder import RunFolder
from jaxlocm.runs.recovery import continued_inputs, inputs_of
from jaxlocm.storage.locations import newest_in
from jaxlocm.storage.manifest import read_document
from jaxlocm.studies.plans import Ablation, Summary, budget_in_words
from jaxlocm.system.errors import InUse, JaxlocmError, located
from jaxlocm.system.files import locked, read_text, write_text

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


MAY_CHANGE = (*BUDGET, "test_games", *WITHOUT_EFFECT)
TRIES_FOR_THE_LOCK = 100  # another command holds it only while it enters its own plan


def as_it_was_begun(plan: Ablation, folder: StudyFolder) -> Ablation:
    """In all of its variants, even those that have not started."""
    begun = [
        (run.variant, config)
        for run in folder.study().runs
        if run.variant in plan.variants
        for config in folder.configs_of(run)
    ]

    def misfits(reading: Ablation) -> list[str]:
        pairs = ((reading.variants.get(name), config) for name, config in begun)
        return [key for a, b in pairs for key in (differences(a, b, {"seed"}) if a else ["name"])]

    return as_begun(plan, plan.read_again, begun[0][1], misfits) if begun else plan


def enter(plan: Ablation, folder: StudyFolder) -> Study:
    """Writes `planned` down, for the jobs and for later reports."""
    for _ in range(TRIES_FOR_THE_LOCK):
        with contextlib.suppress(InUse), locked(folder.path, "a study folder"):
            folder.write(study := planned(plan, folder))
            return study
        time.sleep(0.1)
    raise InUse(f"another process is working in {folder.path}")


def planned(plan: Ablation, folder: StudyFolder) -> Study:
    """The folder's study, with the plan's variants and seeds added to it."""
    study = folder.study()
    begun = [run for run in study.runs if folder.configs_of(run)]
    spelt = {name.lower(): name for name in study.variants}
    variants = {}
    for name, config in plan.variants.items():
        if spelt.get(name.lower(), name) != name:
            raise JaxlocmError(f"{folder.path} has a variant {spelt[name.lower()]}, not {name}")
        runs = [run for run in begun if run.variant == name]
        seeds = plan.seeds + [run.seed for run in runs if run.seed not in plan.seeds]
        with located(f"variant {name}"):
            variants[name] = variant = Variant(
                format=begun_in(config),
                config=config,
                seeds=plan.seeds if seeds == plan.seeds else sorted(seeds),
                inputs=inputs_of(config),
                tests={
                    test: Conditions.of(tested, digests_of(tested))
                    for test, tested in plan.tests_of(config).items()
                },
            )
            for run in runs:
                _require_fit(variant, run, folder, is_named=run.seed in plan.seeds)
    # A command that names only some of the variants does not change the baseline.
    is_whole = variants.keys() >= study.variants.keys()
    return Study(
        variants=variants if is_whole else study.variants | variants,
        levels=study.levels if plan.levels is None else plan.levels,
        devices=devices_per_run(plan, folder),
    )


def devices_per_run(plan: Ablation, folder: StudyFolder) -> int:
    """Results depend on it, so it is fixed once a run has begun."""
    study = folder.study()
    if not (folder.study_file.exists() and any(map(folder.configs_of, study.runs))):
        return plan.devices or 1
    if plan.devices not in (None, study.devices):
        raise JaxlocmError(f"{folder.path} was begun with --devices {study.devices}; change --out")
    return study.devices


def left_to_do(plan: Ablation, study: Study, folder: StudyFolder) -> list[Run]:
    """The plan's unfinished runs, and its variants' other seeds if they only lack a test."""
    return [
        run
        for run in study.runs
        if run.variant in plan.variants
        and (run.seed in plan.seeds or folder.summary_file(run).exists())
        and not folder.finished(study, run)
    ]


def warn_of_changed_files(study: Study) -> None:
    """For a report that is made with no plan, perhaps far from the files that the runs read."""
    for variant in study.variants.values():
        with contextlib.suppress(JaxlocmError):
            for field, digest in digests_of(variant.config).items():
                if (variant.inputs or {}).get(field, digest) != digest:
                    name = getattr(variant.config, field)
                    warnings.warn(
                        f"{field} {name} has changed since the study used it", stacklevel=1
                    )


def _require_fit(variant: Variant, run: Run, folder: StudyFolder, is_named: bool) -> None:
    config, summary, place = variant.config, folder.summary(run), folder.run_folder(run)
    for saved in folder.configs_of(run):
        for name in differences(saved, config, MAY_CHANGE):
            raise JaxlocmError(
                f"{folder.summary_file(run) if summary else place.path} is of a run with another "
                f"{name}; change --out, or the variant's name"
            )
        if any(before > now for before, now in zip(_budget(saved), _budget(config), strict=True)):
            raise JaxlocmError(
                f"{run} is of a run with another budget ({budget_in_words(saved)}), which can "
                "only grow; change --out"
            )
    if not is_named and _budget(folder.configs_of(run)[0]) != _budget(config):
        raise JaxlocmError(f"a larger budget is for all of its seeds; add {run.seed} to --seeds")
    is_saved = newest_in(place.latest) is not None
    if summary and not is_saved and not variant.is_answered_by(summary):
        raise JaxlocmError(
            f"{run} cannot be trained or tested further, since its weights in {place.path} are "
            f"gone; to train it anew, delete {folder.summary_file(run)}"
        )
    if summary or is_saved:
        recorded = (summary.inputs if summary else None) or place.summary().get("inputs")
        continued_inputs(recorded, variant.inputs or {}, config)


def _budget(config: Config) -> tuple[int, float]:
    return config.games, config.minutes or math.inf
