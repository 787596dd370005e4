"""`jaxlocm dataset`"""

import argparse
import json

from jaxlocm.cli.options import (
    PLAYER_HELP,
    add_card_files,
    add_json,
    add_player_options,
    add_rules,
    add_time_scale,
    choose_device_for,
    unused_path,
)
from jaxlocm.cli.progress import progress
from jaxlocm.system.files import require_writable
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help=f'{PLAYER_HELP}, or "cmd:PROGRAM ARGUMENTS"')
    parser.add_argument("b", metavar="B", nargs="?", help="its opponent (default: A)")
    parser.add_argument("--games", type=int, default=1000, metavar="N", help="default: 1000")
    parser.add_argument("--out", type=as_path, metavar="FILE", help="default: dataset.npz")
    add_rules(parser)
    add_player_options(parser)
    add_card_files(parser)
    add_time_scale(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    choose_device_for(filter(None, [options.a, options.b]))
    from jaxlocm.catalog.conditions import sources_of
    from jaxlocm.datasets.collect import collect_dataset
    from jaxlocm.datasets.dataset import npz_path
    from jaxlocm.system.devices import configure_jax

    require_writable(out := npz_path(options.out or unused_path("dataset.npz")))
    configure_jax()
    settings = ("games", "rules", "decks", "seed", "cards", "generator", "time_scale")
    with progress("playing") as report:
        data = collect_dataset(
            options.a,
            options.b,
            **{name: getattr(options, name) for name in settings},
            on_progress=lambda played: report(played / options.games, f"{played:,} games"),
        )
    conditions = data.conditions
    conditions["files"] |= sources_of([], files=options.imports)["files"]
    data.conditions = conditions
    data.save(out)

    decisions = len(data["action"])
    if options.json:
        print(json.dumps({"out": str(out), "decisions": decisions} | conditions))
        return
    a, b = conditions["players"]
    print(f"{a['name']} against {b['name']}, LOCM {conditions['rules']}: {options.games:,} games")
    print(f"  decks: {a['decks']} against {b['decks']}; seed {options.seed}")
    print(f"  {decisions:,} decisions, {data['has_logits'].sum():,} with a network's logits")
    print(f"  written to {out} ({out.stat().st_size / 1e6:,.1f} MB)")
