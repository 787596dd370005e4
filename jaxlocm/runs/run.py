"""A training run: the Python that logs, evaluates and saves between compiled chunks."""

import contextlib
import math
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxlocm.agent import own_code
from jaxlocm.arena.statistics import WinRate
from jaxlocm.config.conditions import digests_of
from jaxlocm.config.presets import BUDGET
from jaxlocm.config.resuming import differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.losses import Metrics
from jaxlocm.runs.cluster import agreed, gathered, wait_for_all
from jaxlocm.runs.evaluation import TEST, VALIDATION, evaluations_of
from jaxlocm.runs.folder import Row, RunFolder, Stopped, stopping
from jaxlocm.runs.recovery import CODE, checkpoint_to_resume, continued_inputs, inputs_of
from jaxlocm.runs.trainer import Trainer
from jaxlocm.storage import checkpoints as checkpoint
from jaxlocm.storage.checkpoints import add_checkpoint
from jaxlocm.storage.locations import find_checkpoint, newest_in
from jaxlocm.storage.manifest import Progress, read_manifest
from jaxlocm.system.errors import JaxlocmError, as_path, require_type
from jaxlocm.xla.guards import compiled_run

SECONDS_BETWEEN_CURVES = 60
RESULT = "result", "champion_result", "statistics", "tested"  # the entries of `run.json` for it


class Diverged(JaxlocmError):
    """The weights are no longer numbers."""


@compiled_run()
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
        JaxlocmError: if the folder is in use, is damaged or holds another run, a file that the run
            began with has changed, the config cannot fit in memory, or the loss becomes NaN.
    """
    require_type("config", config, Config | Learner, "a Config, from load_config, or a learner")
    return run_seeds({as_path(out, "out"): config}, resume, on_metrics, stores_program)[0]


def run_seeds(
    configs: Mapping[Path, Config | Learner],
    resume: bool,
    on_metrics: Callable[[Row], object] | None = None,
    stores_program: bool = False,
    devices: Sequence[jax.Device] | None = None,
) -> list[WinRate | None]:
    """Runs that differ only in their seeds, all at once. Each is charged a share of the time."""
    leads, report = jax.process_index() == 0, on_metrics or (lambda row: None)
    with contextlib.ExitStack() as held:
        folders = [RunFolder(out) for out in configs]
        for folder, config in zip(folders, configs.values(), strict=True) if leads else ():
            held.enter_context(folder.opened(_config_of(config), resume))
        with stopping(at_once=False) as caught:
            # Processes must first meet within 30 seconds, and one may take far longer to compile.
            wait_for_all()
            runs = [
                _Run(config, folder, resume, leads, report, stores_program, devices)
                for folder, config in zip(folders, configs.values(), strict=True)
            ]
            _train(runs, caught)
        with stopping(at_once=True):  # all is saved by now
            return [run.conclude() if leads else None for run in runs]


def _train(runs: Sequence["_Run"], caught: list[int]) -> None:
    if len(runs) > 1 and not all(run.is_finished for run in runs):  # before the clock starts
        runs[0].trainer.compile_for_seeds(len(runs))
    wait_for_all()
    now, stop = runs[0].trainer.now, 0
    while not stop and (going := [run for run in runs if not run.is_finished]):
        started = now()
        results = jax.block_until_ready(_train_chunks(runs, going[0]))
        stop, seconds = agreed(max(caught, default=0), now() - started)
        for run, (state, metrics) in zip(runs, results, strict=True):
            run.state = state
            if run in going:
                run.keep(run.tally(metrics, seconds / len(going)), must_save=stop > 0)
    for run in runs:
        if run.leads:
            run.draw_curve()
    if stop:  # perhaps by another process's signal
        raise Stopped(stop)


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
        devices: Sequence[jax.Device] | None,
    ) -> None:
        config = _config_of(source)
        config = folder.continuing(config) if resume and source is config else config
        self.config, self.folder, self.leads, self.on_metrics = config, folder, leads, on_metrics
        saved = checkpoint_to_resume(folder, config) if resume else None
        self.progress = read_manifest(saved).progress if saved else Progress()
        self.evaluations = evaluations_of(config)  # a wrong name is refused now, and not much later
        # A resumed run has its weights, and must go on even if the agent it started from is gone.
        to_train = config.model_copy(update={"init": None}) if saved else config
        trained = source if isinstance(source, Learner) else to_train
        self.trainer = Trainer(trained, devices, stores_program=stores_program)
        inputs = inputs_of(trained, ignored=["init"] if saved else [])
        if saved:
            with contextlib.suppress(JaxlocmError):
                inputs |= digests_of(config)
            recorded = folder.summary().get("inputs")
            inputs = continued_inputs(recorded, inputs, config, tolerated=(*CODE, "init"))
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
        if leads and not self.is_finished:
            kinds = [device.device_kind for device in self.trainer.mesh.devices]
            folder.supersede(devices=kinds)
            folder.note(inputs=inputs, **{name: folder.summary().get(name) for name in RESULT[:2]})
            if saved and set(BUDGET) & set(differences(config_of(saved), config)):
                # The learning rate's schedule jumps there, as that of no fresh run does.
                before = folder.summary().get("budget_changed_at", ())
                folder.note(budget_changed_at=sorted({*before, self.progress.games}))
        self.drawn_at = time.monotonic()

    @property
    def time_used(self) -> float:
        return self.progress.seconds / (60 * (self.config.minutes or math.inf))

    @property
    def is_finished(self) -> bool:
        return self.progress.games >= self.config.games or self.time_used >= 1

    def tally(self, metrics: Metrics, seconds: float) -> Row:
        """Adds a chunk to the progress. Compiling, evaluating and saving are never charged."""
        progress = self.progress
        if self.state.updates == progress.updates:
            raise JaxlocmError("update must count itself in state.updates, as Learner.play does")
        numbers, progress.updates, progress.games = jax.tree.map(
            lambda value: np.asarray(value).item(), (metrics, self.state.updates, self.state.games)
        )
        steps = int(numbers.pop("steps"))
        progress.chunks += 1
        progress.steps += steps
        progress.seconds += seconds
        counts = progress.model_dump(exclude={"chunks", "win_rate", "champion_win_rate"})
        return {**counts, "steps_per_second": steps / max(seconds, 1e-9), **numbers}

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
        row: Row = {}
        player = self.trainer.player(self.state)
        for prefix, evaluation in self.evaluations.items():
            match = evaluation.play(player, VALIDATION)
            row |= {f"{prefix}win_rate": match.result.win_rate, f"{prefix}ci95": match.result.ci95}
            if not prefix:
                row |= {f"battle_{name}": value for name, value in match.statistics.items()}
        self.progress.win_rate = row["win_rate"]
        self.progress.champion_win_rate = row.get("champion_win_rate")
        return row

    def _save(self, state: LearnerState, was_validated: bool) -> None:
        agent, arrays = self.trainer.learner.agent(state), state._asdict()
        if list(map(id, jax.tree.leaves(agent))) != list(map(id, jax.tree.leaves(state.params))):
            arrays[checkpoint.AGENT] = agent  # an average of the weights, say
        folder, code = self.folder, own_code(agent, self.config)
        contents = self.config, self.progress, arrays, code
        # The latest goes last: if a kill comes before it, the resumed run makes the others again.
        if was_validated and self.config.keep_checkpoints:
            shutil.rmtree(kept := folder.kept / str(self.progress.updates), ignore_errors=True)
            checkpoint.save(kept, self.config, self.progress, agent, code)
        if was_validated and self.progress.score >= self.best_score:
            add_checkpoint(folder.best, *contents)
            self.best_score = self.progress.score
        add_checkpoint(folder.latest, *contents)
        folder.note(has_saved=True, saved_at=self.progress.updates)
        if folder.summary().get("result"):  # that of a run which has since been extended
            folder.supersede(**dict.fromkeys(RESULT))
        if time.monotonic() - self.drawn_at > SECONDS_BETWEEN_CURVES:
            self.draw_curve()

    def draw_curve(self) -> None:
        from jaxlocm.runs.plots import save_learning_curve  # matplotlib is slow to import

        opponents = {"": self.config.opponent, "champion_": self.config.champion_name}
        save_learning_curve(self.folder.curve_file, list(self.folder.rows()), opponents)
        self.drawn_at = time.monotonic()

    def conclude(self) -> WinRate:
        """Tests the best checkpoint, unless that has been done."""
        folder, tested = self.folder, self.folder.summary().get("tested") or {}
        asked = {"after_updates": self.progress.updates, "games": self.config.test_games}
        if not (folder.summary().get("result") and tested.items() >= asked.items()):
            best = find_checkpoint(folder.best if newest_in(folder.best) else folder.latest)
            player = checkpoint.restore_agent(best, self.trainer.agent(self.state)).player()
            notes: Row = {"tested": asked | {"checkpoint": f"{best.parent.name}/{best.name}"}}
            for prefix, evaluation in self.evaluations.items():
                match, conditions = evaluation.play(player, TEST), evaluation.conditions
                result = {"opponent": conditions.opponent, **match.result._asdict()}
                notes[f"{prefix}result"] = result
                notes["tested"][f"{prefix}conditions"] = conditions.model_dump()
                notes.setdefault("statistics", match.statistics)
            folder.supersede(**notes)
        return result_in(folder.summary()["result"])


def result_in(entry: Row) -> WinRate:
    result = WinRate._make(entry[name] for name in WinRate._fields)
    return result._replace(ci95=(result.ci95[0], result.ci95[1]))


def _config_of(source: Config | Learner) -> Config:
    return source.config if isinstance(source, Learner) else source
