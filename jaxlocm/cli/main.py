"""`jaxlocm`: finds the command, loads only that one, and turns errors into one line."""

import argparse
import gc
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxlocm.system.errors import JaxlocmError, MissingExtra, is_out_of_memory
from jaxlocm.system.package import __version__

COMMANDS = {
    "train": "train an agent by self-play",
    "ablate": "train variants of a config with several seeds, and compare them",
    "tune": "search for hyperparameters",
    "evaluate": "play two players against each other",
    "tournament": "play a round robin and rate the players",
    "replay": "recompute game records or official logs with this engine",
    "bot": "play as a competition bot on standard input and output",
    "watch": "write a game as a page to step through",
    "play": "play against an agent in a browser",
    "plot": "compare the learning curves of runs",
    "card-power": "rank a deck's cards by what leaving each out costs",
    "balance": "find changes that bring a deck's win rates to a half",
    "evolve-draft": "evolve the values by which to draft in LOCM 1.2",
    "bench": "measure this machine",
}
SIGNALLED = 128  # plus the signal's number, as shells report it


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise JaxlocmError(f"{message} (see `{self.prog} --help`)")


def main(arguments: Sequence[str] | None = None) -> None:
    # XLA's own warnings are for its developers; users can still ask for them.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Importing and tracing make millions of objects, and at the usual rate the collector takes a
    # fifth of the time.
    gc.set_threshold(200_000)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(SIGNALLED + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            _run(sys.argv[1:] if arguments is None else arguments)
        sys.stdout.flush()
    except (JaxlocmError, MissingExtra) as error:
        _fail(error)
    except MemoryError:
        _fail("there is not enough memory; ask for less at once")
    except KeyboardInterrupt:
        sys.exit(SIGNALLED + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting fails again
        sys.exit(SIGNALLED + signal.SIGPIPE)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
    except (RuntimeError, ValueError) as error:  # JAX raises either
        if not is_out_of_memory(error):
            raise
        _fail(
            f"the device ran out of memory ({str(error).splitlines()[0][:200]}); ask for less at "
            "once, such as fewer num_envs or seeds, or stop other programs that use it"
        )


def _run(arguments: Sequence[str]) -> None:
    parser = Parser(
        prog="jaxlocm", description="Legends of Code and Magic in JAX.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxlocm {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name in arguments[:1]:
            module = importlib.import_module(f"jaxlocm.cli.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    options.run(options)


def _warn(message: object, *details: object, **more: object) -> None:
    print("jaxlocm: warning:", message, file=sys.stderr)


def _fail(error: object) -> NoReturn:
    print("jaxlocm: error:", *str(error).splitlines(), file=sys.stderr)
    sys.exit(2)
