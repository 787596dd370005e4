"""A learner compiled in chunks of updates, and spread over every device."""

import functools
import math
import operator
import sys
import time
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered, Traced
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.agent import Agent
from jaxlocm.config.presets import is_preset, with_overrides
from jaxlocm.config.schema import RUN, Config, fields_that_shape
from jaxlocm.game.arrays import stack, zeros
from jaxlocm.learn.learner import PER_ENV, Learner, LearnerState, as_arrays, make_learner
from jaxlocm.learn.optimizers import Metrics
from jaxlocm.player import Player
from jaxlocm.runs.cluster import agreed
from jaxlocm.system.backend import has_bfloat16, warn_of_emulation
from jaxlocm.system.devices import devices_for, memory_per_device, quick_compiler_options
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import RAW_KEY, compiled_run, key_words, require_one_key

DEVICE_AXIS = "envs"
SHARED, DIVIDED = PartitionSpec(), PartitionSpec(DEVICE_AXIS)
LAYOUT = LearnerState._make(DIVIDED if name in PER_ENV else SHARED for name in LearnerState._fields)


class Limits(NamedTuple):
    """Of one chunk. They are data, so no value of theirs compiles anything."""

    updates: Int[Array, ""]
    games: Int[Array, ""]
    time_used: Float[Array, ""]


class Trainer:
    """Runs a config's learner, or one from `make_learner`, on `devices`: by default, on all.

    It compiles, places arrays and keeps time, so it is not pure. Its `learner` is. Trainers share
    their programs if they differ only in the seed and the hyperparameters.

    Raises:
        JaxlocmError: if `num_envs` does not divide over the devices and the minibatches.
    """

    @compiled_run()
    def __init__(
        self, config: Config | Learner, devices: Sequence[jax.Device] | None = None
    ) -> None:
        require_type("config", config, Config | Learner, "a Config, from load_config, or a learner")
        self.learner = config if isinstance(config, Learner) else make_learner(config)
        self.config = self.learner.config
        self.mesh = Mesh(np.array(devices or devices_for(self.config.num_envs)), DEVICE_AXIS)
        warn_of_emulation(self.config.precision, self.mesh.devices)
        parts = self.learner.replace(static=None, hyper=None, seed=None, inherited_params=None)
        code = fingerprint(type(parts), *vars(parts).values())
        self.is_ours = code is None
        self._init, self._chunk = _programs(code, self.mesh)
        general = self.learner.replace(hyper=jax.device_get(as_arrays(self.learner.hyper)))
        if type(general).__module__.startswith("jaxlocm."):  # a user's class may read any field
            unread = dict.fromkeys(fields_that_shape(RUN))
            general = general.replace(static=general.static.model_copy(update=unread))
        self._general = general
        on_device = general.replace(inherited_params={}).sharded(DEVICE_AXIS, self.mesh.size)
        self._on_device = self._place(on_device, SHARED)
        self._compiled: dict[int, Compiled] = {}  # by the number of seeds
        self._seconds = 0.0  # of training

    @functools.cached_property
    @compiled_run()
    def _traced_init(self) -> Traced:
        return self._init.trace(self._general, RAW_KEY)

    @functools.cached_property
    def state_shapes(self) -> LearnerState:
        shapes = self._traced_init.out_info
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)

    @compiled_run()
    def init(self, key: PRNGKeyArray | None = None) -> LearnerState:
        """The learner's first state, from `key` or the config's seed. It resets the clock."""
        words = np.array([0, self.config.seed], np.uint32)  # those of `jax.random.key(seed)`
        if key is not None:
            require_one_key("init", key)
            words = np.asarray(key_words(key))[[0, -1]]  # all that our generator reads of any key
        self._seconds = 0.0
        self.compile()  # refuses a config that is too large before its arrays are made
        options = quick_compiler_options()  # a CPU's; it runs once, so none optimises it
        options = options and options | {"xla_backend_optimization_level": 0}
        init = self._traced_init.lower().compile(options)
        return self.place(jax.device_get(init(self._general, words)))

    @compiled_run()
    def place(self, state: LearnerState) -> LearnerState:
        """Puts a state from the host on the devices, however many it was saved from."""
        state = state._replace(hyper=None)
        return jax.tree.map(lambda layout, part: self._place(part, layout), LAYOUT, state)

    @compiled_run()
    def train_chunk(
        self,
        state: LearnerState,
        updates: int | None = None,
        time_used: float | None = None,
        *,
        donate: bool = False,
        until_games: int | None = None,
    ) -> tuple[LearnerState, Metrics]:
        """Runs `updates` updates, or fewer if the games run out, and gives their mean metrics.

        `time_used` is the share of a time budget that has gone, for the learning rate's schedule.
        By default it is this trainer's own. With `donate`, the new state takes over the memory of
        `state`, which cannot be used again. It also stops once `state.games` is `until_games`.
        """
        require_type("state", state, LearnerState, "what init gave")
        how: dict[str, Any] = {"donate": donate, "until_games": until_games}
        return self.train_chunks([state], updates, time_used, **how)[0]

    @compiled_run()
    def train_chunks(
        self,
        states: Sequence[LearnerState],
        updates: int | None = None,
        time_used: float | None = None,
        *,
        donate: bool = False,
        until_games: int | None = None,
    ) -> list[tuple[LearnerState, Metrics]]:
        """`train_chunk` for the states of several seeds at once, under `vmap`."""
        config = self.config
        if time_used is None:
            time_used = agreed(0, self.time_used)[1] if config.minutes else 0
        updates = config.updates_per_chunk if updates is None else updates
        games = config.games if until_games is None else min(until_games, config.games)
        arguments = self._on_device, self._limits(updates, games, time_used)
        states = [state._replace(hyper=None) for state in states]
        states = states if donate else jax.device_put(states, may_alias=False)
        chunk = self.compile_for_seeds(len(states))
        started = self.now()
        results = chunk(states, *arguments) if len(states) > 1 else [chunk(*states, *arguments)]
        if config.minutes:
            jax.block_until_ready(results)
            self._seconds += self.now() - started
        return results

    @property
    def time_used(self) -> float:
        """The share of the config's `minutes` that its chunks have taken. Nothing else counts."""
        return self._seconds / (60 * (self.config.minutes or math.inf))

    def now(self) -> float:
        """Seconds on the config's clock."""
        return time.process_time() if self.config.clock == "cpu" else time.monotonic()

    @compiled_run()
    def is_finished(self, state: LearnerState) -> bool:
        """Whether the config's games or its minutes have run out."""
        if int(state.games) >= self.config.games:
            return True
        # Processes must stop together, though each has its own clock.
        return agreed(0, self.time_used)[1] >= 1 if self.config.minutes else False

    @compiled_run()
    def agent(self, state: LearnerState) -> Agent:
        """The network with the weights that `state` has."""
        return jax.device_get(self.learner.agent(state))

    def player(self, state: LearnerState) -> Player:
        """That agent, as a player of its likeliest moves and picks."""
        return self.agent(state).player()

    def program(self) -> tuple[Any, tuple]:
        """The jitted chunk and the shapes of its arguments, to lower, export or inspect."""

        def placed(layout: PartitionSpec, shapes: Any) -> Any:
            sharding = NamedSharding(self.mesh, layout)
            return jax.tree.map(lambda leaf: leaf.update(sharding=sharding), shapes)

        state = jax.tree.map(placed, LAYOUT, self.state_shapes)
        return self._chunk, (state, self._on_device, self._limits(0, 0, 0))

    def compile(self) -> Compiled:
        """Compiles the chunk now, which the first `train_chunk` would otherwise do."""
        return self.compile_for_seeds(1)

    @compiled_run()
    def compile_for_seeds(self, count: int) -> Compiled:
        if count not in self._compiled:
            chunk, (state, *shared) = self.program()
            if count > 1:
                chunk, state = _for_each_seed(chunk), [state] * count
            compiled = compile_quickly(chunk.lower(state, *shared))
            self._compiled[count] = require_memory(compiled, count)
        return self._compiled[count]

    def _limits(self, updates: int, games: int, time_used: float) -> Limits:
        numbers: Any = np.int32(updates), np.int32(games), np.float32(time_used)
        return self._place(Limits(*numbers), SHARED)

    def _place(self, tree: Any, layout: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, layout)
        if sharding.is_fully_addressable:
            return jax.device_put(tree, sharding)

        # `device_put` would have the processes compare each array, which they all hold already.
        def own_part(leaf: Any) -> Array:
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

        return jax.tree.map(own_part, tree)


def compile_quickly(program: Lowered) -> Compiled:
    return program.compile(quick_compiler_options())


def memory_needed(compiled: Compiled) -> int:
    """Bytes on each device, by the compiler's own analysis."""
    memory: Any = compiled.memory_analysis()
    results = memory.output_size_in_bytes - memory.alias_size_in_bytes  # beyond those donated
    return memory.argument_size_in_bytes + results + memory.temp_size_in_bytes


def require_memory(compiled: Compiled, seeds: int = 1) -> Compiled:
    needed, available = memory_needed(compiled), memory_per_device()
    if needed > available:
        seeds_too = ", use --no-vmap or fewer seeds" if seeds > 1 else ""
        raise JaxlocmError(
            f"this needs {needed / 2**30:.1f} GiB on each device, which has "
            f"{available / 2**30:.1f} GiB: lower num_envs, rollout_steps or width"
            f"{seeds_too}, or raise minibatches"
        )
    return compiled


def fitted(config: Config, source: str, given: Container[str] = ()) -> Config:
    """`config` is that of `source`, with the fields that were `given` laid over it."""
    if not is_preset(source):
        return config
    devices = jax.devices()
    changes: dict[str, Any] = {}
    if "precision" not in given and config.precision == "bfloat16" and not has_bfloat16(devices):
        changes["precision"] = "float32"
    share, left_over = divmod(config.num_envs, len(devices))
    if "num_envs" not in given and (left_over or share * config.rollout_steps % config.minibatches):
        unit = len(devices) * config.minibatches
        changes["num_envs"] = unit * max(round(config.num_envs / unit), 1)
    for name, value in changes.items():
        print(f"Using {name} = {value}, which suits these devices.", file=sys.stderr)
    return with_overrides(config, changes) if changes else config


@functools.cache
def _programs(code: str | None, mesh: Mesh) -> tuple[Any, Any]:
    """`jit` tells learners apart by their static fields, but not by edits to a user's `code`."""

    def init(learner: Learner, key: PRNGKeyArray) -> LearnerState:
        return learner.init(key)._replace(hyper=None)

    @jax.shard_map(
        mesh=mesh, in_specs=(LAYOUT, SHARED, SHARED), out_specs=(LAYOUT, SHARED), check_vma=False
    )
    def chunk(
        start: LearnerState, learner: Learner, limits: Limits
    ) -> tuple[LearnerState, Metrics]:
        update = jax.jit(lambda state: learner.update(state, limits.time_used))  # traced only once

        def goes_on(loop: tuple[Array, LearnerState, Metrics]) -> Array:
            made, state, _ = loop
            return (made < limits.updates) & (state.games < limits.games)

        def add_update(loop: tuple[Array, LearnerState, Metrics]) -> tuple:
            made, state, totals = loop
            state, metrics = update(state)
            return made + 1, state, jax.tree.map(jnp.add, totals, metrics)

        first = jnp.int32(0), start, zeros(_metrics_of(start, update.eval_shape(start)))
        made, state, totals = jax.lax.while_loop(goes_on, add_update, first)
        steps = totals.pop("steps")
        means = {name: total / jnp.maximum(made, 1) for name, total in totals.items()}
        return state, {**learner.shard.mean(means), "steps": steps}

    return jax.jit(init), jax.jit(chunk, donate_argnums=0)


def _metrics_of(start: LearnerState, result: Any) -> Metrics:
    """Of the shapes that a user's `update` returned."""
    state, metrics = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    structures = {jax.tree.structure(each) for each in (state, start)}
    if len(structures) > 1 or not isinstance(metrics, dict):
        raise JaxlocmError("update must return a state like the one it got, and a dict of metrics")
    if "steps" not in metrics or any(map(np.shape, jax.tree.leaves(metrics))):
        raise JaxlocmError("update's metrics must be single numbers, with the trajectory's steps")
    if start.deck_credit is not None and "deck_loss" not in metrics:
        raise JaxlocmError(
            "the decks are to be learned, but update reports no deck_loss; call learn_decks in it, "
            "or set decks to a builder"
        )
    return metrics


@functools.cache
def _for_each_seed(chunk: Any) -> Any:
    @functools.partial(jax.jit, donate_argnums=0)
    def together(states: Sequence[LearnerState], *shared: Any) -> list[tuple]:
        results = jax.vmap(lambda state: chunk(state, *shared))(stack(*states))
        return [jax.tree.map(operator.itemgetter(seed), results) for seed in range(len(states))]

    return together
