"""Bayesian search for hyperparameters, by optuna's TPE.

`trials.json` is all its state: the next trial follows from those before it, so a search that was
stopped asks for the same one again, and resumes its run.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import as_toml, continued, differences
from jaxlocm.config.schema import BUDGET, FOLLOW_THE_BUDGET, Config
from jaxlocm.runs.folder import OnRunMetrics, RunFolder, Stopped
from jaxlocm.runs.run import Diverged, Evaluation, inputs_of, require_same_inputs, run_seeds
from jaxlocm.storage.formats import Stored, read_document
from jaxlocm.studies.ablation import misspelt_options, settings_read
from jaxlocm.studies.folder import Result, budget_of, in_one_line, require_free, results_in
from jaxlocm.studies.plans import CHAMPION_TEST, METRIC_OF_TEST, OWN_TEST, Choices, Range, Search
from jaxlocm.system.errors import JaxlocmError, located, needs_extra
from jaxlocm.system.files import locked, write_text

with needs_extra("tune"):
    import optuna
    from optuna import distributions

RANDOM_TRIALS = 4  # before the model takes over
MOST_DRAWS = 1000  # for a trial that is new
DIVERGED = "the loss became NaN"
OUTPUTS = "best.toml", "runs/*", "study.json", "run.json"


class Trial(BaseModel):
    fields: dict[str, Any]
    win_rate: float = 0  # a failure scores nothing, so that the search keeps away from it
    failure: str | None = None
    conditions: Conditions | None = None  # of the win rate, which is that of the last validation
    inputs: dict[str, str] | None = None
    test: Result | None = None  # of the same weights on fresh deals, which play no part in choosing

    @property
    def has_run(self) -> bool:
        return self.failure in (None, DIVERGED)


class Trials(Stored):
    """`trials.json`."""

    base: Config
    written: list[str] = Field(default_factory=list)  # the fields of that which are no defaults
    space: dict[str, Range | Choices]
    trials: list[Trial] = Field(default_factory=list)

    @property
    def best(self) -> Trial:
        return max(self.trials, key=lambda trial: (trial.failure is None, trial.win_rate))


def tune(search: Search, out: Path, on_metrics: OnRunMetrics) -> Trials:
    """Maximises the win rate of a run's last validation, and writes the winner's `best.toml`."""
    file = out / "trials.json"
    with locked(out, "a study folder"):
        study = _as_far_as_it_came(search, file)
        # It keeps the defaults that it began with.
        kept = {*differences(study.base, search.base), *BUDGET, *FOLLOW_THE_BUDGET}
        config_with = functools.partial(search.config_with, study.base.model_dump(include=kept))
        for trial in filter(lambda trial: trial.has_run, study.trials):
            config = config_with(trial.fields)
            require_same_inputs(trial.inputs, inputs_of(config), config)
        for number in range(max(search.trials, len(study.trials))):
            if number == len(study.trials):
                if (fields := _suggestion(study)) is None:
                    break
                study.trials.append(Trial(fields=fields, failure="it has not run"))
            if study.trials[number].has_run:
                continue  # and one that could not is tried again, since its cause may be gone
            name, share = f"trial-{number}", min(number / search.trials, 1)
            report = functools.partial(on_metrics, name, study.base, share)
            study.trials[number] = _trial(study, number, config_with, out / "runs" / name, report)
            # If none can run, the fault is hardly theirs, and the folder stays free.
            if any(trial.has_run for trial in study.trials):
                write_text(file, study.model_dump_json(indent=1) + "\n")
        if study.best.failure:
            raise JaxlocmError(f"every trial failed; the first because {study.best.failure}")
        write_text(out / "best.toml", as_toml(config_with(study.best.fields)))
    return study


def _as_far_as_it_came(search: Search, file: Path) -> Trials:
    if not file.exists():
        require_free(file.parent, OUTPUTS, {f"trial-{n}" for n in range(search.trials)})
        written = sorted(search.base.model_fields_set)
        return Trials(base=search.base, written=written, space=search.space)
    study = read_document(file, Trials)
    with located(f"{file} is of another search; change --out"):
        now = continued(study.base, search.base, also=study.written)
        if study.space != search.space or budget_of(now) != budget_of(study.base):
            raise JaxlocmError("its space or its budget differs")
    study.space = search.space  # which says whether its ranges are of whole numbers
    return study


def _trial(study: Trials, number: int, config_with: Callable, out: Path, report: Callable) -> Trial:
    """A space may hold combinations that cannot be run. A wrong file is no fault of theirs."""
    fields = study.trials[number].fields
    try:
        config = config_with(fields)
    except JaxlocmError as error:
        return Trial(fields=fields, failure=str(error))
    conditions = Evaluation.of(config, champion=config.champion).conditions
    conditions = conditions.model_copy(update={"games": config.validation_games})
    trial = Trial(fields=fields, conditions=conditions, inputs=inputs_of(config))
    try:
        read = fields.keys() & settings_read(config, jax.device_count())
        unread = fields.keys() - read
        if not any(each.has_run for each in study.trials):
            unread |= {f"options.{name}" for name in misspelt_options(config)}
        # Whether a setting is read may follow from the choice of a part, but not from a number.
        if unread and not any(isinstance(fields[name], str | bool) for name in read):
            raise JaxlocmError(f"training reads no {' or '.join(sorted(unread))}")
        for earlier in study.trials[:number]:
            if earlier.has_run and all(earlier.fields[name] == fields[name] for name in read):
                return earlier.model_copy(update={"fields": fields})
        run_seeds({out: config}, resume=True, on_metrics=report)
    except Stopped:
        raise
    except Exception as error:
        trial.failure = DIVERGED if isinstance(error, Diverged) else in_one_line(error)
        return trial
    test = CHAMPION_TEST if config.champion else OWN_TEST
    trial.win_rate = list(RunFolder(out).rows())[-1][METRIC_OF_TEST[test]]
    trial.test = results_in(RunFolder(out))[test]
    return trial


def _suggestion(study: Trials) -> dict[str, Any] | None:
    """Never that of an earlier trial, which would be the same run. None if no other is left."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {name: _distribution(dimension) for name, dimension in study.space.items()}
    seed = (study.base.seed + len(study.trials)) % 2**32
    sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed)
    model = optuna.create_study(direction="maximize", sampler=sampler)
    model.add_trials(
        optuna.create_trial(params=trial.fields, distributions=space, value=trial.win_rate)
        for trial in study.trials
    )
    by_chance = optuna.samplers.RandomSampler(seed)
    for _ in range(MOST_DRAWS):
        if (fields := model.ask(space).params) not in (trial.fields for trial in study.trials):
            return fields
        model.sampler = by_chance  # the model would insist
    return None


def _distribution(dimension: Range | Choices) -> distributions.BaseDistribution:
    if not isinstance(dimension, Range):
        return distributions.CategoricalDistribution(dimension)
    if isinstance(dimension.low, int) and isinstance(dimension.high, int):
        return distributions.IntDistribution(dimension.low, dimension.high, dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)
