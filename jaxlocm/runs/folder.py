"""The folder that a run writes, and the rules that keep it from being overwritten."""

import contextlib
import json
import shutil
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxlocm.config.presets import as_toml, is_stored, load_config
from jaxlocm.config.schema import Config
from jaxlocm.storage.checkpoints import Checkpoint, open_checkpoint
from jaxlocm.storage.formats import RUN_FORMAT, upgrade_run, with_seconds_of_training
from jaxlocm.storage.locations import newest_in
from jaxlocm.system.backend import versions
from jaxlocm.system.errors import JaxlocmError, needs_extra, require_format, unknown_name
from jaxlocm.system.files import is_empty, locked, read_lines, read_text, write_text

COUNTS = ("updates", "games", "seconds")
Row = dict[str, Any]
OnRunMetrics = Callable[[str, Config, float, Row], object]
"""Takes a run's name, its config, the share of all runs that came before it, and a line of it."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file = path / "config.toml"
        self.summary_file = path / "run.json"
        self.metrics_file = path / "metrics.jsonl"
        self.dropped_file = path / "metrics-dropped.jsonl"
        self.curve_file = path / "curve.png"
        self.latest = path / "checkpoints/latest"
        self.kept = path / "checkpoints/all"

    def config(self) -> Config:
        if not self.config_file.is_file():
            raise JaxlocmError(f"there is no run in {self.path}: it has no config.toml")
        config = load_config(self.config_file)
        if not is_stored(config.model_fields_set):
            raise JaxlocmError(f"there is no run in {self.path}: its config.toml is not a run's")
        return config

    @contextlib.contextmanager
    def opened(self, config: Config, resume: bool) -> Iterator[None]:
        """Holds the folder for one process. A new run that fails before any update leaves none."""
        self._require_own(resume)  # so that not even a lock is left among others' files
        with contextlib.ExitStack() as once_unlocked, locked(self.path, "a run folder"):
            self._require_own(resume)
            is_new = not self.config_file.exists()
            try:
                if is_new:
                    write_text(self.config_file, as_toml(config))
                    self.note(seed=config.seed, versions=versions())
                yield
            except Exception:
                if is_new and not self.metrics_file.exists():
                    self.config_file.unlink(missing_ok=True)
                    self.summary_file.unlink(missing_ok=True)
                    once_unlocked.callback(self.remove_if_empty)
                raise

    def _require_own(self, resume: bool) -> None:
        if not self.path.is_dir() or is_empty(self.path):
            return
        if not resume:
            raise JaxlocmError(
                f"{self.path} is not empty; continue its run with --resume, or change --out"
            )
        if names := {path.name for path in self.path.glob("[!.]*")}:
            self.config()
            has_only_begun = names == {self.config_file.name}
            if not (has_only_begun or self.summary_file.exists() or newest_in(self.latest)):
                raise JaxlocmError(
                    f"there is no run in {self.path}: its run.json and checkpoints are missing"
                )

    def remove_if_empty(self) -> None:
        if self.path.is_dir() and is_empty(self.path):
            shutil.rmtree(self.path, ignore_errors=True)

    def last_checkpoint(self) -> Checkpoint | None:
        """None if the run was killed before it first saved, and so has nothing to lose."""
        path = newest_in(self.latest)
        saved = open_checkpoint(path) if path else None
        updates = saved.progress.updates if saved else 0
        if self.summary().get("saved_at", 0) > updates:
            remedy = f" If that is lost, delete run.json to go on from {path}" if saved else ""
            raise JaxlocmError(
                f"the last checkpoint in {self.latest} is missing; is the run half copied?{remedy}"
            )
        lines = sum(row["updates"] <= updates for row in self.rows())
        if saved and lines < saved.progress.chunks:
            warnings.warn(
                f"{self.metrics_file} has only {lines} of its {saved.progress.chunks} lines; "
                "is the run half copied?",
                stacklevel=1,
            )
        return saved

    def rewind(self, config: Config, updates: int) -> None:
        """Sets aside the metrics of work that no checkpoint kept, as it will be done again."""
        if config != self.config():
            write_text(self.config_file, as_toml(config))
        kept: list[str] = []
        dropped: list[str] = []
        for line, row in self._lines():
            (kept if row is not None and row["updates"] <= updates else dropped).append(line)
        if dropped:
            _append(self.dropped_file, "".join(dropped))
        if kept or dropped:
            write_text(self.metrics_file, "".join(kept))

    def summary(self) -> Row:
        if not self.summary_file.exists():
            return {"format": RUN_FORMAT}
        text = read_text(self.summary_file)
        try:
            summary = json.loads(text)
            version = summary["format"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise JaxlocmError(f"{self.summary_file} is damaged; delete it to go on") from None
        return upgrade_run(
            summary, require_format(f"{self.summary_file}: run", version, RUN_FORMAT)
        )

    def note(self, **entries: Any) -> None:
        write_text(self.summary_file, json.dumps(self.summary() | entries, indent=2) + "\n")

    def supersede(self, **entries: Any) -> None:
        """As `note`, but what these replace is kept under `earlier`."""
        summary, entries = self.summary(), json.loads(json.dumps(entries))
        before = {name: summary[name] for name in entries if summary.get(name) is not None}
        if any(entries[name] != value for name, value in before.items()):
            entries["earlier"] = [*summary.get("earlier", ()), before]
        self.note(**entries)

    def append(self, row: Row) -> None:
        _append(self.metrics_file, json.dumps(row) + "\n")

    def _lines(self) -> Iterator[tuple[str, Row | None]]:
        for line in read_lines(self.metrics_file) if self.metrics_file.exists() else ():
            yield line.rstrip("\n") + "\n", _parsed(line)

    def rows(self) -> Iterator[Row]:
        return with_seconds_of_training(row for _, row in self._lines() if row is not None)

    def curve(self, metric: str) -> list[tuple[float, float, float]]:
        """The games, the seconds and the metric, wherever it was measured."""
        self.config()  # these two refuse what is not a run that we can read
        self.summary()
        rows = [row for row in self.rows() if row["games"] > 0]
        names = dict.fromkeys(name for row in rows for name in row if _is_number(row[name]))
        if not rows or (metric == "win_rate" and metric not in names):
            raise JaxlocmError(f"{self.path} has not measured {metric} yet")
        if metric not in names:
            raise unknown_name(f"metric of {self.path}", metric, names)
        measured = (row for row in rows if _is_number(row.get(metric)))
        return [(row["games"], row["seconds"], row[metric]) for row in measured]


def _append(path: Path, text: str) -> None:
    try:
        with path.open("ab") as file:
            file.write(text.encode())
    except OSError as error:
        raise JaxlocmError(f"cannot write {path}: {error.strerror}") from None


def _parsed(line: str) -> Row | None:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):  # a kill can cut a line short
        return None
    return row if isinstance(row, dict) and all(map(_is_number, map(row.get, COUNTS))) else None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e30


class Stopped(Exception):
    """A signal ended the run, after it had saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number

    def __str__(self) -> str:
        return signal.Signals(self.signal_number).name


@contextlib.contextmanager
def stopping(*, at_once: bool) -> Iterator[list[int]]:
    """Raises `Stopped` for a signal: at once, or after a block that has seen it and saved."""
    caught: list[int] = []

    def handle(number: int, _: object) -> None:
        caught.append(number)
        if at_once:
            raise Stopped(number)

    # Python lets only its main thread handle signals.
    is_main = threading.current_thread() is threading.main_thread()
    handled = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, handle) for number in handled}
    try:
        yield caught
    except Exception:
        if not (at_once and caught):  # or else it is ours, whatever a library has made of it
            raise
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if caught:
        raise Stopped(caught[0])


@contextlib.contextmanager
def tensorboard_log(folder: Path) -> Iterator[Callable[[Row], None]]:
    """An `on_metrics` that logs each number against the updates."""
    with needs_extra("tensorboard"):
        from tensorboardX import SummaryWriter

    with contextlib.ExitStack() as held:
        writer = None

        def log(row: Row) -> None:
            nonlocal writer
            if writer is None:  # not before: a new run wants an empty folder
                # Purging hides what a killed run logged after its last checkpoint.
                writer = SummaryWriter(str(folder), purge_step=row["updates"], flush_secs=10)
                held.callback(writer.close)
            for name, value in row.items():
                if isinstance(value, int | float):
                    writer.add_scalar(name, value, row["updates"])

        yield log
