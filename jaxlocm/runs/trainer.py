"""A learner compiled in chunks of updates, and spread over every device."""

import functools
import math
import operator
import sys
import time
import warnings
from collections.abc import Container, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered, Traced
from jaxtyping import PRNGKeyArray

from jaxlocm.agent import BUILT_IN, Agent
from jaxlocm.config.presets import is_preset, with_overrides
from jaxlocm.config.schema import Config, program_part
from jaxlocm.game.arrays import stack, zeros
from jaxlocm.learn.algorithms import make_learner
from jaxlocm.learn.learner import PER_ENV, Learner, LearnerState, require_one_state
from jaxlocm.learn.losses import Metrics
from jaxlocm.nets.building import BUILT_IN as ENCODERS
from jaxlocm.player import Player
from jaxlocm.runs.cluster import agreed
from jaxlocm.system import programs
from jaxlocm.system.backend import has_bfloat16, versions, warn_of_emulation
from jaxlocm.system.devices import devices_for, memory_per_device, quick_compiler_options
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.xla.guards import compiled_run, require_one_key
from jaxlocm.xla.hints import enabled_hints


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
        what, remedy = "this config needs", "lower num_envs, rollout_steps or width"
        if seeds > 1:
            what, remedy = f"{seeds} seeds at once need", f"use --no-vmap or fewer seeds, {remedy}"
        raise JaxlocmError(
            f"{what} {needed / 2**30:.1f} GiB on each device, which has "
            f"{available / 2**30:.1f} GiB: {remedy}, or raise minibatches"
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


DEVICE_AXIS = "envs"
SHARED, DIVIDED = PartitionSpec(), PartitionSpec(DEVICE_AXIS)


class Trainer:
    """Runs a config's learner, or one from `make_learner`, on `devices`: by default, on all.

    It compiles, places arrays and keeps time, so it is not pure. Its `learner` is.
    `stores_program` skips tracing in later processes, and so misses changes made at run time.

    Raises:
        JaxlocmError: if `num_envs` does not divide over the devices and the minibatches.
    """

    @compiled_run()
    def __init__(
        self,
        config: Config | Learner,
        devices: Sequence[jax.Device] | None = None,
        *,
        stores_program: bool = False,
    ) -> None:
        require_type("config", config, Config | Learner, "a Config, from load_config, or a learner")
        self.learner = config if isinstance(config, Learner) else make_learner(config)
        self.config, self.hyper = self.learner.config, self.learner.hyper
        self.mesh = Mesh(np.array(devices or devices_for(self.config.num_envs)), DEVICE_AXIS)
        warn_of_emulation(self.config.precision, self.mesh.devices)
        # Only of our own code does the config say all, so no other's program is used twice.
        self.is_ours = _is_all_ours(config)
        is_plain = self.config.fixed_opponent is None and not self.config.reads_cards
        is_alone = jax.process_count() == 1
        self._stores_program = stores_program and self.is_ours and is_plain and is_alone
        # Without the fields that shape no program, runs that differ only in those share one.
        static = program_part(self.config) if self.is_ours else self.config
        self._general = self.learner.replace(base_config=static, changed=frozenset())
        on_device = self._general.replace(hyper=None, inherited_params={})
        constants, self._structure = jax.tree.flatten(
            on_device.sharded(DEVICE_AXIS, self.mesh.size)
        )
        self._constants = self._place(constants, SHARED)
        self._init = _init if self.is_ours else jax.jit(lambda learner, key: learner.init(key))
        self._compiled: Compiled | None = None
        self._compiled_for_seeds: dict[int, Compiled] = {}
        self._seconds = 0.0  # of training

    def __reduce__(self) -> tuple:
        """Devices and compiled programs stay behind. The copy takes as many of its own."""
        return _rebuilt, (self.learner, self.mesh.size)

    @property
    def setup(self) -> Learner:
        """One device's share of the learner, with its `env` and its `network`."""
        return self.learner.sharded(DEVICE_AXIS, self.mesh.size)

    @functools.cached_property
    @compiled_run()
    def _traced_init(self) -> Traced:
        return self._init.trace(self._general, np.zeros(2, np.uint32))

    @functools.cached_property
    def state_shapes(self) -> LearnerState:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self._traced_init.out_info
        )

    @functools.cached_property
    def _layout(self) -> LearnerState:
        return LearnerState._make(
            DIVIDED if name in PER_ENV else SHARED for name in LearnerState._fields
        )

    @compiled_run()
    def init(self, key: PRNGKeyArray | None = None) -> LearnerState:
        """The learner's first state, from `key` or the config's seed. It resets the clock."""
        if key is not None:
            require_one_key("init", key)
        self._seconds = 0.0
        with ThreadPoolExecutor(1) as helper:  # compiles on another core while this one traces
            init = helper.submit(compile_quickly, self._traced_init.lower())
            self.compile()  # refuses a config that is too large before its arrays are made
        if key is not None:
            return self.place(self._init(self._general, key))
        key_data = np.array([0, self.config.seed], np.uint32)  # of `jax.random.key(seed)`
        return self.place(jax.device_get(init.result()(self._general, key_data)))

    @compiled_run()
    def place(self, state: LearnerState) -> LearnerState:
        """Puts a state from the host on the devices, however many it was saved from."""
        return jax.tree.map(lambda layout, part: self._place(part, layout), self._layout, state)

    @compiled_run()
    def train_chunk(
        self,
        state: LearnerState,
        updates: int | None = None,
        time_used: float | None = None,
        *,
        donate: bool = False,
    ) -> tuple[LearnerState, Metrics]:
        """Runs `updates` updates, or fewer if the games run out, and gives their mean metrics.

        `time_used` is the share of a time budget that has gone, for the learning rate's schedule.
        By default it is this trainer's own. With `donate`, the new state takes over the memory of
        `state`, which cannot be used again.
        """
        require_one_state(state)
        chunk = self._chunk if _is_traced(state) else self.compile()
        return self._timed(chunk, state if donate else _copied(state), updates, time_used)

    @compiled_run()
    def train_chunks(
        self,
        states: Sequence[LearnerState],
        updates: int | None = None,
        time_used: float | None = None,
        *,
        donate: bool = False,
    ) -> list[tuple[LearnerState, Metrics]]:
        """`train_chunk` for the states of several seeds at once, under `vmap`."""
        states = list(states if donate else map(_copied, states))
        is_traced = _is_traced(states)
        chunks = _for_each_seed(self._chunk) if is_traced else self.compile_for_seeds(len(states))
        return self._timed(chunks, states, updates, time_used)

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
            return jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes
            )

        state = jax.tree.map(placed, self._layout, self.state_shapes)
        return self._chunk, (state, *self._chunk_arguments(0, 0))

    @compiled_run()
    def compile(self) -> Compiled:
        """Compiles the chunk now, which the first `train_chunk` would otherwise do."""
        if self._compiled is None:
            self._compiled = require_memory(self._stored_or_compiled())
        return self._compiled

    @compiled_run()
    def compile_for_seeds(self, count: int) -> Compiled:
        if count not in self._compiled_for_seeds:
            chunk, (state, *shared) = self.program()
            compiled = compile_quickly(_for_each_seed(chunk).lower([state] * count, *shared))
            self._compiled_for_seeds[count] = require_memory(compiled, count)
        return self._compiled_for_seeds[count]

    def _stored_or_compiled(self) -> Compiled:
        recipe = self._general.config.model_dump(), versions(), sorted(enabled_hints())
        devices = list(self.mesh.devices)
        if self._stores_program and (stored := programs.load(recipe, devices)):
            return stored
        chunk, arguments = self.program()
        compile_it = functools.partial(compile_quickly, chunk.lower(*arguments))
        return programs.build(recipe, devices, compile_it) if self._stores_program else compile_it()

    @functools.cached_property
    def _chunk(self) -> Any:
        return (_shared_chunk if self.is_ours else _chunk)(self._structure, self._layout, self.mesh)

    def _timed(self, chunk: Any, state: Any, updates: int | None, time_used: float | None) -> Any:
        if time_used is None:
            time_used = agreed(0, self.time_used)[1] if self.config.minutes else 0
        updates = self.config.updates_per_chunk if updates is None else updates
        started, result = self.now(), chunk(state, *self._chunk_arguments(updates, time_used))
        if self.config.minutes and not _is_traced(state):
            jax.block_until_ready(result)
            self._seconds += self.now() - started
        return result

    def _chunk_arguments(self, updates: int, time_used: float) -> tuple:
        numbers = self._place((self.hyper, np.int32(updates), np.float32(time_used)), SHARED)
        return *numbers, self._constants

    def _place(self, tree: Any, layout: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, layout)
        if sharding.is_fully_addressable:
            return jax.device_put(tree, sharding)

        # `device_put` would have the processes compare each array, which they all hold already.
        def own_part(leaf: Any) -> Array:
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

        return jax.tree.map(own_part, tree)


def _rebuilt(learner: Learner, devices: int) -> Trainer:
    return Trainer(learner, jax.devices()[:devices])


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _copied(state: LearnerState) -> LearnerState:
    return jax.device_put(state, may_alias=False)


def _is_all_ours(config: Config | Learner) -> bool:
    return (
        isinstance(config, Config) and config.encoder in ENCODERS and config.algorithm in BUILT_IN
    )


@jax.jit
def _init(learner: Learner, key: PRNGKeyArray) -> LearnerState:
    return learner.init(key)


def _chunk(structure: Any, layout: LearnerState, mesh: Mesh) -> Any:
    @jax.shard_map(
        mesh=mesh,
        in_specs=(layout, SHARED, SHARED, SHARED, SHARED),
        out_specs=(layout, SHARED),
        check_vma=False,
    )
    def on_each_device(
        start: LearnerState, hyper: Any, updates: Array, time_used: Array, constants: list
    ) -> tuple[LearnerState, Metrics]:
        learner = jax.tree.unflatten(structure, constants).replace(hyper=hyper)
        one_update = jax.jit(learner.update)  # so that it is traced only once

        def goes_on(loop: tuple[Array, LearnerState, Metrics]) -> Array:
            return (loop[0] < updates) & (loop[1].games < hyper.games)

        def add_update(loop: tuple[Array, LearnerState, Metrics]) -> tuple:
            state, metrics = one_update(loop[1], time_used)
            return loop[0] + 1, state, jax.tree.map(jnp.add, loop[2], metrics)

        nothing = zeros(_metrics_of(start, one_update.eval_shape(start, time_used)))
        made, state, totals = jax.lax.while_loop(
            goes_on, add_update, (jnp.int32(0), start, nothing)
        )
        steps, made = totals.pop("steps"), jnp.maximum(made, 1)
        means = learner.shard.mean({name: total / made for name, total in totals.items()})
        return state, {**means, "steps": steps}

    return jax.jit(on_each_device, donate_argnums=0)


_shared_chunk = functools.cache(_chunk)


def _metrics_of(start: LearnerState, result: Any) -> Metrics:
    """Of the shapes that a user's `update` returned."""
    state, metrics = result if isinstance(result, tuple) and len(result) == 2 else (None, None)
    structures = {jax.tree.structure(each) for each in (state, start)}
    if len(structures) > 1 or not isinstance(metrics, dict):
        raise JaxlocmError("update must return a state like the one it got, and a dict of metrics")
    if "steps" not in metrics or any(map(np.shape, jax.tree.leaves(metrics))):
        raise JaxlocmError("update's metrics must be single numbers, with the trajectory's steps")
    if start.deck_credit is not None and "deck_loss" not in metrics:
        warnings.warn("update has no deck_loss; call learn_decks, or name the decks", stacklevel=1)
    return metrics


@functools.cache
def _for_each_seed(chunk: Any) -> Any:
    @functools.partial(jax.jit, donate_argnums=0)
    def together(states: Sequence[LearnerState], *shared: Any) -> list[tuple]:
        results = jax.vmap(lambda state: chunk(state, *shared))(stack(*states))
        return [jax.tree.map(operator.itemgetter(seed), results) for seed in range(len(states))]

    return together
