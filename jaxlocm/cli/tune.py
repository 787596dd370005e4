"""`jaxlocm tune`"""

import argparse
from pathlib import Path

from jaxlocm.cli.training_options import (
    add_config_fields,
    add_source,
    announce_device,
    config_fields,
    study_progress,
)
from jaxlocm.config.conditions import grouped
from jaxlocm.studies.plans import load_search
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--trials", type=int, metavar="N", help="in all, with those done (default: the config's)"
    )
    parser.add_argument("--out", type=as_path, metavar="DIR", help="default: runs/tune-PRESET")
    add_config_fields(parser)


def run(options: argparse.Namespace) -> None:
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
