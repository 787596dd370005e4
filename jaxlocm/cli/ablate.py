"""`jaxlocm ablate`"""

import argparse
import functools
import json
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxlocm.cli.options import between
from jaxlocm.cli.training_options import (
    add_config_fields,
    add_source,
    announce_device,
    changes_in,
    config_fields,
    study_progress,
)
from jaxlocm.studies.folder import Run, StudyFolder
from jaxlocm.studies.jobs import Place, as_jobs, label
from jaxlocm.studies.local import ThisMachine, cards_for_jobs
from jaxlocm.studies.plans import Ablation, checked_levels, load_ablation
from jaxlocm.system.backend import stay_on_the_cpu, warn_of_emulation
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import cards_in_view
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--variant",
        action="append",
        type=_variant,
        metavar="NAME:KEY=VALUE,...",
        help="repeat it for each, the baseline first (default: the config's [ablate.variants])",
    )
    parser.add_argument(
        "--seeds", type=int, nargs="+", metavar="N", help="default: the config's, or 0 1 2"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: runs/ablate-PRESET")
    parser.add_argument(
        "--levels",
        nargs="+",
        metavar="RATE",
        help="report the games that it took to reach these win rates (default: 50%% 59.2%%)",
    )
    parser.add_argument(
        "--report", action="store_true", help="train nothing, and report on what has finished"
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    spread = parser.add_argument_group("where the runs are made")
    spread.add_argument(
        "--jobs",
        type=between(1, 4096),
        metavar="N",
        help="runs side by side, on the cores or the cards",
    )
    spread.add_argument(
        "--slurm",
        nargs="*",
        action="extend",
        metavar="KEY=VALUE",
        help="as a SLURM array, with these options of sbatch, such as time=2:00:00 gpus=1",
    )
    spread.add_argument(
        "--devices",
        type=between(1, 4096),
        metavar="N",
        help="cores or cards for each run (default: 1)",
    )
    spread.add_argument(
        "--vmap",
        action=argparse.BooleanOptionalAction,
        help="train a variant's seeds at once (default: on an accelerator, in one process, "
        "unless the budget has minutes)",
    )
    spread.add_argument("--job", action="append", type=Run.named, help=argparse.SUPPRESS)
    add_config_fields(parser)


def _variant(text: str) -> tuple[str, dict[str, Any]]:
    name, _, changes = text.partition(":")
    try:
        return name, changes_in(changes)
    except JaxlocmError as error:
        raise argparse.ArgumentTypeError(f"{error}, as in mlp:encoder=mlp,width=128") from None


def run(options: argparse.Namespace) -> None:
    if options.job:
        return _as_a_job(StudyFolder(options.out), tuple(options.job))
    name = Path(options.source or "default").stem.removeprefix("ablate-")
    folder = StudyFolder(options.out or Path("runs") / f"ablate-{name}")
    report = (_report if options.report else _ablate)(options, folder)

    from jaxlocm.studies.tables import as_markdown

    print(json.dumps(report) if options.json else f"{as_markdown(report)}\nSaved in {folder.path}")
    return None


def _plan(options: argparse.Namespace) -> Ablation:
    variants = options.variant and dict(options.variant)
    if variants and len(variants) < len(options.variant):
        raise JaxlocmError("each variant needs a name of its own")
    fields = config_fields(options) | {"levels": options.levels, "devices": options.devices}
    return load_ablation(options.source or "default", variants, options.seeds, **fields)


def _ablate(options: argparse.Namespace, folder: StudyFolder) -> dict[str, Any]:
    plan, is_spread = _plan(options), options.slurm is not None or (options.jobs or 1) > 1
    if is_spread:
        stay_on_the_cpu()  # the cards are the jobs'

    from jaxlocm.studies.ablation import in_turn, run_ablation
    from jaxlocm.studies.planning import devices_per_run
    from jaxlocm.system.devices import caches_programs, configure_jax

    devices = devices_per_run(plan, folder)
    configure_jax(devices=devices)
    if is_spread:
        spread = functools.partial(as_jobs, _place(options, plan, devices), options.imports)
    else:
        announce_device(*plan.variants.values())
        print(f"Each run takes {devices}; --jobs makes several at once.", file=sys.stderr)
        spread = functools.partial(in_turn, stores_program=caches_programs())
    with study_progress() as on_metrics:
        return run_ablation(plan, folder.path, options.vmap, on_metrics, spread)


def _place(options: argparse.Namespace, plan: Ablation, devices: int) -> Place:
    if options.slurm is None:
        if not (cards := cards_for_jobs()):
            announce_device(*plan.variants.values())
        for config in plan.variants.values() if cards else ():  # a job warns only in its log
            warn_of_emulation(config.precision, cards_in_view().values())
        return ThisMachine(options.jobs, devices, cards, plan.variants.values())

    from jaxlocm.studies.slurm import Slurm

    pairs = (text.partition("=") for text in options.slurm)
    settings = {key.lstrip("-").replace("_", "-"): value or True for key, _, value in pairs}
    return Slurm(settings, options.jobs)


def _report(options: argparse.Namespace, folder: StudyFolder) -> dict[str, Any]:
    """With the arguments that began the study, it also checks that they still describe it."""
    has_plan = options.source or options.variant or options.seeds or config_fields(options)
    plan = _plan(options) if has_plan else None
    if not folder.holds_a_study():
        raise JaxlocmError(f"there is no study in {folder.path}")
    stay_on_the_cpu()

    from jaxlocm.studies.planning import as_it_was_begun, planned, warn_of_changed_files
    from jaxlocm.studies.report import write_report

    if plan:
        return write_report(folder, planned(as_it_was_begun(plan, folder), folder))
    warn_of_changed_files(study := folder.study())
    study.levels = checked_levels(options.levels) or study.levels
    return write_report(folder, study)


def _as_a_job(folder: StudyFolder, batch: tuple[Run, ...]) -> None:
    from jaxlocm.studies.batches import run_batch
    from jaxlocm.system.devices import caches_programs, configure_jax

    # The command that planned it has said these, and knew which settings the user chose.
    warnings.filterwarnings("ignore", "these settings have no effect|no code has read")
    study = folder.study()
    config = study.variants[batch[0].variant].config
    configure_jax(devices=study.devices)
    announce_device(config)
    with study_progress() as show:
        on_metrics = functools.partial(show, label(batch), config, 0)
        run_batch(folder, study, batch, on_metrics, caches_programs())
