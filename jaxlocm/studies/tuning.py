"""Bayesian search for hyperparameters, by optuna's TPE.

`trials.json` and the runs are all its state, so a search that was stopped goes on as if it had not.
"""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.presets import as_toml, continued, differences, with_overrides
from jaxlocm.config.schema import BUDGET, FOLLOW_THE_BUDGET, Config
from jaxlocm.loading import fixed_opponents_of, opponent_of
from jaxlocm.runs.folder import OnRunMetrics, Row, RunFolder, Stopped
from jaxlocm.runs.run import (
    CHAMPION,
    Diverged,
    Evaluation,
    inputs_of,
    require_same_inputs,
    run_seeds,
)
from jaxlocm.storage.formats import Stored, read_document
from jaxlocm.studies.ablation import results_in, settings_read
from jaxlocm.studies.folder import Result, in_one_line, require_free
from jaxlocm.studies.plans import CHAMPION_TEST, OWN_TEST, Choices, Range, Search, dotted
from jaxlocm.system.errors import InUse, JaxlocmError, located, needs_extra
from jaxlocm.system.files import locked, write_text

with needs_extra("tune"):
    import optuna
    from optuna import distributions

RANDOM_TRIALS = 4  # before the model takes over
DIVERGED = "the loss became NaN"
OUTPUTS = "best.toml", "runs/*", "study.json", "run.json"
Fields = dict[str, Any]


class Trial(BaseModel):
    fields: Fields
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
            folder = RunFolder(out / "runs" / f"trial-{number}")
            if number == len(study.trials):
                if (fields := _next_fields(study, folder)) is None:
                    break
                study.trials.append(Trial(fields=fields))
            elif study.trials[number].has_run:
                continue  # and one that could not is tried again, since its cause may be gone
            share = min(number / search.trials, 1)
            report = functools.partial(on_metrics, folder.path.name, study.base, share)
            study.trials[number] = _trial(study, number, config_with, folder, report)
            # If none can run, the fault is hardly theirs, and the folder stays free.
            if any(trial.has_run for trial in study.trials):
                write_text(file, study.model_dump_json(indent=1) + "\n")
        if study.best.failure:
            raise JaxlocmError(f"every trial failed; the first because {study.best.failure}")
        write_text(out / "best.toml", as_toml(config_with(study.best.fields)))
    return study


def _as_far_as_it_came(search: Search, file: Path) -> Trials:
    first, written = RunFolder(file.parent / "runs" / "trial-0"), search.base.model_fields_set
    if file.exists():
        study = read_document(file, Trials)
    else:
        require_free(file.parent, OUTPUTS, {f"trial-{n}" for n in range(search.trials)})
        study = Trials(base=search.base, written=sorted(written), space=search.space)
        if first.config_file.exists():  # it was stopped in its first trial
            tried = search.config_with(_fields_in(first, study))
            changed = differences(first.config(), tried)
            study.base = with_overrides(
                search.base, first.config().model_dump(include=set(changed))
            )
    with located(f"{file} is of another search; change --out"):
        now = continued(study.base, search.base, also=study.written)
        if study.space != search.space or set(differences(study.base, now)) & set(BUDGET):
            raise JaxlocmError("its space or its budget differs")
    study.space = search.space  # which says whether its ranges are of whole numbers
    return study


def _fields_in(folder: RunFolder, study: Trials) -> Fields:
    begun = dotted(folder.config().model_dump())
    return {name: begun[name] for name in study.space if name in begun}


def _trial(
    study: Trials,
    number: int,
    config_with: Callable[[Fields], Config],
    folder: RunFolder,
    on_metrics: Callable[[Row], object],
) -> Trial:
    """A space may hold combinations that cannot be run. What is missing is no fault of theirs."""
    fields = study.trials[number].fields
    try:
        config = config_with(fields)
    except JaxlocmError as error:
        return Trial(fields=fields, failure=str(error))
    inputs, scoring = inputs_of(config), Evaluation.of(config, champion=config.champion)
    opponent_of(config), fixed_opponents_of(config)
    try:
        read = settings_read(config, jax.device_count())
    except Exception as error:
        return Trial(fields=fields, failure=in_one_line(error))
    # Whether a setting is read may follow from another's choice of a part, but not from a number.
    has_choices = any(isinstance(fields[name], str | bool) for name in fields.keys() & read)
    if (unread := fields.keys() - read) and not has_choices:
        raise JaxlocmError(f"tune.space: training reads no {' or '.join(sorted(unread))}")
    for earlier in filter(lambda trial: trial.has_run, study.trials[:number]):
        if all(earlier.fields[name] == fields[name] for name in fields.keys() & read):
            return earlier.model_copy(update={"fields": fields})

    conditions = scoring.conditions.model_copy(update={"games": config.validation_games})
    trial = Trial(fields=fields, conditions=conditions, inputs=inputs)
    try:
        run_seeds({folder.path: config}, resume=True, on_metrics=on_metrics)
    except Diverged:
        return trial.model_copy(update={"failure": DIVERGED})
    except (Stopped, InUse):
        raise
    except Exception as error:
        return Trial(fields=fields, failure=in_one_line(error))
    trial.win_rate = list(folder.rows())[-1][f"{CHAMPION if config.champion else ''}win_rate"]
    trial.test = results_in(folder)[CHAMPION_TEST if config.champion else OWN_TEST]
    return trial


def _next_fields(study: Trials, folder: RunFolder) -> Fields | None:
    """Never those of an earlier trial, which would be the same run. None if no others are left."""
    if folder.config_file.exists():
        return _fields_in(folder, study)
    tried = [trial.fields for trial in study.trials]
    if len({tuple(each.values()) for each in tried}) >= math.prod(map(_size, study.space.values())):
        return None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {name: _distribution(dimension) for name, dimension in study.space.items()}
    seed = (study.base.seed + len(tried)) % 2**32
    sampler = optuna.samplers.TPESampler(n_startup_trials=RANDOM_TRIALS, seed=seed)
    model = optuna.create_study(direction="maximize", sampler=sampler)
    model.add_trials(
        optuna.create_trial(params=trial.fields, distributions=space, value=trial.win_rate)
        for trial in study.trials
    )
    fields = model.ask(space).params
    model.sampler = optuna.samplers.RandomSampler(seed)  # the model would insist
    while fields in tried:
        fields = model.ask(space).params
    return fields


def _size(dimension: Range | Choices) -> float:
    if not isinstance(dimension, Range):
        return len(dimension)
    is_finite = isinstance(dimension.low, int) or dimension.low == dimension.high
    return dimension.high - dimension.low + 1 if is_finite else math.inf


def _distribution(dimension: Range | Choices) -> distributions.BaseDistribution:
    if not isinstance(dimension, Range):
        return distributions.CategoricalDistribution(dimension)
    if isinstance(dimension.low, int) and isinstance(dimension.high, int):
        return distributions.IntDistribution(dimension.low, dimension.high, dimension.log)
    return distributions.FloatDistribution(dimension.low, dimension.high, dimension.log)
