"""`jaxlocm ablate`"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from jaxlocm.cli.training_options import (
    add_config_fields,
    add_source,
    announce_device,
    changes_in,
    config_fields,
    study_progress,
)
from jaxlocm.studies.plans import load_ablation
from jaxlocm.system.errors import JaxlocmError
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
        "--vmap",
        action=argparse.BooleanOptionalAction,
        help="train a variant's seeds at once (default: on an accelerator)",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    add_config_fields(parser)


def _variant(text: str) -> tuple[str, dict[str, Any]]:
    name, _, changes = text.partition(":")
    try:
        return name, changes_in(changes)
    except JaxlocmError as error:
        raise argparse.ArgumentTypeError(f"{error}, as in mlp:encoder=mlp,width=128") from None


def run(options: argparse.Namespace) -> None:
    source, variants = options.source or "default", options.variant and dict(options.variant)
    if variants and len(variants) < len(options.variant):
        raise JaxlocmError("each variant needs a name of its own")
    plan = load_ablation(source, variants, options.seeds, **config_fields(options))
    out = options.out or Path("runs") / f"ablate-{Path(source).stem.removeprefix('ablate-')}"

    from jaxlocm.studies.ablation import run_ablation
    from jaxlocm.studies.report import as_markdown
    from jaxlocm.system.devices import caches_programs, configure_jax

    configure_jax(math.gcd(*(config.num_envs for config in plan.variants.values())))
    announce_device(*plan.variants.values())
    with study_progress() as on_metrics:
        report = run_ablation(plan, out, options.vmap, on_metrics, caches_programs())
    print(json.dumps(report) if options.json else f"{as_markdown(report)}\nSaved in {out}")
