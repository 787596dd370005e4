"""A training run: the Python that logs, evaluates and saves between compiled chunks."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxlocm.arena.match import Match, match_key, play_match
from jaxlocm.arena.statistics import WinRate
from jaxlocm.players.player import Player
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.train import checkpoints
from jaxlocm.train.agents import opponent_of, player_of
from jaxlocm.train.config import Config
from jaxlocm.train.locations import find_checkpoint, newest_on
from jaxlocm.train.losses import Metrics
from jaxlocm.train.manifest import Progress, read_manifest
from jaxlocm.train.presets import BUDGET, first_difference
from jaxlocm.train.run_folder import Row, RunFolder
from jaxlocm.train.setup import env_of
from jaxlocm.train.state import TrainState
from jaxlocm.train.trainer import Trainer

SECONDS_BETWEEN_CURVES = 60
VALIDATION, TEST = 1, 2  # streams of deals, apart from each other and from `jaxlocm evaluate`'s


class Stopped(Exception):
    """A signal ended the run, after it had saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.signal_number = signal_number


class Diverged(JaxlocmError):
    """The weights are no longer numbers."""


def run_training(
    config: Config,
    out: str | Path,
    *,
    resume: bool = False,
    on_metrics: Callable[[Row], object] | None = None,
    stores_program: bool = False,
) -> WinRate | None:
    """Trains in the folder `out`, and returns the best checkpoint's result on unseen deals.

    In a cluster only the first process writes and calls `on_metrics`; the others return None.
    """
    return run_seeds({Path(out): config}, resume, on_metrics, stores_program)[0]


def run_seeds(
    configs: Mapping[Path, Config],
    resume: bool,
    on_metrics: Callable[[Row], object] | None = None,
    stores_program: bool = False,
) -> list[WinRate | None]:
    """Runs that differ only in their seeds, all at once. Each is charged a share of the time."""
    leads, report = jax.process_index() == 0, on_metrics or (lambda row: None)
    with contextlib.ExitStack() as held:
        folders = [RunFolder(out) for out in configs]
        for folder, config in zip(folders, configs.values(), strict=True) if leads else ():
            held.enter_context(folder.opened(config, resume))
        caught = held.enter_context(_signals())
        runs = [
            _Run(config, folder, resume, leads, report, stores_program)
            for folder, config in zip(folders, configs.values(), strict=True)
        ]
        if len(runs) > 1:  # compiles before the clock starts
            jax.block_until_ready(runs[0].trainer.train_chunks([run.state for run in runs], 0))
        now = time.process_time if runs[0].config.clock == "cpu" else time.monotonic
        stop, clock = 0, now()
        while not stop and (going := [run for run in runs if not run.is_finished]):
            started = now()
            results = jax.block_until_ready(_train_chunks(runs, going[0]))
            before, clock = clock, now()
            stop, elapsed = _agreed(max(caught, default=0), clock - before)
            for run, (state, metrics) in zip(runs, results, strict=True):
                if run in going:
                    run.state = state
                    row = run.tally(metrics, elapsed / len(going), (clock - started) / len(going))
                    run.keep(row, must_save=stop > 0)
        for run in runs if leads else ():
            run.draw_curve()
        if not all(run.is_finished for run in runs):
            raise Stopped(stop)
        return [run.conclude() if leads else None for run in runs]


def _train_chunks(runs: Sequence["_Run"], pacer: "_Run") -> list[tuple[TrainState, Metrics]]:
    # The first chunk is one update, so that a run shows at once that it works.
    updates = pacer.config.updates_per_chunk if pacer.progress.chunks else 1
    if len(runs) == 1:
        return [pacer.trainer.train_chunk(pacer.state, updates, pacer.time_used)]
    return pacer.trainer.train_chunks([run.state for run in runs], updates, pacer.time_used)


def measure(config: Config, player: Player, stream: int) -> Match:
    """Against the config's opponent, on the deals of `VALIDATION` or of `TEST`."""
    env = env_of(config)
    a, b = (each.with_decks(env.builder) for each in (player, opponent_of(config)))
    games = config.test_games if stream == TEST else config.validation_games
    return play_match(env.rules, a, b, games, match_key(config.seed, stream))


class _Run:
    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        resume: bool,
        leads: bool,
        on_metrics: Callable[[Row], object],
        stores_program: bool,
    ) -> None:
        self.config, self.folder, self.leads, self.on_metrics = config, folder, leads, on_metrics
        opponent_of(config)  # a wrong name is refused now, and not at the first validation
        self.trainer, self.progress = Trainer(config, stores_program=stores_program), Progress()
        if resume and (checkpoint := folder.checkpoint_to_resume()):
            manifest = read_manifest(checkpoint)
            _require_same_run(manifest.config, config)
            self.progress = manifest.progress
            saved = checkpoints.restore(checkpoint, self.trainer.state_shapes)
            self.state = self.trainer.place(saved)
        else:
            self.state = self.trainer.init()
        best = newest_on(folder.best)
        self.best_win_rate = read_manifest(best).progress.win_rate if best else None
        if not self.is_finished:
            self.trainer.compile()
        if leads and resume:
            folder.write_config(config)
            folder.forget_after(self.progress.updates)
        if leads:
            folder.note(devices=[device.device_kind for device in jax.devices()], result=None)
        self.drawn_at = time.monotonic()

    @property
    def time_used(self) -> float:
        return self.progress.seconds / (60 * (self.config.minutes or math.inf))

    @property
    def is_finished(self) -> bool:
        return self.progress.games >= self.config.games or self.time_used >= 1

    def tally(self, metrics: Metrics, elapsed: float, training: float) -> Row:
        """Adds a chunk to the progress. Of the seconds `elapsed`, `training` were the chunk's."""
        progress = self.progress
        numbers, progress.updates, progress.games = jax.tree.map(
            lambda value: np.asarray(value).item(), (metrics, self.state.updates, self.state.games)
        )
        steps = int(numbers.pop("steps"))
        progress.chunks += 1
        progress.steps += steps
        progress.seconds += elapsed
        counts = progress.model_dump(exclude={"chunks", "win_rate"})
        return {**counts, "steps_per_second": steps / training, **numbers}

    def keep(self, row: Row, must_save: bool) -> None:
        """Logs a chunk, and evaluates and saves if that is due."""
        # The last gradient step of a chunk can ruin the weights without any loss showing it.
        numbers = [*row.values(), *jax.tree.leaves(self.state.params)]
        if not all(np.isfinite(number).all() for number in numbers):
            saved = newest_on(self.folder.latest)
            kept = f"{saved} is the last good checkpoint" if saved else "nothing had been saved"
            raise Diverged(
                f"the loss became NaN by update {row['updates']}; {kept}; try a lower learning_rate"
            )
        chunks, config = self.progress.chunks, self.config
        is_due = (
            self.is_finished
            or chunks % config.chunks_per_checkpoint == 0
            or chunks <= config.early_checkpoints
        )
        state = _gathered(self.state) if is_due or must_save else None
        if self.leads:
            if is_due:
                match = measure(config, self.trainer.player(self.state), VALIDATION)
                self.progress.win_rate = match.result.win_rate
                row |= {"win_rate": match.result.win_rate, "ci95": match.result.ci95}
                row |= {f"battle_{name}": value for name, value in match.statistics.items()}
            self.folder.append(row)
            if state is not None:
                self._save(state, was_validated=is_due)
            self.on_metrics(row)

    def _save(self, state: TrainState, was_validated: bool) -> None:
        # The best goes first: if a kill comes between the two, the resumed run finds it again.
        if was_validated and (self.progress.win_rate or 0) >= (self.best_win_rate or 0):
            checkpoints.save(self.folder.best, self.config, self.progress, state)
            self.best_win_rate = self.progress.win_rate
        checkpoints.save(self.folder.latest, self.config, self.progress, state)
        self.folder.note(has_saved=True)
        if time.monotonic() - self.drawn_at > SECONDS_BETWEEN_CURVES:
            self.draw_curve()

    def draw_curve(self) -> None:
        from jaxlocm.view.plots import save_learning_curve  # matplotlib is slow to import

        title = f"Against {self.config.opponent}, on the validation deals"
        save_learning_curve(self.folder.curve_file, list(self.folder.rows()), title)
        self.drawn_at = time.monotonic()

    def conclude(self) -> WinRate:
        checkpoint = find_checkpoint(self.folder.path)
        params = checkpoints.restore_params(checkpoint, self.trainer.state_shapes.params)
        match = measure(self.config, player_of(self.config, params), TEST)
        result = {"opponent": self.config.opponent, **match.result._asdict()}
        self.folder.note(result=result, statistics=match.statistics)
        return match.result


def _require_same_run(saved: Config, config: Config) -> None:
    if name := first_difference(saved, config, ignored=BUDGET):
        raise JaxlocmError(
            f"cannot resume with {name} = {getattr(config, name)!r}: the run has "
            f"{getattr(saved, name)!r}, and only games and minutes may change"
        )


def _agreed(stop: int, seconds: float) -> tuple[int, float]:
    """Processes must stop together, though each has its own signals and its own clock."""
    if jax.process_count() == 1:
        return stop, seconds
    everyone = multihost_utils.process_allgather(np.array([stop, seconds], np.float32))
    return int(everyone[:, 0].max()), float(everyone[0, 1])


def _gathered(state: TrainState) -> TrainState:
    if jax.process_count() == 1:
        return jax.device_get(state)
    return multihost_utils.process_allgather(state, tiled=True)


@contextlib.contextmanager
def _signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM, so that the run can save before it stops."""
    caught: list[int] = []
    # Python lets only its main thread handle signals.
    handled = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    before = {
        number: signal.signal(number, lambda number, _: caught.append(number)) for number in handled
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
