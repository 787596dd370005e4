"""`jaxlocm ablate`, `tune` and `plot`."""

import argparse
import functools
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxlocm.cli.options import between, picture, unused_path
from jaxlocm.cli.train import (
    add_config_fields,
    add_source,
    announce_device,
    changes_in,
    config_fields,
    study_progress,
)
from jaxlocm.config.conditions import Conditions, grouped
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies.folder import Run, StudyFolder
from jaxlocm.studies.jobs import Place, ThisMachine, as_jobs, cards_for_jobs, label
from jaxlocm.studies.plans import (
    TEST_OF_METRIC,
    Ablation,
    Summary,
    checked_levels,
    load_ablation,
    load_search,
)
from jaxlocm.system.backend import stay_on_the_cpu, warn_of_emulation
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.nvidia import cards_in_view


def add_ablate_arguments(parser: argparse.ArgumentParser) -> None:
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


def run_ablate(options: argparse.Namespace) -> None:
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
    from jaxlocm.studies.folder import devices_per_run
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

    from jaxlocm.studies.jobs import Slurm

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

    from jaxlocm.studies.folder import as_it_was_begun, planned, warn_of_changed_files
    from jaxlocm.studies.report import write_report

    if plan:
        return write_report(folder, planned(as_it_was_begun(plan, folder), folder))
    warn_of_changed_files(study := folder.study())
    study.levels = checked_levels(options.levels) or study.levels
    return write_report(folder, study)


def _as_a_job(folder: StudyFolder, batch: tuple[Run, ...]) -> None:
    from jaxlocm.studies.ablation import run_batch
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


def add_tune_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--trials", type=int, metavar="N", help="in all, with those done (default: the config's)"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: runs/tune-PRESET")
    add_config_fields(parser)


def run_tune(options: argparse.Namespace) -> None:
    source = options.source or "default"
    search = load_search(source, options.trials, **config_fields(options))
    out = options.out or Path("runs") / f"tune-{Path(source).stem}"

    from jaxlocm.studies.tuning import tune
    from jaxlocm.system.devices import caches_programs, configure_jax

    configure_jax(1 if "num_envs" in search.space else search.base.num_envs)
    announce_device(search.base)
    with study_progress() as on_metrics:
        study = tune(search, out, on_metrics, caches_programs())
    for number, trial in enumerate(study.trials):
        fields = ", ".join(
            f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in trial.fields.items()
        )
        mark = "*" if trial is study.best else " "
        print(f"{mark}{number:3} {fields}: {trial.failure or format(trial.win_rate, '.1%')}")
    scored = [(number, each) for number, each in enumerate(study.trials) if not each.failure]
    conditions = ((str(number), study.conditions_of(trial)) for number, trial in scored)
    groups = grouped((name, f"{each}, over {each.games:,} games") for name, each in conditions)
    for played, numbers in groups.items():
        print(f"Win rates{f' of trials {numbers}' * (len(groups) > 1)} are {played}.")
    print(
        "Those are the validation games that chose the best (*), so they flatter it.\n"
        f"Its config is {out / 'best.toml'}"
    )


Points = Sequence[tuple[float, float, float]]  # the games, the seconds and the metric


class Line(NamedTuple):
    name: str
    runs: Sequence[Points]
    conditions: Conditions | None  # if the metric is a win rate


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=as_path,
        metavar="RUN_OR_STUDY",
        help="a run, finished or not; or a study, which gives a line for each variant",
    )
    parser.add_argument(
        "--metric", default="win_rate", metavar="NAME", help="of metrics.jsonl (default: win_rate)"
    )
    parser.add_argument("--axis", choices=("games", "seconds"), help="default: a panel for each")
    parser.add_argument(
        "--out",
        type=picture,
        metavar="FILE",
        help=".png, or .svg or .pdf for one column of a paper (default: runs.png)",
    )


def run_plot(options: argparse.Namespace) -> None:
    paths, metric, lines = list(dict.fromkeys(options.runs)), options.metric, list[Line]()
    for path in paths:
        if (study := StudyFolder(path)).holds_a_study():
            lines += _variants(study, metric, f"{path}/" * (len(paths) > 1))
        else:
            lines.append(_run(path, metric))

    import numpy as np

    from jaxlocm.runs.plots import AXES, save_comparison
    from jaxlocm.studies.report import BANDS, caption, on_one_grid

    curves = {
        line.name: {
            axis: on_one_grid([np.transpose(points)[[column, -1]] for points in line.runs])
            for column, axis in enumerate(AXES)
            if options.axis in (None, axis)
        }
        for line in lines
    }
    words = [caption({line.name: line.conditions for line in lines if line.conditions})]
    words += [BANDS] * any(len(line.runs) > 1 for line in lines)
    save_comparison(out := options.out or unused_path("runs.png"), curves, " ".join(words), metric)
    print(f"Wrote {out}", file=sys.stderr)


def _run(path: Path, metric: str) -> Line:
    folder = RunFolder(path)
    points, inputs = folder.curve(metric), folder.summary().get("inputs") or {}
    conditions = Conditions.of(folder.config(), inputs, champion=metric == "champion_win_rate")
    return Line(str(path), [points], conditions if metric in TEST_OF_METRIC else None)


def _variants(folder: StudyFolder, metric: str, prefix: str) -> Iterator[Line]:
    def points(run: Run, summary: Summary) -> Points:
        curve = summary.curve
        if metric in TEST_OF_METRIC and (rates := getattr(curve, metric)):
            return list(zip(curve.games, curve.seconds, rates, strict=True))
        return folder.run_folder(run).curve(metric)

    if not (variants := folder.results(study := folder.study())):
        raise JaxlocmError(f"no run in {folder.path} has finished yet; plot those in its runs/")
    if left := [str(run) for run in study.runs if not folder.finished(study, run)]:
        print(f"These have not finished, and are left out: {', '.join(left)}", file=sys.stderr)
    for name, summaries in variants.items():
        runs = [points(Run(name, each.config.seed), each) for each in summaries]
        result = summaries[0].results.get(TEST_OF_METRIC.get(metric, ""))
        yield Line(prefix + name, runs, result.conditions if result else None)
