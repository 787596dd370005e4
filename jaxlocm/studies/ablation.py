"""Runs every variant with every seed, skipping what is finished."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxlocm.agent.named import opponent_of
from jaxlocm.arrays.switches import compiled_run
from jaxlocm.config.schema import Config
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.runs.evaluation import Evaluation
from jaxlocm.runs.folder import OnRunMetrics
from jaxlocm.runs.trainer import DEVICE_AXIS
from jaxlocm.studies.batches import run_batch
from jaxlocm.studies.folder import Batch, Run, Study, StudyFolder
from jaxlocm.studies.jobs import label
from jaxlocm.studies.planning import as_it_was_begun, devices_per_run, enter, left_to_do, planned
from jaxlocm.studies.plans import Ablation, load_ablation
from jaxlocm.studies.rehearsal import rehearsed
from jaxlocm.studies.report import write_report
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.system.spelling import as_path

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
