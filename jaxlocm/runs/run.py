"""A training run: the Python that logs, validates and saves between compiled chunks."""

import contextlib
import dataclasses
import math
import shutil
import time
from collections.abc import Callable, Container, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxlocm.agent import ALGORITHMS, Agent, own_code
from jaxlocm.arena.match import Match, match_key, play_match
from jaxlocm.arena.statistics import WinRate
from jaxlocm.config.conditions import Conditions, digests_of
from jaxlocm.config.names import trained_agent
from jaxlocm.config.presets import continued, differences
from jaxlocm.config.schema import BUDGET, NETWORK, PROGRAM, Config, fields_that_shape
from jaxlocm.config.unread import unread_options
from jaxlocm.env.environment import Env
from jaxlocm.learn.envs import training_env
from jaxlocm.learn.learner import Learner, LearnerState, make_learner
from jaxlocm.learn.optimizers import OPTIMIZERS, Metrics
from jaxlocm.loading import champion_of, opponent_of
from jaxlocm.nets.building import ENCODERS
from jaxlocm.player import Player
from jaxlocm.runs.cluster import agreed, gathered, wait_for_all
from jaxlocm.runs.folder import Row, RunFolder, Stopped, stopping
from jaxlocm.runs.trainer import Trainer
from jaxlocm.storage import checkpoints
from jaxlocm.storage.checkpoints import Checkpoint, Progress
from jaxlocm.storage.formats import NOT_RECORDED
from jaxlocm.storage.locations import newest_in
from jaxlocm.system.backend import versions
from jaxlocm.system.errors import JaxlocmError, as_path, require_type
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import compiled_run

POINTS = 20  # of a learning curve
SECONDS_BETWEEN_SAVES = 30  # of training, which is then all that a kill can lose
SECONDS_BETWEEN_CURVES = 60
VALIDATION, TEST = 1, 2  # streams of deals, apart from each other and from `jaxlocm evaluate`'s
CHAMPION = "champion_"  # starts the name of whatever is measured against the baseline agent
RESULT = "result", "champion_result", "statistics", "tested"  # the entries of `run.json` for it
RESULT_FIELDS = "games", "wins", "win_rate", "ci95", "wins_as_first", "wins_as_second"


class Diverged(JaxlocmError):
    """The weights are no longer numbers."""


def run_training(
    config: Config | Learner,
    out: str | Path,
    *,
    resume: bool = False,
    on_metrics: Callable[[Row], object] | None = None,
) -> WinRate | None:
    """`jaxlocm train` as a function. It returns the last weights' result, as `evaluate` would.

    Ctrl-C or SIGTERM saves the run, and then raises an exception. In a cluster only the first
    process writes and calls `on_metrics`; the others return None.

    Args:
        config: from `load_config`; or a learner, whose own config then describes the run.
        out: the run folder, which must be new or empty unless `resume` is set.
        resume: go on from that folder's checkpoint, with its settings and any new budget.
        on_metrics: is called with each line of `metrics.jsonl`, as a dict, once it is on disk.

    Raises:
        JaxlocmError: if the folder is in use, is damaged or holds anything else, a file or code
            that the run began with has changed, no code reads one of the options, the config
            cannot fit in memory, or the loss becomes NaN.
    """
    require_type("config", config, Config | Learner, "a Config, from load_config, or a learner")
    return run_seeds({as_path(out, "out"): config}, resume, on_metrics)[0]


@compiled_run()
def run_seeds(
    sources: Mapping[Path, Config | Learner],
    resume: bool,
    on_metrics: Callable[[Row], object] | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> list[WinRate | None]:
    """Runs that differ only in their seeds, all at once. Each is charged a share of the time."""
    with contextlib.ExitStack() as held:
        if _leads():
            for out, source in sources.items():
                held.enter_context(RunFolder(out).opened(_config_of(source), resume))
        with stopping(at_once=False) as caught:
            # Processes must first meet within 30 seconds, and one may take far longer to compile.
            wait_for_all()
            runs = [_Run(sources[out], RunFolder(out), resume, devices) for out in sources]
            _train(runs, caught, on_metrics or (lambda row: None))
        with stopping(at_once=True):  # all is saved by now
            return [run.conclude() if _leads() else None for run in runs]


def _train(runs: Sequence["_Run"], caught: list[int], on_metrics: Callable[[Row], object]) -> None:
    trainer = runs[0].trainer
    if len(runs) > 1 and not all(run.is_finished for run in runs):  # before the clock starts
        trainer.compile_for_seeds(len(runs))
    wait_for_all()
    stop = 0
    while not stop and (unfinished := [run for run in runs if not run.is_finished]):
        pacer = min(unfinished, key=lambda run: run.games_at_next_point)
        going = [run for run in unfinished if run.progress.games < pacer.games_at_next_point]
        started = trainer.now()
        results = jax.block_until_ready(pacer.train_chunks([run.state for run in runs]))
        stop, seconds = agreed(max(caught, default=0), trainer.now() - started)
        for run, (state, metrics) in zip(runs, results, strict=True):
            run.state = state
            if run in going:
                row = run.keep(metrics, seconds / len(going))
                if _leads():
                    on_metrics(row)
    for run in runs:
        run.save()
        if _leads():
            run.draw_curve()
    if stop:  # perhaps by another process's signal
        raise Stopped(stop)


def _leads() -> bool:
    return jax.process_index() == 0


def _config_of(source: Config | Learner) -> Config:
    return source.config if isinstance(source, Learner) else source


class _Run:
    def __init__(
        self,
        source: Config | Learner,
        folder: RunFolder,
        resume: bool,
        devices: Sequence[jax.Device] | None,
    ) -> None:
        saved = folder.last_checkpoint() if resume else None
        self.folder = folder
        self.config = _continued(folder, saved, source) if resume else _config_of(source)
        self.progress = saved.progress.model_copy() if saved else Progress()
        # By the prefix of their results. A wrong name is refused now, and not much later.
        self.evaluations = {"": Evaluation.of(self.config)}
        if self.config.champion:
            self.evaluations[CHAMPION] = Evaluation.of(self.config, champion=True)

        if isinstance(source, Learner):
            source = source.with_config(self.config) if resume else source
        else:  # a run that has its weights must go on even if the agent that it began as is gone
            source = self.config.model_copy(update={"init": None}) if saved else self.config
        inputs = inputs_of(source, ignored=["init"] if saved else [])
        if saved:
            recorded = folder.summary().get("inputs")
            require_same_inputs(recorded, inputs, self.config, ignored=["init"])
            if recorded and "init" in recorded:
                inputs["init"] = recorded["init"]
        self.inputs = inputs

        self.trainer = trainer = Trainer(source, devices)
        trainer.learner.require_testable()
        if saved:
            state = checkpoints.restore(saved, trainer.state_shapes, of_user=not trainer.is_ours)
            self.state = trainer.place(state)
        else:
            self.state = trainer.init()
        if not self.is_finished:
            trainer.compile()
        if self.config.options and not resume:
            self._require_options_read()
        if _leads():
            self._note_start(saved)
        self.saved = self.progress.model_copy()
        self.drawn_at = time.monotonic()

    def _require_options_read(self) -> None:
        """A misspelt one would give the results of its default."""
        self.trainer.player(self.state)  # an agent may read some only to play
        init = self.config.init
        inherited = checkpoints.config_of(trained_agent(init)).options.plain() if init else {}
        if names := [name for name in unread_options(self.config) if name not in inherited]:
            raise JaxlocmError(
                f"no code reads these options: {', '.join(names)}; is one misspelt, or a key of "
                "the config itself, which goes above [options]?"
            )

    def _note_start(self, saved: Checkpoint | None) -> None:
        folder = self.folder
        folder.rewind(self.config, self.progress.updates)
        if self.is_finished:
            return
        devices = [device.device_kind for device in self.trainer.mesh.devices]
        folder.supersede(versions=versions(), devices=devices)
        notes: Row = dict.fromkeys(RESULT[:2]) | folder.summary()
        if saved and set(BUDGET) & set(differences(saved.config, self.config)):
            # The learning rate's schedule jumps there, as that of no fresh run does.
            before = notes.get("budget_changed_at", ())
            notes["budget_changed_at"] = sorted({*before, self.progress.games})
        folder.note(**notes | {"seed": self.config.seed, "inputs": self.inputs})

    @property
    def time_used(self) -> float:
        return self.progress.seconds / (60 * (self.config.minutes or math.inf))

    @property
    def points_passed(self) -> int:
        return max(POINTS * self.progress.games // self.config.games, int(POINTS * self.time_used))

    @property
    def is_finished(self) -> bool:
        return self.points_passed >= POINTS

    @property
    def games_at_next_point(self) -> int:
        if self.config.chunks_per_checkpoint is not None:
            return self.config.games
        return math.ceil((self.points_passed + 1) * self.config.games / POINTS)

    def train_chunks(self, states: list[LearnerState]) -> list[tuple[LearnerState, Metrics]]:
        """Of all the seeds, at the pace of this one."""
        # The first chunk is one update, so that a run shows at once that it works.
        updates = self.config.updates_per_chunk if self.progress.chunks else 1
        how: Any = {"donate": True, "until_games": self.games_at_next_point}
        if len(states) == 1:
            return [self.trainer.train_chunk(states[0], updates, self.time_used, **how)]
        return self.trainer.train_chunks(states, updates, self.time_used, **how)

    def keep(self, metrics: Metrics, seconds: float) -> Row:
        """Logs a chunk, and validates and saves if that is due."""
        config, progress, points_before = self.config, self.progress, self.points_passed
        row = self._tally(metrics, seconds)
        self._require_finite(row)
        if config.chunks_per_checkpoint is None:
            validates = self.points_passed > points_before
            saves = progress.seconds - self.saved.seconds >= SECONDS_BETWEEN_SAVES
        else:
            validates = saves = progress.chunks % config.chunks_per_checkpoint == 0
        if self.is_finished or progress.chunks <= config.early_checkpoints:
            validates = saves = True

        if _leads():
            row |= self._validate() if validates else {}
            self.folder.append(row)
        if saves:
            self.save()
        if _leads() and time.monotonic() - self.drawn_at > SECONDS_BETWEEN_CURVES:
            self.draw_curve()
        return row

    def _tally(self, metrics: Metrics, seconds: float) -> Row:
        """Adds a chunk to the progress. Compiling, validating and saving are never charged."""
        progress, numbers = self.progress, jax.tree.map(lambda x: np.asarray(x).item(), metrics)
        if int(self.state.updates) == progress.updates:
            raise JaxlocmError("update must count itself in state.updates, as Learner.play does")
        steps = int(numbers.pop("steps"))
        progress.chunks += 1
        progress.updates = int(self.state.updates)
        progress.games = int(self.state.games)
        progress.steps += steps
        progress.seconds += seconds
        counts = progress.model_dump(exclude={"chunks"})
        return {**counts, "steps_per_second": steps / max(seconds, 1e-9), **numbers}

    def _require_finite(self, row: Row) -> None:
        # The last gradient step of a chunk can ruin the weights without any loss showing it.
        numbers = [*row.values(), *jax.tree.leaves(jax.device_get(self.state.params))]
        if not all(np.isfinite(number).all() for number in numbers):
            saved = newest_in(self.folder.latest)
            kept = f"{saved} is the last good checkpoint" if saved else "nothing had been saved"
            raise Diverged(
                f"the loss became NaN by update {row['updates']}; {kept}; try a lower learning_rate"
            )

    def _validate(self) -> Row:
        row: Row = {}
        agent = self.trainer.agent(self.state)
        for prefix, evaluation in self.evaluations.items():
            match = evaluation.play(agent.player(), VALIDATION)
            row |= {f"{prefix}win_rate": match.result.win_rate, f"{prefix}ci95": match.result.ci95}
            if not prefix:
                row |= {f"battle_{name}": value for name, value in match.statistics.items()}
        if self.config.keep_checkpoints:
            path = self.folder.kept / str(self.progress.updates)
            shutil.rmtree(path, ignore_errors=True)  # of work that a kill lost, and that is redone
            self._checkpoint(path, agent, agent)
        return row

    def save(self) -> None:
        """Unless there is nothing new. In a cluster, every process takes part."""
        if self.progress != self.saved:
            state, self.saved = gathered(self.state), self.progress.model_copy()
            if _leads():
                self._write(state)

    def _write(self, state: LearnerState) -> None:
        folder, agent, arrays = self.folder, self.trainer.learner.agent(state), state._asdict()
        if list(map(id, jax.tree.leaves(agent))) != list(map(id, jax.tree.leaves(state.params))):
            arrays[checkpoints.AGENT] = agent  # an average of the weights, say
        path = folder.latest / str(self.progress.updates)
        self._checkpoint(path, agent, arrays)
        checkpoints.keep_only(path)
        folder.note(saved_at=self.progress.updates)
        if folder.summary().get("result"):  # that of a run which has since been extended
            folder.supersede(**dict.fromkeys(RESULT))

    def _checkpoint(self, path: Path, agent: Agent, arrays: object) -> None:
        code = own_code(agent, self.config)
        checkpoints.save(path, self.config, self.progress, arrays, code, inputs=self.inputs)

    def draw_curve(self) -> None:
        from jaxlocm.runs.plots import save_learning_curve  # matplotlib is slow to import

        opponents = {"": self.config.opponent, CHAMPION: self.config.champion_name}
        game = self.config.game.name
        save_learning_curve(self.folder.curve_file, list(self.folder.rows()), opponents, game)
        self.drawn_at = time.monotonic()

    def conclude(self) -> WinRate:
        """Tests the last weights, unless that has been done."""
        folder, updates = self.folder, self.progress.updates
        summary = folder.summary()
        asked: Row = {
            "after_updates": updates,
            "games": self.config.test_games,
            "checkpoint": f"{folder.latest.name}/{updates}",
        }
        if not (summary.get("result") and (summary.get("tested") or {}).items() >= asked.items()):
            saved = checkpoints.open_checkpoint(folder.latest / str(updates))
            player = checkpoints.restore_agent(saved, self.trainer.agent(self.state)).player()
            notes: Row = {"tested": asked}
            for prefix, evaluation in self.evaluations.items():
                match, conditions = evaluation.play(player, TEST), evaluation.conditions
                result = {name: getattr(match.result, name) for name in RESULT_FIELDS}
                notes[f"{prefix}result"] = {"opponent": conditions.opponent, **result}
                notes["tested"][f"{prefix}conditions"] = conditions.model_dump()
                notes.setdefault("statistics", match.statistics)
            folder.supersede(**notes)
        return result_in(folder.summary()["result"])


def result_in(entry: Row) -> WinRate:
    result = WinRate(*(entry[name] for name in RESULT_FIELDS))
    return result._replace(ci95=tuple(entry["ci95"]))


def _continued(folder: RunFolder, saved: Checkpoint | None, source: Config | Learner) -> Config:
    # A learner has been built, and can take on only another batch, numbers and schedule.
    built_in = set(fields_that_shape(NETWORK | PROGRAM)) - {"num_envs", "auto_pass"}
    also = built_in if isinstance(source, Learner) else ()
    config = continued(folder.config(), _config_of(source), also)
    if saved:
        continued(
            saved.config, config, also=Config.model_fields
        )  # refuses a config.toml that was edited
        if config.games < min(saved.config.games, saved.progress.games):
            raise JaxlocmError(
                f"cannot resume with games = {config.games}: the run has played "
                f"{saved.progress.games} already"
            )
    return config


class Evaluation(NamedTuple):
    """The match by which a run is measured. It reads its files once, so that none can change."""

    config: Config
    conditions: Conditions
    env: Env
    opponent: Player

    @classmethod
    def of(cls, config: Config, champion: bool = False) -> Self:
        opponent = champion_of(config) if champion else opponent_of(config)
        assert opponent is not None
        env, digests = training_env(config), digests_of(config, ignored=["init"])
        return cls(config, Conditions.of(config, digests, champion), env, opponent)

    def play(self, player: Player, stream: int) -> Match:
        """On the deals of `VALIDATION` or of `TEST`."""
        config, env = self.config, self.env
        a, b = (each.with_decks(env.builder) for each in (player, self.opponent))
        games = config.test_games if stream == TEST else config.validation_games
        rules = dataclasses.replace(env.rules, pools=self.conditions.pools)  # not those of training
        return play_match(rules, a, b, games, match_key(config.seed, stream))


Inputs = dict[str, str]
"""What went into a run: by the config's field, the digest of a file, an agent or a user's code."""


def inputs_of(source: Config | Learner, ignored: Container[str] = ()) -> Inputs:
    config = _config_of(source)
    code: dict[str, str | None] = {}
    for registry in (ENCODERS, ALGORITHMS):
        name = getattr(config, registry.kind)
        # A learner that is handed to us need not be registered.
        if name not in registry.built_in and (source is config or name in registry.entries):
            code[registry.kind] = fingerprint(registry[name], always=True)
    if isinstance(source, Learner):
        code["learner"] = _code_in(source)
        # What the config alone would build must also resume from the config alone.
        with contextlib.suppress(JaxlocmError):
            if code["learner"] and code["learner"] == _code_in(make_learner(config)):
                del code["learner"]
    return digests_of(config, ignored) | {name: each for name, each in code.items() if each}


def _code_in(learner: Learner) -> str | None:
    parts = learner.network, learner.optimizer, learner.extra_loss, learner.env
    return fingerprint(type(learner), *parts, always=learner.optimizer not in OPTIMIZERS.values())


def require_same_inputs(
    recorded: Inputs | None, now: Inputs, config: Config, ignored: Container[str] = ()
) -> None:
    """Half of a run with one opponent, or one loss, and half with another is a run of neither."""
    if recorded is None:
        return
    for name in sorted({*recorded, *now}):
        if name in ignored or recorded.get(name) in (now.get(name), NOT_RECORDED):
            continue
        what = "the learner's own code" if name == "learner" else f"{name} {getattr(config, name)}"
        if name in ("encoder", "algorithm"):
            what = f"the code of the {what}"
        raise JaxlocmError(
            f"{what} has changed since a run used it ({recorded.get(name)}, now {now.get(name)}); "
            "restore it, or begin anew with another --out"
        )
