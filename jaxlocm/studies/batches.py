"""Trains, tests and summarises some seeds of one variant. It is all that a job does."""

import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxlocm.agent.loading import load_agent
from jaxlocm.checkpoints.locations import find_checkpoint
from jaxlocm.checkpoints.manifest import Progress
from jaxlocm.config.conditions import OWN
from jaxlocm.config.resuming import begun_in
from jaxlocm.runs.evaluation import CHAMPION, TEST, Evaluation, evaluations_of
from jaxlocm.runs.folder import Row, RunFolder
from jaxlocm.runs.inputs import continued_inputs, inputs_of
from jaxlocm.runs.run import run_seeds
from jaxlocm.runs.signals import stopping
from jaxlocm.studies.folder import Batch, Study, StudyFolder, Variant
from jaxlocm.studies.plans import Test
from jaxlocm.studies.summaries import CHAMPION_TEST, OWN_TEST, Curve, Result, Summary
from jaxlocm.system.errors import InUse, JaxlocmError
from jaxlocm.system.machine import cpu_name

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
