"""`jaxlocm replay`"""

import argparse
import sys

from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.files import replacing
from jaxlocm.system.spelling import as_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=as_path,
        metavar="IN",
        help="game records or official match logs, plain or gzipped",
    )
    parser.add_argument(
        "--out",
        type=as_path,
        required=True,
        metavar="OUT",
        help="the records to write (.gz compresses)",
    )


def run(options: argparse.Namespace) -> None:
    stay_on_the_cpu()
    from jaxlocm.protocol.records import record_line
    from jaxlocm.protocol.replay import read_games
    from jaxlocm.system.devices import configure_jax

    configure_jax(num_envs=1)
    count = 0
    with replacing(options.out) as file:
        for record in read_games(options.source):
            file.write(record_line(record))
            count += 1
    print(f"Wrote {count:,} game{'s' * (count != 1)} to {options.out}", file=sys.stderr)
