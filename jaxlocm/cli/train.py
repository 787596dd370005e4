"""`jaxlocm train`, and what all commands that train have in common."""

import argparse
import contextlib
import functools
import os
import shlex
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from jaxlocm.cli.main import SIGNALLED
from jaxlocm.cli.options import progress
from jaxlocm.config import presets
from jaxlocm.config.conditions import Conditions
from jaxlocm.config.schema import BUDGET, OF_METHODS, Config
from jaxlocm.runs.folder import OnRunMetrics, Row, RunFolder, Stopped, tensorboard_log
from jaxlocm.system.backend import devices_in_words, on_accelerator, warn_of_an_unused_card
from jaxlocm.system.errors import JaxlocmError, as_known, as_path, is_out_of_memory
from jaxlocm.system.files import real_path


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="PRESET_OR_FILE",
        help=f"a TOML file, or one of {', '.join(presets.preset_names())}",
    )


def add_config_fields(parser: argparse.ArgumentParser) -> None:
    usual = parser.add_argument_group("config fields, with the default preset's values")
    of_methods = parser.add_argument_group("config fields of methods that the default does not use")
    for name, field in Config.model_fields.items():
        words = (
            field.description if field.default_factory else f"{field.description} ({field.default})"
        )
        how: Any = {"nargs": "?", "const": "true"} if field.annotation is bool else {}
        if name == "options":
            how = {"action": "append"}
            words = f"{field.description}: name=value, once for each"
        group = of_methods if name in OF_METHODS else usual
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, default=argparse.SUPPRESS, metavar="X", help=words, **how)


def config_fields(options: argparse.Namespace) -> dict[str, Any]:
    fields = {name: value for name, value in vars(options).items() if name in Config.model_fields}
    own = (changes_in(text, within="options.") for text in fields.pop("options", ()))
    return functools.reduce(presets.laid_over, own, fields)


def changes_in(text: str, within: str = "") -> dict[str, Any]:
    """Of `KEY=VALUE,KEY=VALUE`. An option has no declared type, so its value is read as TOML."""
    parts, changes = [""], {}
    for part in (text.removeprefix("{").removesuffix("}") if text[:1] == "{" else text).split(","):
        is_open = sum(map(parts[-1].count, "[{")) > sum(map(parts[-1].count, "]}"))
        parts.append(f"{parts.pop()},{part}" if is_open or parts[-1].count('"') % 2 else part)
    for part in filter(None, parts):
        key, sign, value = map(str.strip, f"{within}{part.strip()}".partition("="))
        if not (sign and value):
            raise JaxlocmError(f"{part!r} is not like KEY=VALUE")
        if key.partition(".")[0] == "options":
            changes[key] = _as_toml_value(value)
        else:
            changes[key.replace("-", "_")] = value
    return changes


def _as_toml_value(text: str) -> Any:
    """Text needs no quotes, and what Python writes as `True` or `.5` is not text."""
    with contextlib.suppress(ValueError):
        return tomllib.loads(f"x = {as_known(text, ('true', 'false'))}")["x"]
    with contextlib.suppress(ValueError):
        return float(text)
    if text[0] in "[{":
        raise JaxlocmError(f"{text} is not a TOML list or table")
    return text


def announce_device(*configs: Config) -> None:
    """Starts JAX's devices and names them, or refuses a CPU for a config that is not for one."""
    warn_of_an_unused_card()
    if not on_accelerator() and not all(config.allow_cpu for config in configs):
        raise JaxlocmError(
            "this config is sized for a GPU, and JAX finds only a CPU; to train on that all the "
            "same, which is very slow, add --allow-cpu"
        )
    print(f"Training on {devices_in_words()}.", file=sys.stderr)


@contextlib.contextmanager
def study_progress() -> Iterator[OnRunMetrics]:
    """For many runs. If a signal stops them, it says how to go on, and exits."""
    try:
        with progress("compiling", from_the_start=True) as report:
            yield lambda run, config, before, row: report(
                before, f"{run}: {_share_done(config, row):.0%}, {_speed(row)}"
            )
    except Stopped as stop:
        print(f"Stopped by {stop}, and saved. The same command goes on.", file=sys.stderr)
        sys.exit(SIGNALLED + stop.signal_number)


def _share_done(config: Config, row: Row) -> float:
    by_time = row["seconds"] / 60 / config.minutes if config.minutes else 0
    return min(max(row["games"] / config.games, by_time), 1)


def _speed(row: Row) -> str:
    return f"{row['games']:,} games, {row['steps_per_second']:,.0f} steps/s"


RUNS = Path("runs")
FEWEST_GAMES_FOR_A_GPU = 1_000_000  # with fewer, that preset makes too few updates to learn


def add_train_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--out", type=as_path, metavar="DIR", help="default: the next free runs/PRESET-N"
    )
    parser.add_argument(
        "--resume", action="store_true", help="continue the run in --out, or the last runs/PRESET-N"
    )
    parser.add_argument(
        "--tensorboard", action="store_true", help="also log the metrics to DIR/tensorboard"
    )
    cluster = parser.add_argument_group("several processes (under SLURM, none of these is needed)")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    cluster.add_argument("--num-processes", type=int, metavar="N")
    cluster.add_argument("--process-id", type=int, metavar="I")
    add_config_fields(parser)


def run_train(options: argparse.Namespace) -> None:
    out = options.out or (_last_folder(options.source) if options.resume else None)
    config = _config(options, out)

    import jax

    from jaxlocm.runs.cluster import Cluster, Request, join_cluster, require_equal_shares
    from jaxlocm.runs.run import run_training
    from jaxlocm.runs.trainer import fitted
    from jaxlocm.system.devices import configure_jax

    cluster = Cluster(options.coordinator, options.num_processes, options.process_id)
    request = Request(str(real_path(out)) if out else None, config.model_dump(mode="json"))
    configure_jax(config.num_envs // join_cluster(cluster, request))
    preset = options.source or "default"
    announce_device(config)
    require_equal_shares()
    if not options.resume:
        if options.source is None and (suited := _for_a_gpu(options)):
            preset, config = "gpu", suited
        config = fitted(config, preset, given=config_fields(options))
    out = out or _new_folder(Path(preset).stem)
    imports = "".join(f" --import {shlex.quote(str(file))}" for file in options.imports)
    resume_command = f"jaxlocm train --resume --out {shlex.quote(str(out))}{imports}"
    try:
        with _reporting(config, RunFolder(out), preset, options.tensorboard) as on_metrics:
            result = run_training(config, out, resume=options.resume, on_metrics=on_metrics)
    except Stopped as stop:
        if jax.process_index() == 0:
            print(f"Stopped by {stop}, and saved. To go on: {resume_command}", file=sys.stderr)
        sys.exit(SIGNALLED + stop.signal_number)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1:
            raise
        reason = str(error).splitlines()[0]
        if not (isinstance(error, JaxlocmError) or is_out_of_memory(error)):
            reason = f"lost another process ({reason[:200]})"
        print(f"jaxlocm: error: {reason}; to go on: {resume_command}", file=sys.stderr, flush=True)
        os._exit(2)  # an ordinary exit would wait for the others, which are not coming
    finally:
        if options.out is None:
            RunFolder(out).remove_if_empty()
    if result is not None:
        _print_results(RunFolder(out))


def _config(options: argparse.Namespace, out: Path | None) -> Config:
    fields, source = config_fields(options), options.source
    if not (options.resume and out):
        return presets.load_config(source or "default", **fields)
    folder = RunFolder(out)
    saved = folder.config()
    # The preset that began the run may have changed since, or been fitted to other devices.
    if source and not (presets.is_preset(source) and source == folder.summary().get("preset")):
        written = presets.document_in(source).settings
        fields = presets.laid_over(
            {key: written[key] for key in written if key not in BUDGET}, fields
        )
    return presets.continued(saved, presets.with_overrides(saved, fields))


@contextlib.contextmanager
def _reporting(
    config: Config, folder: RunFolder, preset: str, to_tensorboard: bool
) -> Iterator[Callable[[Row], None]]:
    """An `on_metrics` that shows the progress, with the last validation's wins."""
    logging = tensorboard_log(folder.path / "tensorboard") if to_tensorboard else nullcontext()
    with logging as log, progress("compiling", from_the_start=True) as report:
        wins = ""

        def on_metrics(row: Row) -> None:
            nonlocal wins
            if row["updates"] == 1:
                folder.note(preset=preset)
            if "champion_win_rate" in row:
                wins = f", {row['champion_win_rate']:.1%} wins against {config.champion_name}"
            elif "win_rate" in row:
                wins = f", {row['win_rate']:.1%} wins"
            report(_share_done(config, row), _speed(row) + wins)
            if log is not None:
                log(row)

        yield on_metrics


def _print_results(folder: RunFolder) -> None:
    from jaxlocm.runs.run import CHAMPION, result_in

    summary = folder.summary()
    for prefix in ("", CHAMPION):
        if played := summary["tested"].get(f"{prefix}conditions"):
            conditions = Conditions(**played)
            print(
                f"Win rate against {conditions.opponent}: {result_in(summary[f'{prefix}result'])}, "
                f"from both seats, {conditions.setting}."
            )
    print(f"Saved in {folder.path}")


def _for_a_gpu(options: argparse.Namespace) -> Config | None:
    """The gpu preset, if there is a GPU and the flags do not ask for another kind of run."""
    if not on_accelerator():
        return None
    fields = config_fields(options)
    if not fields.keys() & {"init", "algorithm", "num_envs", "minibatches"}:
        config = presets.load_config("gpu", **fields)
        if config.games >= FEWEST_GAMES_FOR_A_GPU:
            print("Using the gpu preset; `jaxlocm train default` is smaller.", file=sys.stderr)
            return config
    print("Using the default preset, as the flags do not suit the gpu one.", file=sys.stderr)
    return None


def _new_folder(name: str) -> Path:
    """Making it claims it, so runs that start together each get their own."""
    import jax

    from jaxlocm.runs.cluster import the_leaders

    RUNS.mkdir(exist_ok=True)
    number = _last_number(name) + 1
    while jax.process_index() == 0:
        try:
            (RUNS / f"{name}-{number}").mkdir()
            break
        except FileExistsError:
            number += 1
    return RUNS / f"{name}-{the_leaders(number)}"


def _last_folder(source: str | None) -> Path:
    """Without a source, it is the later of the presets that `train` picks by itself."""
    names = [Path(source).stem] if source else ["default", "gpu"]
    if runs := [RUNS / f"{name}-{last}" for name in names if (last := _last_number(name))]:
        return max(runs, key=lambda run: run.stat().st_mtime)
    raise JaxlocmError(f"there is no {RUNS / names[0]}-N to resume; name the run with --out")


def _last_number(name: str) -> int:
    runs = (path.name.rpartition("-") for path in RUNS.glob("*"))
    return max((int(end) for start, _, end in runs if start == name and end.isdecimal()), default=0)
