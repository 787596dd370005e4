"""`jaxlocm`: finds the command, loads only that one, and turns errors into one line."""

import argparse
import functools
import gc
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from jaxlocm.cli.options import release_outputs
from jaxlocm.system.errors import JaxlocmError, MissingExtra, as_path, is_out_of_memory
from jaxlocm.system.package import __version__

COMMANDS = {  # each with its module, which has `add_NAME_arguments` and `run_NAME`
    "train": ("train", "train an agent by self-play"),
    "ablate": ("studies", "train variants of a config with several seeds, and compare them"),
    "tune": ("studies", "search for hyperparameters"),
    "evaluate": ("matches", "play two players against each other"),
    "tournament": ("matches", "play a round robin and rate the players against each other"),
    "rate": ("matches", "give a player's Elo on a frozen benchmark"),
    "exploit": ("exploit", "attack a player, to measure how far it can be exploited"),
    "dataset": ("matches", "write the decisions of many games as arrays"),
    "replay": ("matches", "recompute game records or official logs with this engine"),
    "bot": ("bot", "play as a competition bot on standard input and output"),
    "watch": ("pages", "write a game as a page to step through"),
    "play": ("pages", "play against an agent in a browser"),
    "plot": ("studies", "compare the learning curves of runs"),
    "card-power": ("design", "rank a deck's cards by what leaving each out costs"),
    "balance": ("design", "find changes that bring a deck's win rates to a half"),
    "evolve-draft": ("design", "evolve the values by which to draft in LOCM 1.2"),
    "bench": ("bench", "measure this machine"),
}
STRICT_MODES = (
    "JAX_NUMPY_RANK_PROMOTION",
    "JAX_NUMPY_DTYPE_PROMOTION",
    "JAX_TRANSFER_GUARD",
    "JAX_DISABLE_JIT",
)
SIGNALLED = 128  # plus the signal's number, as shells report it
SIGPIPE = 13  # for which Windows has no name


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # For the error of an argument's `type`, argparse says only that the value is invalid.
        if isinstance(cause := getattr(sys.exception(), "__context__", None), JaxlocmError):
            raise cause from None
        raise JaxlocmError(f"{message} (see `{self.prog} --help`)")


def main(arguments: Sequence[str] | None = None) -> None:
    for switch in STRICT_MODES:  # they are for a user's own programs, and a command is ours
        os.environ.pop(switch, None)
    # Importing and tracing make millions of objects, and at the usual rate the collector takes a
    # fifth of the time.
    gc.set_threshold(200_000)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(SIGNALLED + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warn = functools.cache(_warn)  # once, though a study makes a learner for each run
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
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
        sys.exit(SIGNALLED + SIGPIPE)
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
    imports = Parser(prog="jaxlocm", add_help=False, allow_abbrev=False)
    imports.add_argument(
        "--import",
        action="append",
        dest="imports",
        type=as_path,
        metavar="FILE",
        help="first run this Python file, which registers your encoders or algorithms; repeatable",
    )
    found, others = imports.parse_known_args(arguments)
    files = list(dict.fromkeys(found.imports or ()))
    if files and others[:1] != ["bot"]:  # which has no time for them, and runs them only to compile
        from jaxlocm.system.user_code import import_file  # which loads JAX

        for file in files:
            import_file(file)
    arguments = others if files else arguments

    shared: Any = {"parents": [imports], "allow_abbrev": False}
    parser = Parser(prog="jaxlocm", description="Legends of Code and Magic in JAX.", **shared)
    parser.add_argument("--version", action="version", version=f"jaxlocm {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (home, purpose) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **shared)
        if name in arguments[:1]:
            module = importlib.import_module(f"jaxlocm.cli.{home}")
            identifier = name.replace("-", "_")
            getattr(module, f"add_{identifier}_arguments")(command)
            command.set_defaults(run=getattr(module, f"run_{identifier}"))
    options = parser.parse_args(list(_with_plain_options(arguments)))
    options.imports = files
    try:
        options.run(options)
    finally:
        release_outputs()


def _with_plain_options(arguments: Sequence[str]) -> Iterator[str]:
    """`--options.NAME VALUE` is `--options NAME=VALUE`; argparse has no flags of any name."""
    for argument in (rest := iter(arguments)):
        if (name := argument.removeprefix("--options.")) != argument:
            argument = f"--options={name}" + ("" if "=" in name else f"={next(rest, '')}")
        yield argument


def _warn(message: str) -> None:
    print("jaxlocm: warning:", message, file=sys.stderr)


def _fail(error: object) -> NoReturn:
    print("jaxlocm: error:", *str(error).splitlines(), file=sys.stderr)
    sys.exit(2)
