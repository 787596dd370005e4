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

from jaxlocm.agent.agent import own_code
from jaxlocm.agent.named import champion_of, opponent_of
from jaxlocm.arena.statistics import WinRate
from jaxlocm.checkpoints import checkpoint
from jaxlocm.checkpoints.checkpoint import add_checkpoint
from jaxlocm.checkpoints.locations import find_checkpoint, newest_in
from jaxlocm.checkpoints.manifest import Progress, read_manifest
from jaxlocm.config.resuming import MAY_CHANGE_ON_RESUMING, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.losses import Metrics
from jaxlocm.runs.cluster import agreed, gathered, wait_for_all
from jaxlocm.runs.evaluation import TEST, VALIDATION, measure
from jaxlocm.runs.folder import Row, RunFolder
from jaxlocm.runs.trainer import Trainer
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.spelling import as_path

SECONDS_BETWEEN_CURVES = 60


class Stopped(Exception):
    """A signal ended the run, after it had saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.signal_number = signal_number


class Diverged(JaxlocmError):
    """The weights are no longer numbers."""


def run_training(
    config: Config | Learner,
    out: str | Path,
    *,
    resume: bool = False,
    on_metrics: Callable[[Row], object] | None = None,
    stores_program: bool = False,
) -> WinRate | None:
    """`jaxlocm train` as a function. It returns the best checkpoint's result, as `evaluate` would.

    Ctrl-C or SIGTERM saves the run, and then raises an exception. In a cluster only the first
    process writes and calls `on_metrics`; the others return None.

    Args:
        config: from `load_config`; or a learner, whose own config then describes the run.
        out: the run folder, which must be new or empty unless `resume` is set.
        resume: go on from that folder's latest checkpoint. Only the budget may have changed.
        on_metrics: is called with each line of `metrics.jsonl`, as a dict, once it is on disk.
        stores_program: as in `Trainer`.

    Raises:
        JaxlocmError: if the folder is in use or holds another run, the config cannot fit in memory,
            or the loss becomes NaN.
    """
    require_type("config", config, Config | Learner, "a Config, from load_config, or a learner")
    return run_seeds({as_path(out, "out"): config}, resume, on_metrics, stores_program)[0]


def run_seeds(
    configs: Mapping[Path, Config | Learner],
    resume: bool,
    on_metrics: Callable[[Row], object] | None = None,
    stores_program: bool = False,
) -> list[WinRate | None]:
    """Runs that differ only in their seeds, all at once. Each is charged a share of the time."""
    leads, report = jax.process_index() == 0, on_metrics or (lambda row: None)
    with contextlib.ExitStack() as held:
        folders = [RunFolder(out) for out in configs]
        for folder, config in zip(folders, configs.values(), strict=True) if leads else ():
            held.enter_context(folder.opened(_config_of(config), resume))
        caught = held.enter_context(_signals())
        # Processes must first meet within 30 seconds, and one may take far longer to compile.
        wait_for_all()
        runs = [
            _Run(config, folder, resume, leads, report, stores_program)
            for folder, config in zip(folders, configs.values(), strict=True)
        ]
        if len(runs) > 1:  # before the clock starts
            runs[0].trainer.compile_for_seeds(len(runs))
        wait_for_all()
        now = runs[0].trainer.now
        stop, clock = 0, now()
        while not stop and (going := [run for run in runs if not run.is_finished]):
            started = now()
            results = jax.block_until_ready(_train_chunks(runs, going[0]))
            before, clock = clock, now()
            stop, elapsed = agreed(max(caught, default=0), clock - before)
            for run, (state, metrics) in zip(runs, results, strict=True):
                run.state = state
                if run in going:
                    row = run.tally(metrics, elapsed / len(going), (clock - started) / len(going))
                    run.keep(row, must_save=stop > 0)
        for run in runs if leads else ():
            run.draw_curve()
        if not all(run.is_finished for run in runs):
            raise Stopped(stop)
        return [run.conclude() if leads else None for run in runs]


def _train_chunks(runs: Sequence["_Run"], pacer: "_Run") -> list[tuple[LearnerState, Metrics]]:
    # The first chunk is one update, so that a run shows at once that it works.
    updates = pacer.config.updates_per_chunk if pacer.progress.chunks else 1
    if len(runs) == 1:
        return [pacer.trainer.train_chunk(pacer.state, updates, pacer.time_used, donate=True)]
    states = [run.state for run in runs]
    return pacer.trainer.train_chunks(states, updates, pacer.time_used, donate=True)


class _Run:
    def __init__(
        self,
        source: Config | Learner,
        folder: RunFolder,
        resume: bool,
        leads: bool,
        on_metrics: Callable[[Row], object],
        stores_program: bool,
    ) -> None:
        saved = folder.checkpoint_to_resume() if resume else None
        config = _config_of(source)
        config = folder.continuing(config) if resume and source is config else config
        self.config, self.folder, self.leads, self.on_metrics = config, folder, leads, on_metrics
        self.opponent = opponent_of(config)  # a wrong name is refused now, and not much later
        self.progress = read_manifest(saved).progress if saved else Progress()
        if saved:
            _require_same_run(config_of(saved), config)
        # A resumed run has its weights, and must go on even if the agent it started from is gone.
        to_train = config.model_copy(update={"init": None}) if saved else config
        trained = source if isinstance(source, Learner) else to_train
        self.trainer = Trainer(trained, stores_program=stores_program)
        if saved:
            self.state = self.trainer.place(
                checkpoint.restore(saved, self.trainer.state_shapes, not self.trainer.is_ours)
            )
        else:
            self.state = self.trainer.init()
        best = newest_in(folder.best)
        self.best_score = read_manifest(best).progress.score if best else 0
        if not self.is_finished:
            self.trainer.compile()
            warn_of_unread_options(config)
        if leads and resume:
            folder.write_config(config)
            folder.forget_after(self.progress.updates)
        if leads:
            folder.note(
                devices=[device.device_kind for device in jax.devices()],
                result=None,
                champion_result=None,
            )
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
        if self.state.updates == progress.updates:
            raise JaxlocmError("update must count itself in state.updates, as Learner.play does")
        numbers, progress.updates, progress.games = jax.tree.map(
            lambda value: np.asarray(value).item(), (metrics, self.state.updates, self.state.games)
        )
        steps = int(numbers.pop("steps"))
        progress.chunks += 1
        progress.steps += steps
        progress.seconds += elapsed
        counts = progress.model_dump(exclude={"chunks", "win_rate", "champion_win_rate"})
        return {**counts, "steps_per_second": steps / training, **numbers}

    def keep(self, row: Row, must_save: bool) -> None:
        """Logs a chunk, and evaluates and saves if that is due."""
        # The last gradient step of a chunk can ruin the weights without any loss showing it.
        numbers = [*row.values(), *jax.tree.leaves(self.state.params)]
        if not all(np.isfinite(number).all() for number in numbers):
            saved = newest_in(self.folder.latest)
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
        state = gathered(self.state) if is_due or must_save else None
        if self.leads:
            if is_due:
                row |= self._validate()
            self.folder.append(row)
            if state is not None:
                self._save(state, was_validated=is_due)
            self.on_metrics(row)

    def _validate(self) -> Row:
        config, player = self.config, self.trainer.player(self.state)
        match = measure(config, player, self.opponent, VALIDATION)
        row: Row = {"win_rate": match.result.win_rate, "ci95": match.result.ci95}
        row |= {f"battle_{name}": value for name, value in match.statistics.items()}
        if champion := champion_of(config):
            result = measure(config, player, champion, VALIDATION).result
            row |= {"champion_win_rate": result.win_rate, "champion_ci95": result.ci95}
        self.progress.win_rate = row["win_rate"]
        self.progress.champion_win_rate = row.get("champion_win_rate")
        return row

    def _save(self, state: LearnerState, was_validated: bool) -> None:
        agent, arrays = self.trainer.learner.agent(state), state._asdict()
        if list(map(id, jax.tree.leaves(agent))) != list(map(id, jax.tree.leaves(state.params))):
            arrays[checkpoint.AGENT] = agent  # an average of the weights, say
        contents = self.config, self.progress, arrays, own_code(agent, self.config)
        # The best goes first: if a kill comes between the two, the resumed run finds it again.
        if was_validated and self.progress.score >= self.best_score:
            add_checkpoint(self.folder.best, *contents)
            self.best_score = self.progress.score
        add_checkpoint(self.folder.latest, *contents)
        self.folder.note(has_saved=True)
        if time.monotonic() - self.drawn_at > SECONDS_BETWEEN_CURVES:
            self.draw_curve()

    def draw_curve(self) -> None:
        from jaxlocm.view.plots import save_learning_curve  # matplotlib is slow to import

        opponents = {"": self.config.opponent, "champion_": self.config.champion_name}
        save_learning_curve(self.folder.curve_file, list(self.folder.rows()), opponents)
        self.drawn_at = time.monotonic()

    def conclude(self) -> WinRate:
        config, best = self.config, find_checkpoint(self.folder.path)
        player = checkpoint.restore_agent(best, self.trainer.agent(self.state)).player()
        match = measure(config, player, self.opponent, TEST)
        notes = {"result": {"opponent": config.opponent, **match.result._asdict()}}
        if champion := champion_of(config):
            result = measure(config, player, champion, TEST).result
            notes["champion_result"] = {"opponent": config.champion_name, **result._asdict()}
        self.folder.note(**notes, statistics=match.statistics)
        return match.result


def _config_of(source: Config | Learner) -> Config:
    return source.config if isinstance(source, Learner) else source


def _require_same_run(saved: Config, config: Config) -> None:
    for name in differences(saved, config, ignored=MAY_CHANGE_ON_RESUMING):
        raise JaxlocmError(
            f"cannot resume with {name} = {getattr(config, name)!r}: the run has "
            f"{getattr(saved, name)!r}, and only games and minutes may change"
        )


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
