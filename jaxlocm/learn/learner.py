"""The base class of an algorithm, and the deck learning that any algorithm can use."""

import collections
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from jaxlocm.agent import ALGORITHMS, Agent
from jaxlocm.config.presets import with_overrides
from jaxlocm.config.schema import HYPERPARAMETER, PROGRAM, RUN, Config, fields_that_shape
from jaxlocm.config.unread import unread_settings, warn_of_unread
from jaxlocm.env.environment import Env, State, in_32_bits
from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import Tree, entry, fold_in, split, take, uniform
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import Sizes
from jaxlocm.learn import optimizers
from jaxlocm.learn.envs import check_own_env, training_env
from jaxlocm.learn.optimizers import ExtraLoss, Loss, LossFn, MeanOverRows, Metrics, Optimizer
from jaxlocm.learn.self_play import (
    LEARNER,
    SHORT_GAME,
    Level,
    Policy,
    SelfPlay,
    Tables,
    Trajectory,
    as_opponent,
    draw_level,
    shortened,
)
from jaxlocm.loading import fixed_opponents_of, inherited_params
from jaxlocm.nets.building import CustomNetwork, network_for
from jaxlocm.nets.heads import chosen, entropy
from jaxlocm.nets.network import Network, Params, shapes_of
from jaxlocm.player import Memory, Player
from jaxlocm.system.errors import JaxlocmError, require_type, unknown_name
from jaxlocm.xla.guards import require_one_key, usual_settings, varying_with
from jaxlocm.xla.hints import TILE, Rows, fast_value_and_grad, materialize

Hyperparameters: Any = collections.namedtuple(  # type: ignore[misc]
    "Hyperparameters", fields_that_shape(HYPERPARAMETER)
)

Objective = tuple[LossFn, Any]
"""A loss of the weights and a minibatch, and its minibatches along a first axis."""

Credit = Float[Array, "pairs seat=2 pick=30"]


class LearnerState(NamedTuple):
    """Everything that the next update depends on."""

    params: Params
    optimizer_state: optax.OptState
    key: UInt32[Array, "2"]  # never changes: each update derives its own from `updates`
    updates: Int[Array, ""]
    games: Int[Array, ""]
    tables: Tables  # the games in play
    deck_credit: Credit | None  # what their cards have earned, if decks are learned
    own: Any = None  # the algorithm's, the same on every device
    own_per_env: Any = None  # the algorithm's, with a row for each game in play
    hyper: Any = None  # those of the latest update, for the agent's config; a `Trainer` has none


PER_ENV = "tables", "deck_credit", "own_per_env"  # devices divide these, and share the others


@dataclass(frozen=True)
class Shard:
    """Under `shard_map`, the named axis and its size. By default there is one device alone."""

    axis_name: str | None = None
    count: int = 1

    @property
    def index(self) -> Array | int:
        return 0 if self.axis_name is None else jax.lax.axis_index(self.axis_name)

    def sum(self, value: Array) -> Array:
        return value if self.axis_name is None else jax.lax.psum(value, self.axis_name)

    def mean(self, tree: Tree) -> Tree:
        if self.axis_name is None:
            return tree
        vector, unravel = ravel_pytree(tree)  # one exchange, and not one for each leaf
        return unravel(jax.lax.pmean(vector, self.axis_name))


class Learner(struct.PyTreeNode, ABC):
    """The base class of an algorithm, which defines `act` and `update`. `make_learner` gives one.

    Its methods are pure, and work under `jit`, `scan` and `vmap`. It has a `config`, an `env` and a
    `network`, and is a pytree, with the hyperparameters in `hyper` as leaves. A subclass lists in
    `settings` which of the config's fields for an algorithm it reads, such as `discount`.

    Its state is a named tuple with `params`, `optimizer_state`, `updates` and `games`, among
    others. `own` and `own_per_env` are the algorithm's to fill, and are saved with the rest.

    Raises:
        JaxlocmError: from any method, for a batch in place of one key, state or number.
    """

    static: Config = struct.field(pytree_node=False, repr=False)  # with None for what is data
    env: Env = struct.field(pytree_node=False, repr=False)
    network: Network = struct.field(pytree_node=False, repr=False)
    optimizer: Optimizer = struct.field(pytree_node=False)
    extra_loss: ExtraLoss = struct.field(pytree_node=False)
    shard: Shard = struct.field(pytree_node=False)
    game_change: str | None = struct.field(pytree_node=False)  # by a user's env; None for ours
    hyper: Any
    seed: ArrayLike
    opponents: tuple[Player, ...] = struct.field(repr=False)
    inherited_params: Params = struct.field(repr=False)  # they replace new ones in `init`

    name: ClassVar[str]  # if the config gives none; by default, that of the class
    settings: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_taken = cls.__name__.lower() in ALGORITHMS.built_in
        cls.name = vars(cls).get("name", f"own-{cls.__name__}" if is_taken else cls.__name__)
        for method in vars(cls).keys() & {"init", "update"}:
            setattr(cls, method, in_32_bits(vars(cls)[method]))

    @classmethod
    @usual_settings()
    def create(
        cls,
        config: Config,
        *,
        optimizer: Optimizer | None = None,
        network: nn.Module | None = None,
        extra_loss: ExtraLoss | None = None,
        opponents: Sequence[Player | Agent] = (),
        env: Env | None = None,
        **fields: Any,
    ) -> Self:
        """This algorithm for a config, with the arguments of `make_ppo` and any fields of its own.

        `env` takes the place of the config's environment, to change its rewards, say. It must
        start games as usual, pay one seat what it takes from the other, and agree with the config.
        """
        require_type("config", config, Config, "a Config, from load_config")
        require_type("opponents", opponents, list | tuple, "a list of players or agents")
        require_type("extra_loss", extra_loss or optimizers.no_loss, Callable, "a function")
        if config.algorithm in ALGORITHMS.built_in:  # it is saved under its own name
            config = _replaced(config, {"algorithm": cls.name})
        built = network_for(config, network)
        cls._require_support(config, built)
        if env is None:
            env, game_change = cls._env_for(config), None
        else:
            game_change = check_own_env(env, config, built)
            config = _replaced(config, {"auto_pass": env.auto_pass})
        if optimizer is not None and cls.optimize is Learner.optimize:
            optimizers.check_optimizer(optimizer, shapes_of(built), config.learning_rate_decay > 0)
        learner = cls(
            **_resolved(config),
            env=env,
            network=built,
            optimizer=optimizer or optimizers.OPTIMIZERS[config.optimizer],
            extra_loss=extra_loss or optimizers.no_loss,
            shard=Shard(),
            game_change=game_change,
            opponents=(*fixed_opponents_of(config), *(as_opponent(x, env) for x in opponents)),
            inherited_params=inherited_params(config, built),
            **fields,
        )
        warn_of_unread(config, **learner._own_parts())
        return learner

    @classmethod
    def _env_for(cls, config: Config) -> Env:
        return training_env(config)

    @classmethod
    def _require_support(cls, config: Config, network: Network) -> None:
        """These would change what the agent is, so they may not just go unread."""
        is_asked = {
            "shaping": config.shaping != "none",
            "mlp-shuffled": config.encoder == "mlp-shuffled",
            "refresh_games": config.refresh_games,
            "hand_weight": config.hand_weight,
            "memory_turns": config.memory_turns,
            "memory": network.is_recurrent,
        }
        if lacking := [name for name in is_asked if is_asked[name] and name not in cls.settings]:
            raise JaxlocmError(f"the algorithm {config.algorithm} does not support {lacking[0]}")

    @abstractmethod
    def act(
        self,
        params: Params,
        key: PRNGKeyArray,
        observation: Observation,
        memory: Memory,
        state: State,
    ) -> tuple[Array, Any, Memory]:
        """How it plays one move in training, as `Policy.act` does."""

    @abstractmethod
    def update(
        self, state: LearnerState, time_used: ArrayLike = 0.0
    ) -> tuple[LearnerState, Metrics]:
        """Deals, builds decks, plays one rollout and learns from it.

        Schedules follow the share of the config's `games` that has been played, or `time_used`,
        the share of a time budget that has gone, if that is greater. The metrics are a dict of
        single numbers: the mean of each loss, and the `steps` played.
        """

    @in_32_bits
    def init(self, key: PRNGKeyArray) -> LearnerState:
        """The state before the first update. All the chance of a run comes from `key`."""
        require_one_key("init", key)
        params_key, key = split(key)
        params = self.network.init_params(params_key) | self.inherited_params
        optimizer = optimizers.at_learning_rate(self.optimizer, self.hyper.learning_rate)
        state = LearnerState(
            params=params,
            optimizer_state=optimizer.init(params),
            key=jax.random.key_data(key),
            updates=jnp.int32(0),
            games=jnp.int32(0),
            tables=cast(Tables, None),  # their shapes depend on the policy of this state
            deck_credit=None if self.env.builder else self.deck_learning.init(self.num_envs),
            own=self.init_own(params),
            hyper=as_arrays(self.hyper),
        )
        state = state._replace(tables=self.self_play(state).init(self.policy(state)))
        return varying_with((key, self.hyper), state)

    def init_own(self, params: Params) -> Any:
        """What `state.own` starts as, such as a copy of the first weights. By default, None."""
        return None

    @usual_settings()
    def agent(self, state: LearnerState) -> Agent:
        """The network with the weights that `state` has. Runs validate and save what this gives.

        With a schedule-free optimiser they are its average, and with SAM the unperturbed ones.
        """
        used = self.hyper if state.hyper is None else state.hyper
        data = jax.tree.map(_recorded, self.hyper, used)._asdict()
        config = _replaced(self.static, data | {"seed": _recorded(self.seed, self.seed)})
        params = optimizers.trained_weights(state.optimizer_state, state.params)
        return Agent(config, self.network, params)

    def policy(self, state: LearnerState) -> Policy:
        """`act` and the deck head, with the weights that `state` has.

        Its memory is the network's carry, and it is shown the history if the network needs it.
        """
        network, params = self.network, state.params
        act = functools.partial(self.act, network.in_own_precision(params))
        policy = Policy(act, functools.partial(network.build_deck, params), network.first_carry())
        return policy.with_clues(in_order=True) if network.sees_history else policy

    def self_play(self, state: LearnerState) -> SelfPlay:
        """This device's games, and their opponents."""
        config = self.config
        return SelfPlay(
            self.env,
            self.num_envs,
            config.rollout_steps,
            1 if self.env.builder else config.games_per_deck,
            self.opponents,
            [config.fixed_share / len(self.opponents) for _ in self.opponents],
            short_game=shortened(SHORT_GAME, config.health),
            cpu_tile=self.network.cpu_tile or TILE,
            choose_pool=functools.partial(self.choose_pool, state),
        )

    def choose_pool(self, state: LearnerState, key: PRNGKeyArray) -> tuple[Level, Pool]:
        """A level and its pool, for each pair of decks that is built ahead of a rollout.

        The level is a name of your choice, in arrays, which comes back with each move on that pool
        as `trajectory.level`. By default it is a number below the config's `pools`, drawn evenly,
        with its `env.fixed_pool`. Without that setting it is None, and every pool is new.
        """
        return draw_level(self.env.rules, key)

    def play(self, state: LearnerState) -> tuple[LearnerState, Trajectory]:
        """One rollout of `policy` in `self_play`. It counts the games, and one more update."""
        (key,) = self.keys(state, 1, stream=1)
        tables, trajectory = self.self_play(state).rollout(key, state.tables, self.policy(state))
        games, steps = self.shard.sum(jnp.stack([trajectory.games.sum(), trajectory.steps]))
        state = state._replace(updates=state.updates + 1, games=state.games + games, tables=tables)
        return state, trajectory._replace(steps=steps)

    @property
    def deck_learning(self) -> "DeckLearning":
        """With the config's settings."""
        hyper = self.hyper
        numbers = hyper.discount, hyper.deck_lambda, hyper.deck_entropy_weight, hyper.clip
        return DeckLearning(self.network, *numbers, multiple_of=self.config.minibatches)

    def learn_decks(
        self, state: LearnerState, trajectory: Trajectory, value: Array, next_value: Array
    ) -> tuple[LearnerState, Objective | None]:
        """Credits the picks by these values, and gives the deck head's objective for `optimize`."""
        if state.deck_credit is None:
            return state, None
        credit, decks = self.deck_learning.samples(state.deck_credit, trajectory, value, next_value)
        minibatches = self.epochs(self.keys(state, 1, stream=2)[0], decks)
        objective = MeanOverRows(self.deck_learning.loss), minibatches
        return state._replace(deck_credit=credit), objective

    def epochs(self, key: PRNGKeyArray, samples: Tree) -> Tree:
        """The samples as the minibatches of every epoch, each of which divides them anew."""
        count, minibatches = len(jax.tree.leaves(samples)[0]), self.config.minibatches
        size, left_over = divmod(count, minibatches)
        if left_over:
            raise JaxlocmError(f"{count} samples do not divide over {minibatches} minibatches")
        # The rows are laid out as minibatches, and each column is turned. That needs no sort.
        turns = (uniform(key, (self.config.epochs, 1, size)) * minibatches).astype(jnp.int32)
        rows = (jnp.arange(minibatches)[:, None] + turns) % minibatches * size + jnp.arange(size)
        return take(samples, rows.reshape(-1, size))

    @jax.named_scope("optimizer")
    @usual_settings()
    def optimize(
        self, state: LearnerState, budget_used: ArrayLike, *objectives: Objective | None
    ) -> tuple[LearnerState, Metrics]:
        """A step for each minibatch, down the sum of the objectives; and their mean metrics.

        An objective is a pair: `loss(params, minibatch) -> (loss, metrics)`, which are means over
        the minibatch, and its minibatches, from `epochs`. Gradients are averaged over the devices.
        """
        losses, minibatches = zip(*filter(None, objectives), strict=True)
        hyper = self.hyper
        rate = optimizers.linear_decay(hyper.learning_rate, hyper.learning_rate_decay, budget_used)
        optimizer = optimizers.at_learning_rate(self.optimizer, rate)
        clip = optax.flatten(optax.clip_by_global_norm(hyper.max_grad_norm))

        def step(carry: tuple, batches: tuple) -> tuple[tuple, Rows[Metrics]]:
            params, optimizer_state = carry
            batches = materialize(batches)
            (value, metrics), gradient = self._value_and_grad(losses, params, batches)
            value, gradient = self.shard.mean((value, gradient))
            clipped, _ = clip.update(gradient, clip.init(params))

            def shared_loss(params: Params) -> Array:
                params = self.shard.mean(params)  # changes no weight, but averages their gradient
                parts = (f(params, batch)[0] for f, batch in zip(losses, batches, strict=True))
                return self.shard.mean(sum(parts, jnp.float32(0)))

            extra = optimizers.keywords(optimizer_state, shared_loss, value, gradient)
            updates, optimizer_state = optimizer.update(clipped, optimizer_state, params, **extra)
            metrics = {"gradient_norm": jnp.linalg.norm(ravel_pytree(gradient)[0])} | metrics
            params = optax.apply_updates(params, updates)
            return (params, optimizer_state), Rows.of(take(metrics, None))

        params, optimizer_state = state.params, state.optimizer_state
        start = params, optimizers.with_injected_rate(self.optimizer, rate, optimizer_state, params)
        (params, optimizer_state), rows = jax.lax.scan(step, start, minibatches)
        state = state._replace(params=params, optimizer_state=optimizer_state)
        if state.hyper is not None:
            state = state._replace(hyper=varying_with(state.hyper, as_arrays(self.hyper)))
        known_rate = (
            {} if optimizers.has_own_learning_rate(self.optimizer) else {"learning_rate": rate}
        )
        return state, known_rate | jax.tree.map(jnp.mean, rows.tree)

    def _value_and_grad(
        self, losses: Sequence[LossFn], params: Params, batches: tuple
    ) -> tuple[Loss, Params]:
        """Of the sum of the losses, each on its own minibatch."""

        def of_one(number: int, loss: LossFn) -> tuple[Loss, Params]:
            tile = self.network.cpu_tile if isinstance(loss, MeanOverRows) else None
            hinted = fast_value_and_grad(
                lambda *x: optimizers.checked(loss(*x), "a loss"), tile=tile
            )
            return jax.named_scope(f"objective_{number}")(hinted)(params, batches[number])

        results, gradients = zip(*(of_one(*each) for each in enumerate(losses)), strict=True)
        return optimizers.total(*results), functools.reduce(optax.tree.add, gradients)

    def keys(self, state: LearnerState, count: int, stream: int = 0) -> PRNGKeyArray:
        """Keys for this update and this device."""
        key = fold_in(fold_in(state.key, state.updates), self.shard.index)
        return split(fold_in(key, stream), count)

    def budget_used(self, state: LearnerState, time_used: ArrayLike) -> Float[Array, ""]:
        """The share of the games or of the time that has gone, whichever is greater."""
        require_one_state(state)
        return jnp.maximum(state.games / self.hyper.games, jnp.asarray(time_used, jnp.float32))

    @property
    def config(self) -> Config:
        """With this learner's own numbers, which inside a compiled program may be traced."""
        data = self.hyper._asdict() | {"seed": self.seed}
        return _replaced(self.static, {name: _plain(value) for name, value in data.items()})

    def with_config(self, config: Config) -> Self:
        """For a config that asks for the same network and game."""
        is_stale = self.game_change is None and config.auto_pass != self.static.auto_pass
        return self.replace(
            **_resolved(config), env=self._env_for(config) if is_stale else self.env
        )

    @usual_settings()
    def with_hyperparameters(self, **values: ArrayLike) -> Self:
        """The same learner with other numbers, which may be traced: `vmap` over this to sweep.

        Its `config` has them too, and so has the agent of any state that it has trained.
        """
        for name, value in values.items():
            if name not in Hyperparameters._fields:
                raise unknown_name("hyperparameter", name, Hyperparameters._fields)
            if np.ndim(value):
                raise JaxlocmError(f"{name} is one number; for several, call this under jax.vmap")
            own = getattr(self.hyper, name)
            if name in fields_that_shape(PROGRAM) and not (_is_traced(own) or own):
                raise JaxlocmError(f"{name} is switched off in the config; set it there first")
            if name.startswith("learning_rate") and optimizers.has_own_learning_rate(
                self.optimizer
            ):
                raise JaxlocmError(f"{name}: the optimiser has a learning rate of its own")
        known = {name: _plain(value) for name, value in values.items() if not _is_traced(value)}
        in_range = with_overrides(Config.model_validate({}), known)
        hyper = self.hyper._replace(**values | {name: getattr(in_range, name) for name in known})
        written = self.static.model_copy(update=dict.fromkeys(values))  # for `model_fields_set`
        return self.replace(static=written, hyper=hyper)

    def sharded(self, axis_name: str, devices: int) -> Self:
        """The learner of one device under `shard_map`, which divides the `PER_ENV` fields."""
        config = self.config
        num_envs, left_over = divmod(config.num_envs, devices)
        if left_over or num_envs * config.rollout_steps % config.minibatches:
            raise JaxlocmError(
                f"num_envs ({config.num_envs}) does not divide evenly over {devices} devices "
                f"and {config.minibatches} minibatches"
            )
        return self.replace(shard=Shard(axis_name, devices))

    @property
    def num_envs(self) -> int:
        """On this device."""
        return self.config.num_envs // self.shard.count

    @property
    def unread_settings(self) -> dict[str, str]:
        """The fields of the config that it never reads, each with the reason."""
        return unread_settings(self.config, **self._own_parts())

    def _own_parts(self) -> dict[str, Any]:
        return {
            "algorithm_settings": self.settings,
            "own_network": isinstance(self.network, CustomNetwork),
            "own_optimizer": self.optimizer not in optimizers.OPTIMIZERS.values(),
            "own_opponent": bool(self.opponents),
            "takes_learning_rate": callable(self.optimizer),
        }

    def require_testable(self) -> None:
        """A run's validations and tests play the config's game, so training must play it too."""
        if self.game_change:
            raise JaxlocmError(
                f"env: it has {self.game_change}, but a run is validated and tested in the "
                "config's game; change only the rewards, or train in a loop of your own"
            )


def make_learner(
    config: Config,
    *,
    optimizer: Optimizer | None = None,
    network: nn.Module | None = None,
    extra_loss: ExtraLoss | None = None,
) -> Learner:
    """The config's algorithm, with `init(key)`, `update(state)` and `agent(state)`.

    The arguments are those of `make_ppo`. A registered algorithm takes only the config.

    Raises:
        JaxlocmError: for an unknown algorithm, encoder or player, a file that is wrong, or a
            network that cannot do what the config asks.
    """
    require_type("config", config, Config, "a Config, from load_config")
    name: str = config.algorithm
    factory = ALGORITHMS[name]
    if name in ALGORITHMS.built_in:
        return factory(config, optimizer=optimizer, network=network, extra_loss=extra_loss)
    if any(part is not None for part in (optimizer, network, extra_loss)):
        raise JaxlocmError(f"{name} is made from the config alone; in its factory, call make_ppo")
    learner = factory(config)
    require_type(f"what the factory of {name} returns", learner, Learner, "a Learner")
    made = learner.config
    if lost := [field for field in TASK if getattr(made, field) != getattr(config, field)]:
        raise JaxlocmError(f"the factory of {name} must keep the config's {', '.join(lost)}")
    of_the_run = {field: getattr(config, field) for field in fields_that_shape(RUN)}
    return learner.with_config(_replaced(made, of_the_run))


# Results name these as they were given.
TASK = "games", "rules", "decks", "cards", "generator", "pools", "init", *Sizes._fields


def require_one_state(state: Any) -> None:
    require_type("state", state, LearnerState, "what init gave")
    if np.ndim(state.updates):
        raise JaxlocmError("this state is a batch of seeds: call the function through jax.vmap")


def as_arrays(hyper: Any) -> Any:
    def array(name: str, value: ArrayLike | None) -> Array | None:
        dtype = jnp.float32 if Config.model_fields[name].annotation is float else jnp.int32
        return None if value is None else jnp.asarray(value, dtype)

    return Hyperparameters(*map(array, hyper._fields, hyper))


def _resolved(config: Config) -> dict[str, Any]:
    """A learner's fields for a config: what is compiled in, and what is data."""
    names = fields_that_shape(HYPERPARAMETER)
    return {
        "static": _replaced(config, dict.fromkeys(("seed", *names))),
        "hyper": Hyperparameters(*(getattr(config, name) for name in names)),
        "seed": np.uint32(config.seed),
    }


def _replaced(config: Config, values: Mapping[str, Any]) -> Config:
    """Unchecked, and with no change to which fields count as written by the user."""
    copy = config.model_copy()
    vars(copy).update(values)
    return copy


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _plain(value: Any) -> Any:
    """A Python number, if it is one known number."""
    return value if _is_traced(value) or np.ndim(value) else np.asarray(value).item()


def _recorded(own: Any, used: Any) -> float | None:
    """A hyperparameter for an agent's config, which can hold no tracer and no batch."""
    while hasattr(used, "batch_dim"):  # the tracer of `vmap` holds the whole batch
        used = used.val
    if _is_traced(used):
        used = own
    if _is_traced(used) or len(values := np.unique(used)) > 1:
        return None
    is_own = not _is_traced(own) and np.ndim(own) == 0 and values.dtype.type(own) == values[0]
    return _plain(own if is_own else values[0])  # the learner's own is not rounded to 32 bits


COLDEST_PICKS = 1e-4  # the loss divides by the temperature


class DeckSamples(NamedTuple):
    """Pairs of decks that have played their last game, padded to a fixed number."""

    pool: Pool
    picks: Int[Array, "pairs seat=2 30"]
    log_probs: Float[Array, "pairs seat=2 30"]
    credit: Credit  # the mean over the pair's games, for the seat that made the pick
    has_opponent: Bool[Array, " pairs"]
    weight: Float[Array, "pairs seat=2"]  # 0 for the padding and for opponents; the mean is 1


@dataclass(frozen=True, eq=False)
class DeckLearning:
    """Trains a network's deck head from any algorithm's values. Its methods are pure."""

    network: Network
    discount: ArrayLike
    gae_lambda: ArrayLike  # of the advantage that a card earns by being drawn
    temperature: ArrayLike  # of the picks' values, or the weight of a policy's entropy
    clip: ArrayLike = 0.2  # for a head that is a policy
    multiple_of: int = 1  # the number of samples is, so that they fill the minibatches evenly

    def init(self, num_envs: int) -> Credit:
        """What the picks of the decks in play have earned so far, which is nothing."""
        return jnp.zeros((num_envs, 2, self.network.rules.sizes.deck_size), jnp.float32)

    @jax.named_scope("advantages")
    def samples(
        self,
        credit: Credit,
        trajectory: Trajectory,
        value: Float[Array, "time env"],
        next_value: Float[Array, "time env"],
    ) -> tuple[Credit, DeckSamples]:
        """The credit of the decks that stay in play, and each pair that has left, once.

        A card cannot matter before it is drawn, so it earns the advantage of the move that drew
        it. An opening hand earns the whole return, and a card that is never drawn nothing.
        For a head of whole decks, the share `gae_lambda` of that waits for the game's result.
        """
        decks, draws = trajectory.decks, trajectory.draws
        advantage = trajectory.advantages(value, next_value, self.discount, self.gae_lambda)
        signs = jnp.where(trajectory.observation.position.seat[..., None] == jnp.arange(2), 1, -1)

        def earned(cards: Int[Array, "time env seat=2"], gain: Array) -> Array:
            is_drawn = cards[..., None] >> jnp.arange(decks.picks.shape[-1]) & 1
            return is_drawn * (signs * gain[..., None])[..., None]

        later: ArrayLike = 0
        if self.network.sees_whole_decks:
            # An advantage ends with the rollout, at a critic that knows neither deck, and so
            # misjudges long games. TD errors add up to the result, over any number of rollouts.
            td_error = trajectory.advantages(value, next_value, discount=1, gae_lambda=0)
            later = earned(draws.so_far, td_error * self.gae_lambda)
            advantage *= 1 - self.gae_lambda
        new = len(decks.games) - len(credit)
        credit = jnp.concatenate([credit, self.init(new)])
        credit = credit.at[draws.decks].add(
            earned(draws.before, advantage + value) + earned(draws.after, advantage) + later
        )

        # A pair leaves only to make way for a new one, so there is room for all that did.
        has_left = (decks.games > 0).at[trajectory.in_play].set(False)
        room = math.ceil(new / self.multiple_of) * self.multiple_of
        (rows,) = jnp.nonzero(has_left, size=room, fill_value=-1)
        left, total = entry((decks, credit), rows)
        return credit[trajectory.in_play], DeckSamples(
            left.pool,
            left.picks,
            left.log_probs,
            credit=total / jnp.maximum(left.games, 1)[:, None, None],
            has_opponent=(left.roles != LEARNER).any(axis=1),
            weight=optimizers.even_weights((rows >= 0)[:, None] & (left.roles == LEARNER)),
        )

    def loss(self, params: Params, samples: DeckSamples) -> Loss:
        """The loss and its metrics, as means over the samples."""
        objective = self._value_loss if self.network.learns_card_values else self._policy_loss
        return objective(params, samples, samples.weight[..., None])

    def _value_loss(self, params: Params, samples: DeckSamples, weight: Array) -> Loss:
        """Fits each pick's logit, times the temperature, to its credit.

        That leads where a policy gradient with an entropy bonus does. But it also learns from
        picks that were all but certain, and from decks that are many updates old.
        """
        temperature = jnp.maximum(self.temperature, COLDEST_PICKS)
        of_pairs = jax.vmap(self.network.pick_logits, (None, 0, 0))
        # A head of whole decks mixes both, but builds its own without knowing an opponent's.
        picks = jnp.where(weight > 0, samples.picks, samples.picks[:, ::-1])
        errors = temperature * of_pairs(params, samples.pool, picks) - samples.credit
        # Being stronger than an opponent adds to every pick's credit. No choice depends on that,
        # and fitting it to the picked cards alone would spoil the order of the others.
        errors -= samples.has_opponent[:, None, None] * errors.mean(axis=-1, keepdims=True)
        terms = {"deck_loss": errors**2, "deck_entropy": -samples.log_probs}
        means = optimizers.weighted_means(terms, weight)
        return means["deck_loss"] / (2 * temperature), means

    def _policy_loss(self, params: Params, samples: DeckSamples, weight: Array) -> Loss:
        of_pairs = jax.vmap(self.network.pick_log_probs, (None, 0, 0))
        log_probs = of_pairs(params, samples.pool, samples.picks)
        now = chosen(log_probs, samples.picks)
        log_ratio = optimizers.log_ratio_of(now, samples.log_probs, weight)
        terms = {
            "deck_loss": optimizers.clipped_loss(log_ratio, samples.credit, self.clip),
            "deck_entropy": entropy(log_probs),
        }
        means = optimizers.weighted_means(terms, weight)
        return means["deck_loss"] - self.temperature * means["deck_entropy"], means
