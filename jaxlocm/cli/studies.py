"""`jaxlocm ablate`, `tune` and `plot`."""

import argparse
import functools
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxlocm.cli import train
from jaxlocm.cli.options import add_overwrite, between, check_outputs, picture, unused_path
from jaxlocm.config.conditions import Conditions
from jaxlocm.config.schema import Config
from jaxlocm.runs.folder import RunFolder
from jaxlocm.studies import jobs, plans
from jaxlocm.studies.folder import Batch, Curve, Measure, Run, StudyFolder
from jaxlocm.studies.plans import CHAMPION_TEST, METRIC_OF_TEST, Ablation
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, as_path, located


def add_ablate_arguments(parser: argparse.ArgumentParser) -> None:
    train.add_source(parser)
    parser.add_argument(
        "--variant",
        action="append",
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
        help="report the games that it took to reach these win rates, such as 50%% or 0.6",
    )
    parser.add_argument(
        "--metrics",
        nargs="+",
        metavar="NAME",
        help="also measure elo, exploitability, or a metric of your own (default: the config's)",
    )
    parser.add_argument(
        "--report", action="store_true", help="train nothing, and report on what has finished"
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    spread = parser.add_argument_group("where the runs are made")
    count: Any = {"type": between(1, 4096), "metavar": "N"}
    spread.add_argument("--jobs", **count, help="runs side by side, on the cores or the cards")
    spread.add_argument("--devices", **count, help="cores or cards for each run (default: 1)")
    spread.add_argument(
        "--slurm",
        nargs="*",
        action="extend",
        metavar="KEY=VALUE",
        help="as a SLURM array, with these options of sbatch, such as time=2:00:00 gpus=1",
    )
    spread.add_argument(
        "--vmap",
        action=argparse.BooleanOptionalAction,
        help="train a variant's seeds at once (default: on an accelerator, in one process, "
        "unless the budget has minutes)",
    )
    spread.add_argument("--job", action="append", type=Run.named, help=argparse.SUPPRESS)
    train.add_config_fields(parser)


def run_ablate(options: argparse.Namespace) -> None:
    name = Path(options.source or "default").stem.removeprefix("ablate-")
    folder = StudyFolder(options.out or Path("runs") / f"ablate-{name}")
    if options.job:
        _as_a_job(folder, tuple(options.job))
        return
    report = _report(options, folder) if options.report else _ablate(options, folder)

    from jaxlocm.studies.tables import as_markdown

    print(json.dumps(report) if options.json else f"{as_markdown(report)}\nSaved in {folder.path}")


def _plan(options: argparse.Namespace) -> Ablation:
    named = (text.partition(":") for text in options.variant or ())
    with located("--variant"):
        variants = {name: train.changes_in(changes) for name, _, changes in named} or None
    if variants and len(variants) < len(options.variant):
        raise JaxlocmError("each variant needs a name of its own")
    fields = train.config_fields(options)
    fields |= {name: getattr(options, name) for name in ("levels", "devices", "metrics")}
    return plans.load_ablation(options.source or "default", variants, options.seeds, **fields)


def _ablate(options: argparse.Namespace, folder: StudyFolder) -> dict[str, Any]:
    plan = _plan(options)
    is_spread = options.slurm is not None or (options.jobs or 1) > 1
    if is_spread:
        stay_on_the_cpu()  # the cards are the jobs'

    from jaxlocm.studies.ablation import Spread, devices_per_run, in_turn, run_ablation
    from jaxlocm.system.devices import configure_jax

    configure_jax(devices=(devices := devices_per_run(plan, folder)))
    spread: Spread = in_turn
    if is_spread:
        spread = functools.partial(jobs.as_jobs, _place(options, plan, devices), options.imports)
    else:
        train.announce_device(*plan.variants.values())
    with train.study_progress() as on_metrics:
        return run_ablation(plan, folder, spread, on_metrics, options.vmap)


def _place(options: argparse.Namespace, plan: Ablation, devices: int) -> jobs.Place:
    if options.slurm is not None:
        pairs = (text.partition("=") for text in options.slurm)
        settings = {key.lstrip("-").replace("_", "-"): value or True for key, _, value in pairs}
        return jobs.Slurm(settings, options.jobs)
    if not (cards := jobs.cards_for_jobs()):
        train.announce_device(*plan.variants.values())
    return jobs.ThisMachine(options.jobs, devices, cards, plan.variants.values())


def _report(options: argparse.Namespace, folder: StudyFolder) -> dict[str, Any]:
    """With the arguments that began the study, it also checks that they still describe it."""
    if options.metrics:
        raise JaxlocmError("--report measures nothing; to add a metric, repeat the study's command")
    has_plan = options.source or options.variant or options.seeds or train.config_fields(options)
    plan = _plan(options) if has_plan else None
    if not folder.holds_a_study():
        raise JaxlocmError(f"there is no study in {folder.path}")
    stay_on_the_cpu()

    from jaxlocm.studies.ablation import changes_since, planned
    from jaxlocm.studies.report import write_report

    study = planned(plan, folder) if plan else folder.study()
    study.levels = plans.checked_levels(options.levels) or study.levels
    if (changes := changes_since(folder, study)) and options.imports:
        raise JaxlocmError(f"{changes[0]} To see those results all the same, leave out --import.")
    return write_report(folder, study, changes)


def _as_a_job(folder: StudyFolder, batch: Batch) -> None:
    from jaxlocm.studies.ablation import in_turn
    from jaxlocm.studies.metrics import method_of
    from jaxlocm.system.devices import configure_jax

    with train.study_progress() as on_metrics, folder.noting_failure(batch):
        study = folder.study()
        configure_jax(devices=study.devices)
        variant = study.variants[batch[0].variant]
        for name, method in variant.metrics.items():
            if method_of(name, method.budget) != method:
                raise JaxlocmError(f"the metric {name} changed while this job waited")
        train.announce_device(variant.config)
        in_turn(folder, study, [batch], on_metrics)


def add_tune_arguments(parser: argparse.ArgumentParser) -> None:
    train.add_source(parser)
    parser.add_argument(
        "--trials", type=int, metavar="N", help="in all, with those done (default: the config's)"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: runs/tune-PRESET")
    train.add_config_fields(parser)


def run_tune(options: argparse.Namespace) -> None:
    source = options.source or "default"
    search = plans.load_search(source, options.trials, **train.config_fields(options))
    out = options.out or Path("runs") / f"tune-{Path(source).stem}"

    from jaxlocm.studies.tuning import tune
    from jaxlocm.system.devices import configure_jax

    configure_jax(1 if "num_envs" in search.space else search.base.num_envs)
    train.announce_device(search.base)
    with train.study_progress() as on_metrics:
        study = tune(search, out, on_metrics)
    for number, trial in enumerate(study.trials):
        fields = ", ".join(
            f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in trial.fields.items()
        )
        mark = "*" if trial is study.best else " "
        print(f"{mark}{number:3} {fields}: {trial.failure or format(trial.win_rate, '.1%')}")
    if len(study.trials) < search.trials:
        print("The space has no other trials.")
    print("Those validation games chose the best (*), so they flatter it.")
    if (test := study.best.test) and test.ci95:
        rate = "{:.1%} (95% interval {:.1%} to {:.1%})".format(test.win_rate, *test.ci95)
        print(f"In {test.conditions.games:,} fresh test games it won {rate}.")
        print(f"Win rates are {test.conditions}.")
    print(f"Its config is {out / 'best.toml'}")


def add_plot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=as_path,
        metavar="RUN_OR_STUDY",
        help="a run, finished or not; or a study, which gives a line for each variant",
    )
    parser.add_argument(
        "--metric", metavar="NAME", help="a study's, or one of metrics.jsonl (default: a win rate)"
    )
    parser.add_argument("--axis", choices=("games", "seconds"), help="default: a panel for each")
    parser.add_argument(
        "--out",
        type=picture,
        metavar="FILE",
        help=".png, or .svg or .pdf for one column of a paper (default: runs.png)",
    )
    add_overwrite(parser)


def run_plot(options: argparse.Namespace) -> None:
    check_outputs(options, "out")
    paths = list(dict.fromkeys(options.runs))
    lines = dict(line for path in paths for line in _lines(path, is_alone=len(paths) == 1))

    from jaxlocm.runs.plots import AXES, save_comparison
    from jaxlocm.studies.metrics import in_words
    from jaxlocm.studies.report import caption, games_in_words, leading_test

    configs = {name: runs[0].config for name, runs in lines.items()}
    metric = options.metric or METRIC_OF_TEST[leading_test(list(configs.values()))]
    words = games_in_words(configs)
    measures = [
        run.measures[metric] for runs in lines.values() for run in runs if metric in run.measures
    ]
    if measures:
        curves = _curves_of_metric(metric, lines)
        meanings = dict.fromkeys(in_words(metric, each.method) for each in measures)
        if len(meanings) > 1:
            raise JaxlocmError(f"these runs measured {metric} in different ways")
        words = " ".join([*meanings, words])
    else:
        curves = {name: [run.points(metric) for run in runs] for name, runs in lines.items()}
    if metric in METRIC_OF_TEST.values():
        is_champion = metric == METRIC_OF_TEST[CHAMPION_TEST]
        inputs = {name: runs[0].inputs or {} for name, runs in lines.items()}
        words = caption({x: Conditions.of(configs[x], inputs[x], is_champion) for x in lines})
    out = options.out or unused_path("runs.png")
    save_comparison(out, curves, words, metric, [options.axis] if options.axis else AXES)
    print(f"Wrote {out}", file=sys.stderr)


class _Plotted(NamedTuple):
    folder: RunFolder
    config: Config
    inputs: dict[str, str] | None
    curve: Curve | None = None  # a study has its win rates even when the run's folder is gone
    measures: Mapping[str, Measure] = {}

    def points(self, metric: str) -> Sequence[tuple[float, float, float]]:
        if self.curve and metric in METRIC_OF_TEST.values() and getattr(self.curve, metric):
            return self.curve.of(metric)
        points = self.folder.curve(metric)  # which an extension may have carried further
        return [each for each in points if not self.curve or each[0] <= self.curve.games[-1]]


def _curves_of_metric(metric: str, lines: Mapping[str, list[_Plotted]]) -> dict[str, list]:
    curves = {
        name: [run.measures[metric].curve for run in runs if metric in run.measures]
        for name, runs in lines.items()
    }
    drawn = {name: each for name, each in curves.items() if each and all(each)}
    if not drawn:
        raise JaxlocmError(f"a curve of {metric} needs runs that trained with keep_checkpoints")
    if left := [name for name in lines if name not in drawn]:
        print(f"These have no curve of {metric}: {', '.join(left)}", file=sys.stderr)
    return drawn


def _lines(path: Path, is_alone: bool) -> Iterator[tuple[str, list[_Plotted]]]:
    """One for a run, or one for each variant of a study, with the runs that have finished."""
    if not (folder := StudyFolder(path)).holds_a_study():
        run = RunFolder(path)
        yield str(path), [_Plotted(run, run.config(), run.summary().get("inputs"))]
        return
    study = folder.study()
    if left := [str(run) for run in study.runs if not folder.is_finished(study, run)]:
        print(f"These runs have not finished: {', '.join(left)}", file=sys.stderr)
    for name, summaries in folder.results(study).items():
        runs = [(folder.run_folder(Run(name, each.config.seed)), each) for each in summaries]
        plotted = [_Plotted(run, x.config, x.inputs, x.curve, x.measures) for run, x in runs]
        yield name if is_alone else f"{path}/{name}", plotted
