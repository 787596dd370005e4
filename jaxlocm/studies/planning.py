"""Lays a plan over what a study's folder holds, and refuses whatever would mix unlike runs."""

import contextlib
import math
import time
import warnings

from jaxlocm.checkpoints.locations import newest_in
from jaxlocm.config.conditions import Conditions
from jaxlocm.config.documents import BUDGET
from jaxlocm.config.inputs import digests_of
from jaxlocm.config.resuming import as_begun, begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.runs.inputs import continued_inputs, inputs_of
from jaxlocm.studies.folder import WITHOUT_EFFECT, Run, Study, StudyFolder, Variant
from jaxlocm.studies.plans import Ablation, budget_in_words
from jaxlocm.system.errors import InUse, JaxlocmError, located
from jaxlocm.system.files import locked

MAY_CHANGE = (*BUDGET, "test_games", *WITHOUT_EFFECT)
TRIES_FOR_THE_LOCK = 100  # another command holds it only while it enters its own plan


def as_it_was_begun(plan: Ablation, folder: StudyFolder) -> Ablation:
    """In all of its variants, even those that have not started."""
    begun = [
        (run.variant, config)
        for run in folder.study().runs
        if run.variant in plan.variants
        for config in folder.configs_of(run)
    ]

    def misfits(reading: Ablation) -> list[str]:
        pairs = ((reading.variants.get(name), config) for name, config in begun)
        return [key for a, b in pairs for key in (differences(a, b, {"seed"}) if a else ["name"])]

    return as_begun(plan, plan.read_again, begun[0][1], misfits) if begun else plan


def enter(plan: Ablation, folder: StudyFolder) -> Study:
    """Writes `planned` down, for the jobs and for later reports."""
    for _ in range(TRIES_FOR_THE_LOCK):
        with contextlib.suppress(InUse), locked(folder.path, "a study folder"):
            folder.write(study := planned(plan, folder))
            return study
        time.sleep(0.1)
    raise InUse(f"another process is working in {folder.path}")


def planned(plan: Ablation, folder: StudyFolder) -> Study:
    """The folder's study, with the plan's variants and seeds added to it."""
    study = folder.study()
    begun = [run for run in study.runs if folder.configs_of(run)]
    spelt = {name.lower(): name for name in study.variants}
    variants = {}
    for name, config in plan.variants.items():
        if spelt.get(name.lower(), name) != name:
            raise JaxlocmError(f"{folder.path} has a variant {spelt[name.lower()]}, not {name}")
        runs = [run for run in begun if run.variant == name]
        seeds = plan.seeds + [run.seed for run in runs if run.seed not in plan.seeds]
        with located(f"variant {name}"):
            variants[name] = variant = Variant(
                format=begun_in(config),
                config=config,
                seeds=plan.seeds if seeds == plan.seeds else sorted(seeds),
                inputs=inputs_of(config),
                tests={
                    test: Conditions.of(tested, digests_of(tested))
                    for test, tested in plan.tests_of(config).items()
                },
            )
            for run in runs:
                _require_fit(variant, run, folder, is_named=run.seed in plan.seeds)
    # A command that names only some of the variants does not change the baseline.
    is_whole = variants.keys() >= study.variants.keys()
    return Study(
        variants=variants if is_whole else study.variants | variants,
        levels=study.levels if plan.levels is None else plan.levels,
        devices=devices_per_run(plan, folder),
    )


def devices_per_run(plan: Ablation, folder: StudyFolder) -> int:
    """Results depend on it, so it is fixed once a run has begun."""
    study = folder.study()
    if not (folder.study_file.exists() and any(map(folder.configs_of, study.runs))):
        return plan.devices or 1
    if plan.devices not in (None, study.devices):
        raise JaxlocmError(f"{folder.path} was begun with --devices {study.devices}; change --out")
    return study.devices


def left_to_do(plan: Ablation, study: Study, folder: StudyFolder) -> list[Run]:
    """The plan's unfinished runs, and its variants' other seeds if they only lack a test."""
    return [
        run
        for run in study.runs
        if run.variant in plan.variants
        and (run.seed in plan.seeds or folder.summary_file(run).exists())
        and not folder.finished(study, run)
    ]


def warn_of_changed_files(study: Study) -> None:
    """For a report that is made with no plan, perhaps far from the files that the runs read."""
    for variant in study.variants.values():
        with contextlib.suppress(JaxlocmError):
            for field, digest in digests_of(variant.config).items():
                if (variant.inputs or {}).get(field, digest) != digest:
                    name = getattr(variant.config, field)
                    warnings.warn(
                        f"{field} {name} has changed since the study used it", stacklevel=1
                    )


def _require_fit(variant: Variant, run: Run, folder: StudyFolder, is_named: bool) -> None:
    config, summary, place = variant.config, folder.summary(run), folder.run_folder(run)
    for saved in folder.configs_of(run):
        for name in differences(saved, config, MAY_CHANGE):
            raise JaxlocmError(
                f"{folder.summary_file(run) if summary else place.path} is of a run with another "
                f"{name}; change --out, or the variant's name"
            )
        if any(before > now for before, now in zip(_budget(saved), _budget(config), strict=True)):
            raise JaxlocmError(
                f"{run} is of a run with another budget ({budget_in_words(saved)}), which can "
                "only grow; change --out"
            )
    if not is_named and _budget(folder.configs_of(run)[0]) != _budget(config):
        raise JaxlocmError(f"a larger budget is for all of its seeds; add {run.seed} to --seeds")
    is_saved = newest_in(place.latest) is not None
    if summary and not is_saved and not variant.is_answered_by(summary):
        raise JaxlocmError(
            f"{run} cannot be trained or tested further, since its weights in {place.path} are "
            f"gone; to train it anew, delete {folder.summary_file(run)}"
        )
    if summary or is_saved:
        recorded = (summary.inputs if summary else None) or place.summary().get("inputs")
        continued_inputs(recorded, variant.inputs or {}, config)


def _budget(config: Config) -> tuple[int, float]:
    return config.games, config.minutes or math.inf
