"""The folder that an ablation writes. It alone says what is planned, and what is finished."""

import contextlib
import math
import traceback
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import MAY_CHANGE_ON_RESUMING, differences, with_overrides
from jaxlocm.config.schema import MOST_GAMES, Config
from jaxlocm.runs.folder import RunFolder, Stopped
from jaxlocm.storage.formats import Stored, read_document
from jaxlocm.studies.plans import CHAMPION_TEST, OWN_TEST, WITHOUT_EFFECT
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_text, write_text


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


class Unplayed(BaseModel):
    """A test that the agent cannot take."""

    conditions: Conditions
    reason: str


class Method(BaseModel):
    """What decides a metric's value, besides its name and the agent."""

    code: str | None = None  # the fingerprint of a user's function
    budget: float | None = None  # of the attacks


class Measure(BaseModel):
    """A metric of the last weights, or the reason why it does not apply to them."""

    method: Method
    value: float | None = None
    error: float = 0.0  # the standard error from its games, where that is known
    reason: str | None = None
    curve: list[tuple[int, float, float]] = []  # games, seconds and value at each kept checkpoint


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
    unplayed: dict[str, Unplayed] = Field(default_factory=dict)
    measures: dict[str, Measure] = Field(default_factory=dict)  # of the study's `metrics`
    inputs: dict[str, str] | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    budget_changed_at: list[int] = Field(default_factory=list)  # games


def budget_of(config: Config) -> tuple[int, float]:
    return config.games, config.minutes or math.inf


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
    metrics: dict[str, Method] = Field(default_factory=dict)
    place: dict[str, Any] = Field(default_factory=dict)  # in the grid

    def config_for(self, run: Run) -> Config:
        return with_overrides(self.config, {"seed": run.seed})

    def missing_from(self, summary: Summary) -> list[str]:
        """The tests and the metrics that it lacks, as they are asked for now."""
        tested = {
            name: each.conditions for name, each in (summary.tests | summary.unplayed).items()
        }
        measured = {name: each.method for name, each in summary.measures.items()}
        tests = [name for name, asked in self.tests.items() if tested.get(name) != asked]
        return tests + [name for name, asked in self.metrics.items() if measured.get(name) != asked]

    def is_answered_by(self, summary: Summary) -> bool:
        is_trained = not differences(summary.config, self.config, WITHOUT_EFFECT)
        return is_trained and not self.missing_from(summary)


class Study(BaseModel):
    """`study.json`: all that has been asked of this folder."""

    format: int = 2  # the first had no metrics, no grid, and fewer conditions of a test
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


def results_in(folder: RunFolder) -> dict[str, Result]:
    """Of the tests with which a run ends."""
    notes = folder.summary()
    return {
        name: Result(conditions=notes["tested"][f"{prefix}conditions"], **notes[f"{prefix}result"])
        for name, prefix in {OWN_TEST: "", CHAMPION_TEST: "champion_"}.items()
        if notes.get(f"{prefix}result")
    }


def in_one_line(error: Exception) -> str:
    reason = str(error).strip().partition("\n")[0]
    return reason if isinstance(error, JaxlocmError) else f"{type(error).__name__}: {reason}"


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.study_file = path / "study.json"
        self.summaries = path / "summaries"

    @property
    def specialists(self) -> "StudyFolder":
        """The opponents that this study trains are a study of their own."""
        return StudyFolder(self.path / "specialists")

    def holds_a_study(self) -> bool:
        summarised = (Run.named(path.stem) for path in self.summaries.glob("*.json"))
        return self.study_file.is_file() or any(summarised)

    def study(self) -> Study:
        """With every run that has begun, even if it was only copied here."""
        study = read_document(self.study_file, Study) if self.study_file.exists() else Study()
        names = [path.stem for path in self.summaries.glob("*.json")]
        names += [path.name for path in self.path.glob("runs/*")]
        for run in sorted(filter(None, set(map(Run.named, names)))):
            if configs := self.configs_of(run):
                found = Variant(config=configs[0], seeds=[])
                if run.seed not in (seeds := study.variants.setdefault(run.variant, found).seeds):
                    seeds.append(run.seed)
        return study

    def write(self, study: Study) -> None:
        self.summaries.mkdir(parents=True, exist_ok=True)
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
        if (file := self.summary_file(run)).exists() and self.summary(run) != summary:
            (kept := self.summaries / "superseded").mkdir(exist_ok=True)
            write_text(kept / f"{run}.{len(self._superseded(run)) + 1}.json", read_text(file))
        write_text(file, summary.model_dump_json() + "\n")

    def _superseded(self, run: Run) -> list[Path]:
        return list(self.summaries.glob(f"superseded/{run}.[0-9]*.json"))

    def is_finished(self, study: Study, run: Run) -> bool:
        summary = self.summary(run)
        return summary is not None and study.variants[run.variant].is_answered_by(summary)

    def results(self, study: Study) -> dict[str, list[Summary]]:
        """What can be reported. While budgets are being raised, that is the study as it was."""
        stages = {name: self._stages(name, each) for name, each in study.variants.items()}
        stages = {name: each for name, each in stages.items() if each}
        if not stages:
            raise JaxlocmError(f"no run in {self.path} has finished yet")
        asked = {name: budget_of(study.variants[name].config) for name in stages}
        if all(asked[name] in each for name, each in stages.items()):
            return {name: each[asked[name]] for name, each in stages.items()}
        shared = set.intersection(*map(set, stages.values()))
        return {name: each[max(shared or each)] for name, each in stages.items()}

    def _stages(self, name: str, variant: Variant) -> dict[tuple, list[Summary]]:
        """Its summaries at each budget that the most of its seeds have finished."""
        stages: dict[tuple, dict[int, Summary]] = {}
        for run in (Run(name, seed) for seed in variant.seeds):
            if (last := self.summary(run)) is None:
                continue
            for each in [*(read_document(file, Summary) for file in self._superseded(run)), last]:
                changed = differences(each.config, variant.config_for(run), MAY_CHANGE_ON_RESUMING)
                if not changed and each.inputs in (None, last.inputs):
                    stages.setdefault(budget_of(each.config), {})[run.seed] = each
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
        except Exception as error:
            details = "" if isinstance(error, JaxlocmError) else f" (see {file})"
            write_text(file, f"{in_one_line(error)}{details}\n\n{traceback.format_exc()}")

    def failure(self, batch: Batch) -> str | None:
        file = self.log_file(batch, "failed")
        return read_text(file).partition("\n")[0] if file.exists() else None
