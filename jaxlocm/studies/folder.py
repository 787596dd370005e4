"""The folder that an ablation writes. It alone says what is planned, and what is finished."""

import contextlib
import json
import math
import traceback
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import differences, with_overrides
from jaxlocm.config.schema import BUDGET, MOST_GAMES, Config
from jaxlocm.runs.folder import RunFolder, Stopped
from jaxlocm.storage.formats import Stored, read_document
from jaxlocm.studies.plans import WITHOUT_EFFECT
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_text, write_text

MAY_CHANGE = (*BUDGET, "test_games", *WITHOUT_EFFECT)  # in a variant that has begun
OUTPUTS = "report.*", "comparisons.csv", "curves.*", "curves-*", "summaries/*", "runs/*", "run.json"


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


class Curve(BaseModel):
    """A point for each validation."""

    games: list[int]
    seconds: list[float]  # of training alone: compiling, evaluating and saving are left out
    win_rate: list[float]
    champion_win_rate: list[float] | None = None

    def of(self, metric: str) -> list[tuple[int, float, float]]:
        return list(zip(self.games, self.seconds, getattr(self, metric), strict=True))


class Result(BaseModel):
    """Of the last weights, on the test deals."""

    conditions: Conditions
    win_rate: float
    ci95: tuple[float, float] | None


class Summary(Stored):
    """All that a report needs of a finished run."""

    config: Config
    machine: str
    parameters: int
    weights: str | None = None  # their digest
    steps: int
    win_rate: float
    ci95: tuple[float, float]
    champion_win_rate: float | None = None
    statistics: dict[str, float]  # of the games against the config's opponent
    metrics: dict[str, float]  # the means over the last tenth of the training
    curve: Curve
    tests: dict[str, Result]
    inputs: dict[str, str] | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    budget_changed_at: list[int] = Field(default_factory=list)  # games


Results = dict[str, list[Summary]]  # by their variants


class Budget(NamedTuple):
    games: int
    minutes: float

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(config.games, config.minutes or math.inf)


def budget_in_words(config: Config) -> str:
    games = f"{config.games:,} games"
    if not config.minutes:
        return games
    minutes = f"{config.minutes:g} min of {'processor' if config.clock == 'cpu' else 'wall'} time"
    return f"{games} or {minutes}" if config.games < MOST_GAMES else minutes


class Variant(Stored):
    config: Config
    written: list[str] = Field(default_factory=list)  # the fields that are no defaults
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
    levels: list[float] = []
    devices: int = Field(default=1, ge=1)  # for each run

    @property
    def runs(self) -> list[Run]:
        return [Run(name, seed) for name, each in self.variants.items() for seed in each.seeds]


def require_free(folder: Path, patterns: tuple[str, ...], own_runs: Container[str]) -> None:
    """For a new study, which must not write over anything that is not its own."""
    for pattern in patterns:
        if taken := [path for path in folder.glob(pattern) if path.name not in own_runs]:
            raise JaxlocmError(f"{min(taken)} is not this study's; change --out")


def in_one_line(error: Exception) -> str:
    reason = str(error).strip().partition("\n")[0]
    return reason if isinstance(error, JaxlocmError) else f"{type(error).__name__}: {reason}"


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.study_file = path / "study.json"
        self.summaries = path / "summaries"

    def holds_a_study(self) -> bool:
        summarised = (Run.named(path.stem) for path in self.summaries.glob("*.json"))
        return self.study_file.is_file() or any(summarised)

    def study(self) -> Study:
        """With every run that has begun, even if it was only copied here."""
        study = read_document(self.study_file, Study) if self.study_file.exists() else Study()
        names = [path.stem for path in self.summaries.glob("*.json")]
        names += [path.name for path in self.path.glob("runs/*")]
        begun = sorted(run for run in set(map(Run.named, names)) if run and self.configs_of(run))
        for name in [*self._order_in_report(), *(run.variant for run in begun)]:
            if runs := [run for run in begun if run.variant == name]:
                if name not in study.variants:
                    study.variants[name] = Variant(config=self.configs_of(runs[0])[0], seeds=[])
                seeds = study.variants[name].seeds
                seeds += [run.seed for run in runs if run.seed not in seeds]
        return study

    def _order_in_report(self) -> list[str]:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return list(json.loads(read_text(self.path / "report.json"))["variants"])
        return []

    def write(self, study: Study) -> None:
        self.summaries.mkdir(exist_ok=True)
        write_text(self.study_file, study.model_dump_json(indent=1) + "\n")

    def run_folder(self, run: Run) -> RunFolder:
        return RunFolder(self.path / "runs" / str(run))

    def configs_of(self, run: Run) -> list[Config]:
        """Of its folder and of its summary, which differ while it is being extended."""
        folder, summary = self.run_folder(run), self.summary(run)
        configs = [folder.config()] if folder.config_file.exists() else []
        return [*configs, summary.config] if summary else configs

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
        if (file := self.summary_file(run)).exists():
            (kept := self.summaries / "superseded").mkdir(exist_ok=True)
            write_text(kept / f"{run}.{len(self._superseded(run)) + 1}.json", read_text(file))
        write_text(file, summary.model_dump_json() + "\n")

    def _superseded(self, run: Run) -> list[Path]:
        """The oldest first."""
        files = self.summaries.glob(f"superseded/{run}.*.json")
        own = (file for file in files if file.stem.rpartition(".")[0] == str(run))
        return sorted(own, key=lambda file: (len(file.name), file.name))

    def is_finished(self, study: Study, run: Run) -> bool:
        summary = self.summary(run)
        return summary is not None and study.variants[run.variant].is_answered_by(summary)

    def results(self, study: Study) -> Results:
        """What can be reported. While budgets are being raised, that is the study as it was."""
        stages = {name: self._stages(name, each) for name, each in study.variants.items()}
        stages = {name: each for name, each in stages.items() if each}
        if not stages:
            raise JaxlocmError(f"no run in {self.path} has finished yet")
        asked = {name: Budget.of(study.variants[name].config) for name in stages}
        if all(asked[name] in each for name, each in stages.items()):
            return {name: each[asked[name]] for name, each in stages.items()}
        shared = set.intersection(*map(set, stages.values()))
        return {name: each[max(shared or each)] for name, each in stages.items()}

    def _stages(self, name: str, variant: Variant) -> Mapping[Budget, list[Summary]]:
        """Its summaries at each budget that the most of its seeds have finished."""
        stages: dict[Budget, dict[int, Summary]] = {}
        for run in (Run(name, seed) for seed in variant.seeds):
            if (last := self.summary(run)) is None:
                continue
            for each in [*(read_document(file, Summary) for file in self._superseded(run)), last]:
                is_same_run = each.inputs == last.inputs or not each.inputs
                if is_same_run and not differences(each.config, variant.config, MAY_CHANGE):
                    stages.setdefault(Budget.of(each.config), {})[run.seed] = each
        most = max(map(len, stages.values()), default=0)
        return {budget: list(each.values()) for budget, each in stages.items() if len(each) == most}

    def log_file(self, batch: Batch, suffix: str = "log") -> Path:
        (logs := self.path / "logs").mkdir(exist_ok=True)
        return logs / f"{batch[0]}.{suffix}"

    @contextlib.contextmanager
    def noting_failure(self, batch: Batch) -> Iterator[None]:
        """Whatever goes wrong with a batch is written down, so that the others can go on."""
        file = self.log_file(batch, "failed")
        try:
            yield
        except Stopped:
            raise
        except JaxlocmError as error:
            write_text(file, f"{in_one_line(error)}\n")
        except Exception as error:
            write_text(file, f"{in_one_line(error)} (see {file})\n\n{traceback.format_exc()}")

    def failure(self, batch: Batch) -> str | None:
        file = self.log_file(batch, "failed")
        return read_text(file).partition("\n")[0] if file.exists() else None
