"""The compiled training program, spread over every device."""

import functools
import operator
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.ops import Tree, stack
from jaxlocm.nets.network import Params
from jaxlocm.players.player import Player
from jaxlocm.system import programs
from jaxlocm.system.devices import memory_per_device
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.machine import versions
from jaxlocm.train import ppo
from jaxlocm.train.agents import fixed_opponent_of, player_of, starting_from
from jaxlocm.train.config import Config
from jaxlocm.train.descent import optimizer
from jaxlocm.train.encoders import BUILT_IN
from jaxlocm.train.league import League
from jaxlocm.train.losses import Metrics
from jaxlocm.train.reserve import Cast, new_games
from jaxlocm.train.setup import DEVICE_AXIS, Hyperparameters, Setup
from jaxlocm.train.state import DIVIDED_FIELDS, TrainState

SHARED, DIVIDED = PartitionSpec(), PartitionSpec(DEVICE_AXIS)
LAYOUT: Any = TrainState._make(
    DIVIDED if name in DIVIDED_FIELDS else SHARED for name in TrainState._fields
)
_NOT_COMPILED_IN = {
    *("seed", "minutes", "clock", "init", "opponent", "validation_games", "test_games"),
    *("updates_per_chunk", "chunks_per_checkpoint", "early_checkpoints", *Hyperparameters._fields),
}


class Trainer:
    """Self-play as two pure functions, `init` and `train_chunk`."""

    def __init__(
        self,
        config: Config,
        devices: Sequence[jax.Device] | None = None,
        *,
        stores_program: bool = False,
    ) -> None:
        """`stores_program` skips tracing next time, and so misses changes made at run time."""
        # A stored program is found by our own source and the config, which must say it all.
        is_all_ours = config.encoder in BUILT_IN and config.fixed_opponent is None
        is_all_ours &= not config.reads_cards
        self._stores_program = stores_program and is_all_ours and jax.process_count() == 1
        self.config = config
        self.mesh = Mesh(np.array(devices or jax.devices()), DEVICE_AXIS)
        self.setup = Setup.of(config, self.mesh.size)
        self.hyper = Hyperparameters.of(config)
        self._fixed_opponent = self._place(fixed_opponent_of(config), SHARED)
        self._compiled: Compiled | None = None

    @functools.cached_property
    def state_shapes(self) -> TrainState:
        params, key = _first_weights.eval_shape(self.setup, np.uint32(0))
        weights = jax.ShapeDtypeStruct(
            (sum(leaf.size for leaf in jax.tree.leaves(params)),), np.float32
        )
        adam = jax.eval_shape(optimizer(self.hyper).init, weights)
        games = jax.eval_shape(functools.partial(new_games, self.setup), Cast(params), key)
        league = jax.eval_shape(self._first_league, params)
        count: Any = jax.ShapeDtypeStruct((), np.int32)
        state = TrainState(params, adam, key, count, count, *self._for_every_env(games))
        if self.setup.algorithm == "ppo":
            return state._replace(league=league)
        replay = _algorithm(self.setup).replay_shapes(self.setup, self.hyper, state)
        return state._replace(replay=self._for_every_env(replay), target_params=params)

    def _for_every_env(self, shapes: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.config.num_envs, *leaf.shape[1:]), leaf.dtype),
            shapes,
        )

    def init(self) -> TrainState:
        """Weights from the config's seed or `init`. All games count as over, so new ones start."""
        seed = np.uint32(self.config.seed)
        inherited = starting_from(self.config)
        with ThreadPoolExecutor(1) as helper:  # compiles on another core while this one traces
            first_weights = helper.submit(_first_weights.lower(self.setup, seed).compile)
            self.compile()  # refuses a config that is too large before its arrays are made
        params, key = jax.device_get(first_weights.result()(seed))
        params |= inherited
        state = _zeros(self.state_shapes)
        if state.target_params is not None:
            state = state._replace(target_params=params)
        state.states.terminated[:] = state.states.legal_action_mask[:] = True
        return self.place(state._replace(params=params, key=key, league=self._first_league(params)))

    def _first_league(self, params: Params) -> League | None:
        return League.founded_by(params, self.setup.league_size) if self.setup.league_size else None

    def place(self, state: TrainState) -> TrainState:
        """Puts a state from the host on the devices, however many it was saved from."""
        return TrainState(*map(self._place, state, LAYOUT))

    def train_chunk(
        self, state: TrainState, updates: int | None = None, time_used: float = 0.0
    ) -> tuple[TrainState, Metrics]:
        """Runs `updates` updates, or fewer if the games run out, and gives their mean metrics.

        `time_used` is the share of a time budget that has gone, for the learning rate's schedule.
        """
        return self.compile()(state, *self._chunk_arguments(updates, time_used))

    def train_chunks(
        self, states: Sequence[TrainState], updates: int | None = None, time_used: float = 0.0
    ) -> list[tuple[TrainState, Metrics]]:
        """`train_chunk` for the states of several seeds at once, under `vmap`."""
        return _chunks(self.setup, self.mesh)(states, *self._chunk_arguments(updates, time_used))

    def _chunk_arguments(self, updates: int | None = None, time_used: float = 0.0) -> tuple:
        updates = self.config.updates_per_chunk if updates is None else updates
        numbers = self._place((self.hyper, np.int32(updates), np.float32(time_used)), SHARED)
        return *numbers, self._fixed_opponent

    def program(self) -> tuple[Any, tuple]:
        """The jitted chunk and the shapes of its arguments, to lower, export or inspect."""

        def placed(shapes: Any, layout: PartitionSpec) -> Any:
            sharding = NamedSharding(self.mesh, layout)
            return jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes
            )

        state = TrainState(*map(placed, self.state_shapes, LAYOUT))
        return _chunk(self.setup, self.mesh), (state, *self._chunk_arguments())

    def compile(self) -> Compiled:
        if self._compiled is None:
            compiled = self._stored_or_compiled()
            needed, available = memory_needed(compiled), memory_per_device()
            if needed > available:
                raise JaxlocmError(
                    f"this config needs {needed / 2**30:.1f} GiB on each device, which has "
                    f"{available / 2**30:.1f} GiB: lower num_envs, rollout_steps or width, "
                    "or raise minibatches"
                )
            self._compiled = compiled
        return self._compiled

    def _stored_or_compiled(self) -> Compiled:
        recipe = recipe_of(self.config), versions()
        devices = list(self.mesh.devices)
        if self._stores_program and (stored := programs.load(recipe, devices)):
            return stored
        chunk, arguments = self.program()
        compile_it = functools.partial(_compile_quickly, chunk.lower(*arguments))
        return programs.build(recipe, devices, compile_it) if self._stores_program else compile_it()

    def is_finished(self, state: TrainState) -> bool:
        return int(state.games) >= self.config.games

    def player(self, state: TrainState) -> Player:
        return player_of(self.config, jax.device_get(state.params))

    def _place(self, tree: Any, layout: PartitionSpec) -> Any:
        sharding = NamedSharding(self.mesh, layout)
        if sharding.is_fully_addressable:
            return jax.device_put(tree, sharding)

        # `device_put` would have the processes compare each array, which they all hold already.
        def own_part(leaf: Any) -> Array:
            return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

        return jax.tree.map(own_part, tree)


def recipe_of(config: Config) -> tuple:
    """All that shapes the program, which includes whether some of its numbers are set at all."""
    return config.model_dump(exclude=_NOT_COMPILED_IN), config.shares, config.hand_weight > 0


def _algorithm(setup: Setup) -> ModuleType:
    if setup.algorithm == "ppo":
        return ppo
    from jaxlocm.train import dqn  # needs an extra

    return dqn


def _compile_quickly(program: Lowered) -> Compiled:
    """XLA's older CPU emitters, where it still has them, take a third less time on this program."""
    if jax.default_backend() == "cpu":
        try:
            return program.compile({"xla_cpu_use_fusion_emitters": False})
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return program.compile()


def memory_needed(compiled: Compiled) -> int:
    """Bytes on each device, by the compiler's own analysis."""
    memory: Any = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


@functools.partial(jax.jit, static_argnums=0)
def _first_weights(setup: Setup, seed: Array) -> tuple:
    weights_key, key = split(jax.random.key(seed))
    return setup.network.initial_params(weights_key), jax.random.key_data(key)


@functools.cache
def _chunk(setup: Setup, mesh: Mesh) -> Any:
    @jax.shard_map(
        mesh=mesh,
        in_specs=(LAYOUT, SHARED, SHARED, SHARED, SHARED),
        out_specs=(LAYOUT, SHARED),
        check_vma=False,
    )
    def on_each_device(
        start: TrainState,
        hyper: Hyperparameters,
        updates: Array,
        time_used: Array,
        fixed: Player | None,
    ) -> tuple[TrainState, Metrics]:
        # Jitted so that it is traced only once.
        one_update = jax.jit(functools.partial(_algorithm(setup).update, setup))

        def goes_on(loop: tuple[TrainState, Metrics]) -> Array:
            return (loop[0].updates < start.updates + updates) & (loop[0].games < hyper.games)

        def add_update(loop: tuple[TrainState, Metrics]) -> tuple[TrainState, Metrics]:
            state, metrics = one_update(hyper, fixed, loop[0], time_used)
            return state, jax.tree.map(jnp.add, loop[1], metrics)

        nothing = _zeros(one_update.eval_shape(hyper, fixed, start, time_used)[1])
        state, totals = jax.lax.while_loop(goes_on, add_update, (start, nothing))
        steps, made = totals.pop("steps"), jnp.maximum(state.updates - start.updates, 1)
        means = jax.lax.pmean({name: total / made for name, total in totals.items()}, DEVICE_AXIS)
        return state, {**means, "steps": steps}

    return jax.jit(on_each_device)


@functools.cache
def _chunks(setup: Setup, mesh: Mesh) -> Any:
    @jax.jit
    def together(states: Sequence[TrainState], *shared: Any) -> list[tuple[TrainState, Metrics]]:
        results = jax.vmap(lambda state: _chunk(setup, mesh)(state, *shared))(stack(*states))
        return [jax.tree.map(operator.itemgetter(seed), results) for seed in range(len(states))]

    return together


def _zeros(shapes: Tree) -> Tree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
