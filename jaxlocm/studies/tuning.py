"""Bayesian search for hyperparameters, by optuna's TPE.

`trials.json` is all its state: the next trial follows from those before it, so a search that was
stopped asks for the same one again, and resumes its run.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import as_toml, varied, with_overrides
from jaxlocm.config.resuming import as_begun, begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import Stored, StoredConfig
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.loading import fixed_opponents_of, opponent_of
from jaxlocm.nets.building import training_env
from jaxlocm.runs.folder import OnRunMetrics, RunFolder
from jaxlocm.runs.recovery import continued_inputs, inputs_of
from jaxlocm.runs.run import Diverged, run_training
from jaxlocm.runs.trainer import DEVICE_AXIS
from jaxlocm.storage.locations import find_checkpoint
from jaxlocm.storage.manifest import read_document, read_manifest
from jaxlocm.studies.ablation import rehearsed
from jaxlocm.studies.plans import Choices, Range, Search
from jaxlocm.system.errors import JaxlocmError, needs_extra
from jaxlocm.system.files import locked, write_text

with needs_extra("tune"):
    import optuna
    from optuna import distributions

RANDOM_TRIALS = 4  # before the model takes over
DIVERGED = "the loss became NaN"
OF_THE_SCORE = "decks", "cards", "generator", "champion"


class Trial(BaseModel):
    fields: dict[str, Any]
    win_rate: float = 0  # a failure scores nothing, so that the search keeps away from it
    failure: str | None = None
    conditions: Conditions | None = None  # of the win rate; earlier releases did not record these
    inputs: dict[str, str] | None = None

    @property
    def has_run(self) -> bool:
        return self.failure in (None, DIVERGED)


class Study(Stored):
    base: StoredConfig
    space: dict[str, Range | Choices]
    trials: list[Trial] = Field(default_factory=list)

    @property
    def best(self) -> Trial:
        return max(self.trials, key=lambda trial: (trial.failure is None, trial.win_rate))

    def config_of(self, trial: Trial) -> Config:
        return varied(self.base, trial.fields)

    def conditions_of(self, trial: Trial) -> Conditions:
        return trial.conditions or _conditions(self.config_of(trial), {})


def tune(
    search: Search, out: Path, on_metrics: OnRunMetrics, stores_program: bool = False
) -> Study:
    """Maximises the score of a run's last validation, and writes the winner's `best.toml`."""
    file = out / "trials.json"
    with locked(out, "a study folder"):
        search, study = _as_it_was_begun(search, file, RunFolder(out / "runs" / "trial-0"))
        for trial in filter(lambda trial: trial.has_run, study.trials):
            config = study.config_of(trial)
            continued_inputs(trial.inputs, inputs_of(config), config)
        if varies := [name for name in OF_THE_SCORE if name in study.space]:
            warnings.warn(
                f"the space varies {', '.join(varies)}, and so what the trials are scored on",
                stacklevel=1,
            )
        for number in range(max(search.trials, len(study.trials))):
            if number == len(study.trials):
                study.trials.append(Trial(fields=_suggestion(study)))
            elif study.trials[number].has_run:
                continue  # and one that could not is tried again, since its cause may be gone
            folder, share = out / "runs" / f"trial-{number}", min(number / search.trials, 1)
            study.trials[number] = _trial(
                search.base, study.trials[number].fields, folder, on_metrics, share, stores_program
            )
            # If none can run, the fault is hardly theirs, and the folder stays free.
            if any(trial.has_run for trial in study.trials):
                write_text(file, study.model_dump_json(indent=1) + "\n")
        if study.best.failure:
            raise JaxlocmError(f"every trial failed; the first because {study.best.failure}")
        write_text(out / "best.toml", as_toml(with_overrides(search.base, study.best.fields)))
    return study


def _trial(
    base: Config,
    fields: dict[str, Any],
    folder: Path,
    on_metrics: OnRunMetrics,
    share_done: float,
    stores_program: bool,
) -> Trial:
    """A space may hold combinations that cannot be run. What is missing is no fault of theirs."""
    try:
        config = varied(base, fields)
    except JaxlocmError as error:
        return Trial(fields=fields, failure=str(error))
    inputs = inputs_of(config)
    training_env(config), opponent_of(config), fixed_opponents_of(config)
    try:
        rehearsed(config).sharded(DEVICE_AXIS, jax.device_count())
    except JaxlocmError as error:
        return Trial(fields=fields, failure=str(error))
    warn_of_unread_options(config)
    trial = Trial(fields=fields, conditions=_conditions(config, inputs), inputs=inputs)
    report = functools.partial(on_metrics, folder.name, config, share_done)
    try:
        run_training(config, folder, resume=True, on_metrics=report, stores_program=stores_program)
        trial.win_rate = read_manifest(find_checkpoint(RunFolder(folder).latest)).progress.score
    except Diverged:
        trial.failure = DIVERGED
    return trial


def _conditions(config: Config, inputs: dict[str, str]) -> Conditions:
    """Of the win rate by which a run picks its best checkpoint."""
    conditions = Conditions.of(config, inputs, champion=config.champion)
    return conditions.model_copy(update={"games": config.validation_games})


def _as_it_was_begun(search: Search, file: Path, first: RunFolder) -> tuple[Search, Study]:
    if not file.exists():
        if first.config_file.exists():  # it was stopped in its first trial
            run = first.config()
            search = as_begun(
                search, search.read_again, run, lambda s: differences(s.base, run, s.space)
            )
        return search, Study(format=begun_in(search.base), base=search.base, space=search.space)
    saved = read_document(file, Study)

    def misfits(reading: Search) -> list[str]:
        return differences(saved.base, reading.base) + ["space"] * (saved.space != reading.space)

    search = as_begun(search, search.read_again, saved.base, misfits)
    for name in misfits(search):
        raise JaxlocmError(f"{file} is of a search with another {name}; change --out")
    return search, saved


def _suggestion(study: Study) -> dict[str, Any]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {name: _distribution(dimension) for name, dimension in study.space.items()}
    seed = (study.base.seed + len(study.trials)) % 2**32
    sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed)
    model = optuna.create_study(direction="maximize", sampler=sampler)
    model.add_trials(
        optuna.create_trial(params=trial.fields, distributions=space, value=trial.win_rate)
        for trial in study.trials
    )
    return model.ask(space).params


def _distribution(dimension: Range | Choices) -> distributions.BaseDistribution:
    if not isinstance(dimension, Range):
        return distributions.CategoricalDistribution(dimension)
    if isinstance(dimension.low, int) and isinstance(dimension.high, int):
        return distributions.IntDistribution(dimension.low, dimension.high, dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)
