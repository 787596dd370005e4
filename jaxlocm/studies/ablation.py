"""Trains every variant with every seed, skipping what is finished, and refusing what would mislead.

`run_ablation` is the whole of it: lay the plan over the folder's study, rehearse it, do the runs
that are left, and report.
"""

import contextlib
import functools
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxlocm.config.conditions import grouped
from jaxlocm.config.names import trained_agent
from jaxlocm.config.presets import continued, with_overrides
from jaxlocm.config.schema import FOLLOW_THE_BUDGET, READ, Config
from jaxlocm.config.unread import unread_options
from jaxlocm.learn.learner import make_learner
from jaxlocm.loading import opponent_of
from jaxlocm.runs.folder import OnRunMetrics, Row, stopping
from jaxlocm.runs.run import TEST, Evaluation, inputs_of, require_same_inputs, run_seeds
from jaxlocm.runs.trainer import DEVICE_AXIS
from jaxlocm.storage.checkpoints import config_of
from jaxlocm.storage.formats import NOT_RECORDED
from jaxlocm.storage.locations import newest_in
from jaxlocm.studies import folder as stored
from jaxlocm.studies import metrics, plans, scoring
from jaxlocm.studies.folder import Batch, Run, Study, StudyFolder, Variant, budget_of
from jaxlocm.studies.plans import SPECIALIST, SPECIALISTS_SEED, Ablation
from jaxlocm.studies.report import write_report
from jaxlocm.system.errors import JaxlocmError, as_path, located
from jaxlocm.system.files import locked
from jaxlocm.xla.guards import RAW_KEY, compiled_run

REPORTS = (
    "report.*",
    "comparisons.csv",
    "curves.*",
    "curves-*",
    "tests.p[nd][gf]",
    "grid-*.p[nd][gf]",
)
OUTPUTS = *REPORTS, "summaries/*", "runs/*", "specialists/*", "run.json"
Spread = Callable[[StudyFolder, Study, Sequence[Batch], OnRunMetrics], None]
"""Has `run_batch` called somewhere for each of the batches, and waits for them."""


@compiled_run()
def ablate(
    source: str | Path,
    out: str | Path,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: Sequence[int] | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    tests: Mapping[str, Mapping[str, Any]] | None = None,
    metrics: Sequence[str] | None = None,
    attack_budget: float | None = None,
    levels: Sequence[float] | None = None,
    devices: int | None = None,
    **overrides: Any,
) -> dict[str, Any]:
    """`jaxlocm ablate` as a function. It returns the content of `report.json`.

    Args:
        source: a preset or a file, which may have an `[ablate]` table.
        out: the folder for the runs and the report, which covers all the finished runs in it.
        variants: the fields that each variant changes, by its name. The first is the baseline.
        seeds: those with which each variant is trained.
        grid: values by their fields. Each variant is trained with each combination.
        tests: more conditions under which every variant is tested, as in `[ablate.tests]`.
        metrics: more figures of each agent: "elo", "exploitability", or a name of your own.
        attack_budget: the `budget` of `exploit`, for that metric.
        levels: the win rates for which the report gives the games that it took to reach them.
        devices: how many each run takes, by default 1.
        overrides: fields for all the variants.

    Raises:
        JaxlocmError: before any run starts, if a variant is wrong or the same as another, or if
            `out` is in use, or holds others' files or runs with other settings, inputs or code;
            or at the end, if a run or a metric failed, or a run came out as a copy of another.
    """
    overrides |= {"grid": grid, "tests": tests, "levels": levels, "devices": devices}
    overrides |= {"metrics": metrics, "attack_budget": attack_budget}
    plan = plans.load_ablation(source, variants, seeds, **overrides)
    return run_ablation(plan, StudyFolder(as_path(out, "out")), in_turn)


def run_ablation(
    plan: Ablation,
    folder: StudyFolder,
    spread: Spread,
    on_metrics: OnRunMetrics = lambda *_: None,
    together: bool | None = None,
) -> dict[str, Any]:
    """`together` runs a variant's seeds under `vmap`; by default, where that gains."""
    _rehearse(plan, planned(plan, folder), folder)  # so that a mistake leaves no folder behind
    with locked(folder.path, "a study folder"):
        folder.write(study := planned(plan, folder))
        if (opponents := _specialists(plan, study)).variants:
            with located(str(folder.specialists.path)):
                folder.specialists.write(theirs := planned(opponents, folder.specialists))
                if failures := _do(opponents, theirs, folder.specialists, spread, on_metrics):
                    raise JaxlocmError(failures)
            folder.write(study := planned(plan, folder))  # its tests now name their weights
        if not (failures := _do(plan, study, folder, spread, on_metrics, together)):
            return write_report(folder, study, changes_since(folder, study))
        if any(map(folder.summary, study.runs)):
            write_report(folder, study, changes_since(folder, study))
        raise JaxlocmError(failures)


def _do(
    plan: Ablation,
    study: Study,
    folder: StudyFolder,
    spread: Spread,
    on_metrics: OnRunMetrics,
    together: bool | None = None,
) -> str:
    """Has the runs made that are left, and says which of them failed."""
    batches = _left_to_do(plan, study, folder, together)
    for batch in batches:
        folder.log_file(batch, "failed").unlink(missing_ok=True)
    if batches:
        spread(folder, study, batches, on_metrics)
    failures = grouped(
        (str(run), folder.failure(batch) or f"it was lost; see {folder.log_file(batch)}")
        for batch in batches
        for run in batch
        if not folder.is_finished(study, run)
    )
    return "; ".join(f"{runs}: {reason}" for reason, runs in failures.items())


def _specialists(plan: Ablation, study: Study) -> Ablation:
    """Tests in the same game share one."""
    asking = (test for test in plan.tests.values() if test.opponent == SPECIALIST)
    configs = dict(scoring.specialist_for(test, study) for test in asking)
    return Ablation(configs, [SPECIALISTS_SEED], tests={}, levels=None, devices=study.devices)


def planned(plan: Ablation, folder: StudyFolder) -> Study:
    """The folder's study, with the plan's variants and seeds added to it. It writes nothing."""
    if not folder.holds_a_study():
        own_runs = {str(Run(name, seed)) for name in plan.variants for seed in plan.seeds}
        stored.require_free(folder.path, OUTPUTS, own_runs)
    study = folder.study()
    begun = [run for run in study.runs if folder.configs_of(run)]
    spelt = {name.lower(): name for name in study.variants}
    methods = {name: metrics.method_of(name, plan.attack_budget) for name in plan.metrics}
    variants = {}
    for name, asked in plan.variants.items():
        if spelt.get(name.lower(), name) != name:
            raise JaxlocmError(f"{folder.path} has a variant {spelt[name.lower()]}, not {name}")
        seeds = {*plan.seeds, *(run.seed for run in begun if run.variant == name)}
        with located(f"variant {name}"):
            config = _settled(name, asked, study, begun) if begun else asked
            variants[name] = Variant(
                config=config,
                written=sorted(asked.model_fields_set),
                seeds=sorted(seeds),
                inputs=inputs_of(config),
                metrics=methods,
                place=plan.places.get(name, {}),
            )
    for other in study.variants.values():  # one column must not mix two methods
        other.metrics = {name: methods.get(name, had) for name, had in other.metrics.items()}
    # A command that names only some of the variants does not change the baseline.
    is_whole = variants.keys() >= study.variants.keys()
    asked_now = Study(
        variants=variants if is_whole else study.variants | variants,
        levels=study.levels if plan.levels is None else plan.levels,
        devices=devices_per_run(plan, folder),
    )
    for name, variant in variants.items():
        with located(f"variant {name}"):
            for test_name, test in plan.tests.items():
                with located(f"test {test_name}"):
                    variant.tests[test_name] = scoring.conditions_of(
                        test, variant.config, asked_now, folder
                    )
            for run in (run for run in begun if run.variant == name):
                _require_fit(variant, study.variants[name], run, folder)
    return asked_now


def devices_per_run(plan: Ablation, folder: StudyFolder) -> int:
    """Results depend on it, so it is fixed once a run has begun."""
    study = folder.study()
    if not (folder.study_file.exists() and any(map(folder.configs_of, study.runs))):
        return plan.devices or 1
    if plan.devices not in (None, study.devices):
        raise JaxlocmError(f"{folder.path} was begun with --devices {study.devices}; change --out")
    return study.devices


def _settled(name: str, asked: Config, study: Study, begun: Sequence[Run]) -> Config:
    """A study that has begun keeps the defaults that it began with."""
    if before := study.variants.get(name):
        try:
            return continued(before.config, asked, also=before.written)
        except JaxlocmError as error:
            if name in (run.variant for run in begun):
                raise JaxlocmError(f"{error}; change --out, or the variant's name") from None
    # The others' sizes follow the budget that they began with, which may since have grown.
    first = study.variants[begun[0].variant]
    if budget_of(first.config) != budget_of(asked):
        return asked
    sizes = set(FOLLOW_THE_BUDGET) - asked.model_fields_set - set(first.written)
    return with_overrides(asked, first.config.model_dump(include=sizes))


def _require_fit(variant: Variant, before: Variant, run: Run, folder: StudyFolder) -> None:
    """What a run has done so far must be on the way to what its variant now asks."""
    if summary := folder.summary(run):
        for recorded in (summary.inputs, before.inputs):
            require_same_inputs(recorded, variant.inputs or {}, variant.config)
        if variant.is_answered_by(summary):
            return
    for had in folder.configs_of(run):
        if any(map(operator.gt, budget_of(had), budget_of(variant.config))):
            raise JaxlocmError(f"{run} has {stored.budget_in_words(had)}, which can only grow")
    if summary and not newest_in(folder.run_folder(run).latest):
        file = folder.summary_file(run)
        raise JaxlocmError(f"the weights of {run} are gone; to train it anew, delete {file}")


def changes_since(folder: StudyFolder, study: Study) -> list[str]:
    """In what the finished variants read, as far as those files and that code are at hand."""
    changes = []
    for name, (run, *_) in folder.results(study).items():
        now = {}
        with contextlib.suppress(JaxlocmError):
            now = inputs_of(run.config)
        then = now | (run.inputs or {})
        if changed := [key for key in now if then[key] not in (now[key], NOT_RECORDED)]:
            changes.append(f"The {' and the '.join(changed)} of {name} changed after its runs.")
    used = (each for variant in study.variants.values() for each in variant.metrics.items())
    edited = {name for name, method in used if metrics.has_changed(name, method)}
    return changes + [
        f"The metric {name} changed after it was measured." for name in sorted(edited)
    ]


def _rehearse(plan: Ablation, study: Study, folder: StudyFolder) -> None:
    """Finds before the first run starts what can be found without training."""
    settings = {key: plans.dotted(each.config.model_dump()) for key, each in study.variants.items()}
    begun = {run.variant for run in study.runs if folder.configs_of(run)}
    read = {}
    for name in plan.variants:
        config = study.variants[name].config
        with located(f"variant {name}"):
            read[name] = settings_read(config, study.devices)
            opponent_of(config)
    for config in _specialists(plan, study).variants.values():
        with located("a test's specialist"):
            settings_read(config, study.devices)
    for name in plan.variants:
        if name not in begun and (unread := misspelt_options(study.variants[name].config)):
            raise JaxlocmError(f"variant {name}: no code reads the option {unread[0]}")

    def require_distinct(a: str, b: str, unread: set[str]) -> None:
        differing = {key for key, _ in settings[a].items() ^ settings[b].items()}
        if differing <= unread:
            why = f": training reads no {' or '.join(sorted(differing))}" if differing else ""
            raise JaxlocmError(f"the variants {a} and {b} would be the same runs{why}")

    for a, b in combinations(plan.variants, 2):
        require_distinct(a, b, {*settings[a], *settings[b]} - read[a] - read[b])
    # An earlier variant's code may not be at hand, so only the new one's reading counts. One that
    # was extended is not what a fresh run of its config would be.
    summaries = ((run.variant, folder.summary(run)) for run in study.runs)
    finished = {name for name, summary in summaries if summary and not summary.budget_changed_at}
    for old, new in product(sorted(finished - read.keys()), sorted(read.keys() - begun)):
        if study.variants[old].inputs == study.variants[new].inputs:
            require_distinct(old, new, settings[new].keys() - read[new])


def misspelt_options(config: Config) -> list[str]:
    """Those that no code has read, unless they came with the agent that is fine-tuned."""
    inherited = config_of(trained_agent(config.init)).options.plain() if config.init else {}
    return [name for name in unread_options(config) if name not in inherited]


def settings_read(config: Config, devices: int) -> set[str]:
    """The fields and `options.NAME`s that can change what a run learns, or how it plays."""
    read_by_others = set(READ)
    READ.clear()
    try:
        learner = make_learner(config)
        learner.sharded(DEVICE_AXIS, devices)
        if unread_options(config) and inputs_of(config).keys() & {"algorithm", "encoder"}:
            # Most are read only when the update is traced, and some only when the agent plays.
            state, _ = jax.eval_shape(lambda key: learner.update(learner.init(key)), RAW_KEY)
            if set(unread_options(config)) - read_by_others:
                agent = jax.tree.map(jnp.zeros_like, jax.eval_shape(learner.agent, state))
                Evaluation.of(with_overrides(config, {"test_games": 2})).play(agent.player(), TEST)
        unread = {*learner.unread_settings, *plans.WITHOUT_EFFECT, *plans.OF_MEASURING.split()}
        unread |= {f"options.{name}" for name in unread_options(config)}
    finally:
        READ.update(read_by_others)
    return plans.dotted(config.model_dump()).keys() - unread


def _left_to_do(
    plan: Ablation, study: Study, folder: StudyFolder, together: bool | None
) -> list[Batch]:
    """The plan's unfinished runs, and its variants' other seeds if they had finished before."""
    batches: list[Batch] = []
    for name in plan.variants:
        runs = [Run(name, seed) for seed in study.variants[name].seeds]
        runs = [run for run in runs if run.seed in plan.seeds or folder.summary(run)]
        runs = [run for run in runs if not folder.is_finished(study, run)]
        # Seeds that share a card get more games from a minute than one alone, so timed ones do not.
        gains = jax.default_backend() != "cpu" and study.variants[name].config.minutes is None
        is_batched = gains if together is None else together
        batches += [tuple(runs)] if is_batched and runs else [(run,) for run in runs]
    return batches


def in_turn(
    folder: StudyFolder, study: Study, batches: Sequence[Batch], on_metrics: OnRunMetrics
) -> None:
    """The `Spread` that does all in this process."""
    for done, batch in enumerate(batches):
        label, config = ", ".join(map(str, batch)), study.variants[batch[0].variant].config
        report = functools.partial(on_metrics, label, config, done / len(batches))
        with folder.noting_failure(batch):
            run_batch(folder, study, batch, report)
        if batch != batches[-1] and (reason := folder.failure(batch)):
            warnings.warn(f"{label} failed, and the rest go on: {reason}", stacklevel=1)


def run_batch(
    folder: StudyFolder, study: Study, batch: Batch, on_metrics: Callable[[Row], object]
) -> None:
    """Trains and tests these runs, and writes their summaries."""
    variant = study.variants[batch[0].variant]
    if study.devices > (count := jax.local_device_count()):
        raise JaxlocmError(f"each run needs {study.devices} devices, and JAX has {count}")
    devices = jax.local_devices()[: study.devices]
    # A job may start days after it was planned.
    require_same_inputs(variant.inputs, inputs_of(variant.config), variant.config)
    configs = {folder.run_folder(run).path: variant.config_for(run) for run in batch}
    run_seeds(configs, resume=True, on_metrics=on_metrics, devices=devices)
    with stopping(at_once=True):
        errors = [error for run in batch for error in scoring.score(folder, variant, run, devices)]
    if errors:
        raise errors[0]
