"""Runs every variant with every seed, skipping what is finished."""

import functools
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlocm.config.conditions import OWN
from jaxlocm.config.resuming import begun_in
from jaxlocm.config.schema import Config
from jaxlocm.config.unread import unread_options, warn_of_unread_options
from jaxlocm.learn.algorithms import make_learner
from jaxlocm.learn.learner import Learner
from jaxlocm.loading import load_agent, opponent_of
from jaxlocm.runs.evaluation import CHAMPION, TEST, Evaluation, evaluations_of
from jaxlocm.runs.folder import OnRunMetrics, Row, RunFolder, stopping
from jaxlocm.runs.recovery import continued_inputs, inputs_of
from jaxlocm.runs.run import run_seeds
from jaxlocm.runs.trainer import DEVICE_AXIS
from jaxlocm.storage.locations import find_checkpoint
from jaxlocm.storage.manifest import Progress
from jaxlocm.studies.folder import (
    Batch,
    Run,
    Study,
    StudyFolder,
    Variant,
    as_it_was_begun,
    devices_per_run,
    enter,
    left_to_do,
    planned,
)
from jaxlocm.studies.jobs import label
from jaxlocm.studies.plans import (
    CHAMPION_TEST,
    OWN_TEST,
    Ablation,
    Curve,
    Result,
    Summary,
    Test,
    load_ablation,
)
from jaxlocm.studies.report import write_report
from jaxlocm.system.backend import cpu_name
from jaxlocm.system.errors import InUse, JaxlocmError, as_path, located
from jaxlocm.xla.guards import compiled_run


def rehearsed(config: Config) -> Learner:
    """Its learner, which has been traced if that can show whether an option is read."""
    learner = make_learner(config)
    if unread_options(config):
        jax.eval_shape(lambda key: learner.update(learner.init(key)), jax.random.key(0))
    return learner


SECONDS_BETWEEN_TRIES = 2


def run_batch(
    folder: StudyFolder,
    study: Study,
    batch: Batch,
    on_metrics: Callable[[Row], object],
    stores_program: bool,
) -> None:
    """If another process is at work on one of these runs, it waits for that."""
    variant, devices = study.variants[batch[0].variant], _devices(study)
    # A job may start days after it was planned.
    continued_inputs(variant.inputs, inputs_of(variant.config), variant.config)
    while left := [run for run in batch if not folder.finished(study, run)]:
        configs = {folder.run_folder(run).path: variant.config_for(run) for run in left}
        try:
            run_seeds(configs, True, on_metrics, stores_program, devices)
        except InUse as error:
            warnings.warn(f"{error}; waiting for it", stacklevel=1)
            time.sleep(SECONDS_BETWEEN_TRIES)
            continue
        for run in left:
            with stopping(at_once=True):
                summary = _summary(folder.run_folder(run), variant, devices)
            folder.write_summary(run, summary)
        return


def _devices(study: Study) -> list[jax.Device]:
    """A run's results depend on how many devices share its games, so that is the study's to say."""
    if study.devices > (count := jax.local_device_count()):
        raise JaxlocmError(f"each run needs {study.devices} devices, and JAX has {count}")
    return jax.local_devices()[: study.devices]


def _summary(folder: RunFolder, variant: Variant, devices: list[jax.Device]) -> Summary:
    config, rows, notes = folder.config(), list(folder.timed_rows()), folder.summary()
    if not any("win_rate" in row for row in rows[-1:]):
        raise JaxlocmError(f"{folder.metrics_file} lacks its last lines; is the run half copied?")
    agent = load_agent(find_checkpoint(folder.latest))
    tests, player = _tests(folder, variant), agent.player()
    matches = {name: test.play(player, TEST) for name, test in tests.items()}
    results = {
        name: Result(conditions=tests[name].conditions, **match.result._asdict())
        for name, match in matches.items()
    }
    kind = cpu_name() if devices[0].platform == "cpu" else devices[0].device_kind
    return Summary(
        format=begun_in(config),
        config=config,
        machine=f"{len(devices)} x {kind}" + ", in processor time" * (config.clock == "cpu"),
        parameters=sum(leaf.size for leaf in jax.tree.leaves(agent.params)),
        steps=rows[-1]["steps"],
        win_rate=results[OWN_TEST].win_rate,
        ci95=matches[OWN_TEST].result.ci95,
        champion_win_rate=results[CHAMPION_TEST].win_rate if config.champion else None,
        statistics=matches[OWN_TEST].statistics,
        metrics=_last_metrics(rows),
        curve=_curve(rows),
        tests=results,
        **{key: notes[key] for key in ("inputs", "versions", "budget_changed_at") if key in notes},
    )


def _tests(folder: RunFolder, variant: Variant) -> dict[str, Evaluation]:
    config, names = folder.config(), {"": OWN_TEST, CHAMPION: CHAMPION_TEST}
    tests = {names[prefix]: each for prefix, each in evaluations_of(config).items()}
    for name, asked in variant.tests.items():
        test = Test(
            **asked.model_dump(include={"opponent", "cards", "generator"}),
            decks="learned" if asked.decks == OWN else asked.decks,
            test_games=asked.games,
        )
        tests[name] = Evaluation.of(test.config_for(config))
        if tests[name].conditions != asked:
            raise JaxlocmError(f"a file or the opponent of the test {name} changed meanwhile")
    # The training may have taken hours, and the test reads its files again.
    if (recorded := folder.summary().get("inputs")) is not None:
        continued_inputs(recorded, inputs_of(config, ignored=["init"]), config)
    return tests


def _curve(rows: list[Row]) -> Curve:
    validated = [row | {"seconds": round(row["seconds"], 3)} for row in rows if "win_rate" in row]
    names = (name for name in Curve.model_fields if name in validated[0])
    return Curve(**{name: [row[name] for row in validated] for name in names})


def _last_metrics(rows: list[Row]) -> dict[str, float]:
    last = rows[len(rows) * 9 // 10 :]
    return {
        name: float(np.mean([row[name] for row in last]))
        for name in last[0]
        if all(name in row for row in last)
        and name not in (*Progress.model_fields, "steps_per_second", "ci95")
        and not name.startswith(("battle_", CHAMPION))
    }


Spread = Callable[[StudyFolder, Study, Sequence[Batch], OnRunMetrics], dict[Batch, str]]
"""Does the batches somewhere, and returns why any of them failed."""


@compiled_run()
def ablate(
    source: str | Path,
    out: str | Path,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: Sequence[int] | None = None,
    *,
    tests: Mapping[str, Mapping[str, Any]] | None = None,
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
        tests: more conditions under which every variant is tested, as in `[ablate.tests]`.
        levels: the win rates for which the report gives the games that it took to reach them.
        devices: how many each run takes, by default 1.
        overrides: fields for all the variants.

    Raises:
        JaxlocmError: before any run starts, if a variant is wrong, or if `out` holds runs with
            other settings or inputs; or at the end, if a run failed.
    """
    plan = load_ablation(
        source, variants, seeds, tests=tests, levels=levels, devices=devices, **overrides
    )
    return run_ablation(plan, as_path(out, "out"))


def in_turn(
    folder: StudyFolder,
    study: Study,
    batches: Sequence[Batch],
    on_metrics: OnRunMetrics,
    stores_program: bool = False,
) -> dict[Batch, str]:
    """The `Spread` that does all in this process."""
    failures = {}
    for done, batch in enumerate(batches):
        config = study.variants[batch[0].variant].config
        report = functools.partial(on_metrics, label(batch), config, done / len(batches))
        try:
            run_batch(folder, study, batch, report, stores_program)
        except JaxlocmError as error:
            failures[batch] = str(error)
            if batch != batches[-1]:
                warnings.warn(f"{label(batch)} failed, and the rest go on: {error}", stacklevel=1)
    return failures


def run_ablation(
    plan: Ablation,
    out: Path,
    together: bool | None = None,
    on_metrics: OnRunMetrics = lambda *_: None,
    spread: Spread = in_turn,
) -> dict[str, Any]:
    """`together` runs a variant's seeds under `vmap`; by default, where `_gains_by_vmap`."""
    folder = StudyFolder(out)
    plan = as_it_was_begun(plan, folder)
    _rehearse(plan, devices_per_run(plan, folder))
    study = enter(plan, folder)
    batches: list[Batch] = []
    left = left_to_do(plan, study, folder)
    for name, config in plan.variants.items():
        runs = tuple(run for run in left if run.variant == name)
        is_batched = _gains_by_vmap(config) if together is None else together
        batches += [runs] if is_batched and runs else [(run,) for run in runs]
    failures = spread(folder, study, batches, on_metrics) if batches else {}
    if failures:
        if folder.results(folder.study()):
            write_report(folder, folder.study())
        raise JaxlocmError(_in_one_line(failures))
    study = planned(plan, folder)  # another command may have added to it meanwhile
    for run in left_to_do(plan, study, folder):
        raise JaxlocmError(f"another command changed {run} meanwhile; run this one again")
    return write_report(folder, study)


def _rehearse(plan: Ablation, devices: int) -> None:
    """Any mistake is found before the first run starts."""
    for name, config in plan.variants.items():
        with located(f"variant {name}"):
            rehearsed(config).sharded(DEVICE_AXIS, devices)
            opponent_of(config)
            for test, tested in plan.tests_of(config).items():
                with located(f"test {test}"):
                    Evaluation.of(tested)
    for config in plan.variants.values():
        warn_of_unread_options(config)


def _gains_by_vmap(config: Config) -> bool:
    """Seeds that share a card get more games from a minute than one alone, so timed ones do not."""
    return jax.default_backend() != "cpu" and config.minutes is None


def _in_one_line(failures: Mapping[Batch, str]) -> str:
    runs: dict[str, list[Run]] = {}
    for batch, reason in failures.items():
        runs.setdefault(reason, []).extend(batch)
    return "; ".join(f"{label(each)}: {reason}" for reason, each in runs.items())
