"""Bayesian search for hyperparameters, by optuna's TPE.

`trials.json` is all its state: the next trial follows from those before it, so a search that was
stopped asks for the same one again, and resumes its run.
"""

import functools
from pathlib import Path
from typing import Any

import jax
from pydantic import BaseModel, Field

from jaxlocm.checkpoints.locations import find_checkpoint
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.presets import as_toml, varied, with_overrides
from jaxlocm.config.resuming import as_begun, begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import Stored, StoredConfig
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.runs.folder import OnRunMetrics, RunFolder
from jaxlocm.runs.run import Diverged, run_training
from jaxlocm.runs.trainer import DEVICE_AXIS
from jaxlocm.studies.plans import Choices, Range, Search
from jaxlocm.studies.rehearsal import rehearsed
from jaxlocm.system.documents import read_document
from jaxlocm.system.errors import JaxlocmError, needs_extra
from jaxlocm.system.files import locked, write_text

with needs_extra("tune"):
    import optuna
    from optuna import distributions

RANDOM_TRIALS = 4  # before the model takes over


class Trial(BaseModel):
    fields: dict[str, Any]
    win_rate: float = 0  # a failure scores nothing, so that the search keeps away from it
    failure: str | None = None


class Study(Stored):
    base: StoredConfig
    space: dict[str, Range | Choices]
    trials: list[Trial] = Field(default_factory=list)

    @property
    def best(self) -> Trial:
        return max(self.trials, key=lambda trial: (trial.failure is None, trial.win_rate))


def tune(
    search: Search, out: Path, on_metrics: OnRunMetrics, stores_program: bool = False
) -> Study:
    """Maximises the score of a run's last validation, and writes the winner's `best.toml`."""
    file = out / "trials.json"
    with locked(out, "a study folder"):
        search, study = _as_it_was_begun(search, file, RunFolder(out / "runs" / "trial-0"))
        for number in range(len(study.trials), search.trials):
            trial, folder = Trial(fields=_suggestion(study)), out / "runs" / f"trial-{number}"
            if isinstance(config := _config_or_reason(search.base, trial.fields), str):
                trial.failure = config
            else:
                report = functools.partial(on_metrics, folder.name, config, number / search.trials)
                try:
                    run_training(
                        config,
                        folder,
                        resume=True,
                        on_metrics=report,
                        stores_program=stores_program,
                    )
                    last = read_manifest(find_checkpoint(RunFolder(folder).latest))
                    trial.win_rate = last.progress.score
                except Diverged:
                    trial.failure = "the loss became NaN"
            study.trials.append(trial)
            write_text(file, study.model_dump_json(indent=1) + "\n")
        if study.best.failure:
            raise JaxlocmError(f"every trial failed; the first because {study.best.failure}")
        write_text(out / "best.toml", as_toml(with_overrides(search.base, study.best.fields)))
    return study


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


def _config_or_reason(base: Config, fields: dict[str, Any]) -> Config | str:
    """A space may hold combinations that cannot be run."""
    try:
        rehearsed(config := varied(base, fields)).sharded(DEVICE_AXIS, jax.device_count())
    except JaxlocmError as error:
        return str(error)
    warn_of_unread_options(config)
    return config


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
