"""The base class of an algorithm: its state, its self-play and its optimiser."""

import collections
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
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
from jaxtyping import Float, Int, PRNGKeyArray, UInt32

from jaxlocm.agent import BUILT_IN, Agent, shapes_of
from jaxlocm.config.presets import with_overrides
from jaxlocm.config.schema import HYPERPARAMETER, PROGRAM, Config, fields_that_shape
from jaxlocm.config.unread import warn_of_unread
from jaxlocm.env.environment import Env, in_32_bits
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.arrays import Tree, fold_in, split, take, uniform
from jaxlocm.learn.decks import Credit, DeckLearning
from jaxlocm.learn.losses import ExtraLoss, Loss, Metrics, checked, no_loss, total
from jaxlocm.learn.optax_cases import (
    check_optimizer,
    keywords,
    keywords_wanted,
    trained_weights,
    with_injected_rate,
)
from jaxlocm.learn.optimizers import (
    Optimizer,
    adam,
    at_learning_rate,
    has_own_learning_rate,
    linear_decay,
    muon,
)
from jaxlocm.learn.self_play import Policy, SelfPlay, Tables, Trajectory, as_opponent
from jaxlocm.loading import fixed_opponents_of, inherited_params
from jaxlocm.nets.building import network_for, training_env
from jaxlocm.nets.network import Network, Params
from jaxlocm.player import Memory, Player
from jaxlocm.system.errors import JaxlocmError, require_type, unknown_name
from jaxlocm.xla.column_major import with_cpu_gradient
from jaxlocm.xla.gpu_forms import Rows
from jaxlocm.xla.guards import require_one_key, usual_settings
from jaxlocm.xla.hints import LARGEST_TILE, materialize, varying_with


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


CAPPING_ROUNDS = 3


def draw_by_priority(
    key: PRNGKeyArray, priority: Float[Array, " moves"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Rows in proportion to their priority, and weights under which no mean is biased.

    Most moves change little, and their gradients cost as much as those of the moves that matter.
    """

    def summing_to_count(draws: Array) -> Array:
        return draws * count / jnp.maximum(draws.sum(), 1e-20)

    expected = summing_to_count(priority)
    for _ in range(CAPPING_ROUNDS):  # a second copy of a move would teach nothing new
        expected = summing_to_count(jnp.minimum(expected, 1))
    # Systematic sampling, from one random number: a draw's row counts the moves that end before it.
    ends = jnp.ceil(jnp.cumsum(expected) - uniform(key)).astype(jnp.int32)
    rows = jnp.minimum(jnp.cumsum(jnp.bincount(ends, length=count)), len(priority) - 1)
    weight = jnp.where(expected[rows] > 0, 1 / expected[rows], 0)
    return rows, weight / jnp.maximum(weight.mean(), 1e-20)


def shuffled_rows(
    key: PRNGKeyArray, count: int, epochs: int, minibatches: int
) -> Int[Array, "epochs*minibatches size"]:
    """Lays the rows out as minibatches, and turns each column at random. That needs no sort."""
    size, left_over = divmod(count, minibatches)
    if left_over:
        raise JaxlocmError(f"{count} samples do not divide evenly over {minibatches} minibatches")
    turns = (uniform(key, (epochs, 1, size)) * minibatches).astype(jnp.int32)
    rows = (jnp.arange(minibatches)[:, None] + turns) % minibatches * size + jnp.arange(size)
    return rows.reshape(-1, size)


Hyperparameters: Any = collections.namedtuple(  # type: ignore[misc]
    "Hyperparameters", fields_that_shape(HYPERPARAMETER)
)


def hyperparameters_of(config: Config) -> Any:
    def number(name: str) -> Any:
        value = getattr(config, name)
        dtype = np.float32 if Config.model_fields[name].annotation is float else np.int32
        # A copy of a config that is made under `vmap` may hold a tracer.
        return value.astype(dtype) if isinstance(value, Array) else dtype(value or 0)

    return Hyperparameters(*map(number, fields_that_shape(HYPERPARAMETER)))


def with_values(
    config: Config, hyper: Any, optimizer: Optimizer, values: Mapping[str, ArrayLike]
) -> Any:
    for name, value in values.items():
        if name not in Hyperparameters._fields:
            raise unknown_name("hyperparameter", name, Hyperparameters._fields)
        if np.ndim(value):
            raise JaxlocmError(f"{name} is one number; for several, call this under jax.vmap")
        if name in fields_that_shape(PROGRAM) and not getattr(config, name):
            raise JaxlocmError(f"{name} is switched off in the config; set it there first")
        if name.startswith("learning_rate") and has_own_learning_rate(optimizer):
            raise JaxlocmError(
                f"{name} has no effect on an optimiser with a learning rate of its own; "
                "give make_learner a function of the rate, such as optax.adam"
            )
    with jax.ensure_compile_time_eval():  # a plain number stays one, for the config to record
        typed = {name: jnp.asarray(values[name], getattr(hyper, name).dtype) for name in values}
    plain = {name: _setting(name, x) for name, x in typed.items() if _is_number(x)}
    with_overrides(Config.model_validate({}), plain)  # refuses one that is out of range
    return hyper._replace(**typed)


def recorded_in(
    config: Config, hyper: Any, names: Collection[str], with_tracers: bool = True
) -> Config:
    """The config with these hyperparameters. An agent's is static, and so can hold no tracer."""
    values = {name: getattr(hyper, name) for name in names}
    plain = {name: _setting(name, value) for name, value in values.items() if _is_number(value)}
    return config.model_copy(update=values | plain if with_tracers else plain) if names else config


def _is_number(value: Any) -> bool:
    return not (isinstance(value, jax.core.Tracer) or np.ndim(value))


def _setting(name: str, value: ArrayLike) -> float:
    """0.1, and not 0.10000000149. A config has no infinity, and no learning rate of just 0."""
    if Config.model_fields[name].annotation is not float:
        return int(np.asarray(value))
    number = min(float(str(np.asarray(value))), 1e6)
    return number or (1e-30 if name in ("learning_rate", "max_grad_norm", "clip") else 0.0)


def check_settings(
    config: Config,
    settings: Collection[str],
    optimizer: Optimizer | None,
    network: object,
    has_opponents: bool,
    has_env: bool,
) -> None:
    """Names those that a learner would not read, and refuses the papers' methods that it lacks."""
    lacking = {
        "shaping": config.shaping != "none" and not has_env,
        "encoder = 'mlp-shuffled'": config.encoder == "mlp-shuffled" and not has_env,
        "refresh_games": config.refresh_games and "refresh_games" not in settings,
        "hand_weight": config.hand_weight and "hand_weight" not in settings,
        "memory_turns": config.memory_turns and "memory_turns" not in settings,
    }
    for name in (name for name in lacking if lacking[name]):
        raise JaxlocmError(f"the algorithm {config.algorithm} does not support {name}")
    if any(isinstance(value, Array) for _, value in config):
        return  # a sweep's tracer cannot be compared with a default
    warn_of_unread(
        config,
        algorithm_settings=(*settings, "shaping"),
        own_network=network is not None and not isinstance(network, Network),
        own_optimizer=optimizer is not None,
        own_opponent=has_opponents,
        takes_learning_rate=callable(optimizer),
    )


OPTIMIZERS = {"adam": adam, "muon": muon}

LossFn = Callable[[Params, Any], Loss]
Objective = tuple[LossFn, Any]
"""A loss of the weights and a minibatch, and its minibatches along a first axis."""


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


PER_ENV = "tables", "deck_credit", "own_per_env"  # devices divide these, and share the others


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

    base_config: Config = struct.field(pytree_node=False, repr=False)
    changed: frozenset[str] = struct.field(pytree_node=False)  # in `hyper`, since that config
    env: Env = struct.field(pytree_node=False, repr=False)
    network: Network = struct.field(pytree_node=False, repr=False)
    optimizer: Optimizer = struct.field(pytree_node=False)
    extra_loss: ExtraLoss = struct.field(pytree_node=False)
    shard: Shard = struct.field(pytree_node=False)
    hyper: Any
    opponents: tuple[Player, ...] = struct.field(repr=False)
    inherited_params: Params = struct.field(repr=False)  # they replace new ones in `init`

    name: ClassVar[str]  # if the config gives none; by default, that of the class
    settings: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        is_taken = cls.__name__.lower() in BUILT_IN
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

        `env` takes the place of the config's environment, to change its rewards, say.
        """
        require_type("config", config, Config, "a Config, from load_config")
        require_type("opponents", opponents, list | tuple, "a list of players or agents")
        if extra_loss is not None and not callable(extra_loss):
            raise JaxlocmError(f"extra_loss must be a function, not {extra_loss!r}")
        if config.algorithm in BUILT_IN:  # it is saved under its own name
            config = config.model_copy(update={"algorithm": cls.name})
        opponents = [opponents] if isinstance(opponents, Player) else opponents
        check_settings(config, cls.settings, optimizer, network, bool(opponents), bool(env))
        optimizer = OPTIMIZERS[config.optimizer] if optimizer is None else optimizer
        env, built = env or training_env(config), network_for(config, network)
        if built.is_recurrent and "memory" not in cls.settings:
            raise JaxlocmError(
                f"the algorithm {config.algorithm} does not support memory, which is to say a "
                "network with a carry; ppo does"
            )
        if optimizer not in OPTIMIZERS.values() and cls.optimize is Learner.optimize:
            decay = config.learning_rate_decay
            check_optimizer(optimizer, shapes_of(built), isinstance(decay, Array) or decay > 0)
        return cls(
            base_config=config,
            changed=frozenset(),
            env=env,
            network=built,
            optimizer=optimizer,
            extra_loss=extra_loss or no_loss,
            shard=Shard(),
            hyper=hyperparameters_of(config),
            opponents=(*fixed_opponents_of(config), *(as_opponent(x, env) for x in opponents)),
            inherited_params=inherited_params(config, built),
            **fields,
        )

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
        optimizer_state = at_learning_rate(self.optimizer, self.hyper.learning_rate).init(params)
        credit = self.deck_learning.init(self.num_envs) if self.config.learns_decks else None
        shared = params, optimizer_state, jax.random.key_data(key), jnp.int32(0), jnp.int32(0)
        state = LearnerState(*shared, cast(Tables, None), credit, self.init_own(params))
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
        config = recorded_in(self.base_config, self.hyper, self.changed, with_tracers=False)
        return Agent(config, self.network, trained_weights(state.optimizer_state, state.params))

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
        config, count = self.config, len(self.opponents)
        return SelfPlay(
            self.env,
            self.num_envs,
            config.rollout_steps,
            config.games_per_deck if config.learns_decks else 1,
            self.opponents,
            [config.fixed_share / count for _ in self.opponents],
            cpu_tile=self.network.cpu_tile or LARGEST_TILE,
        )

    def play(self, state: LearnerState) -> tuple[LearnerState, Trajectory]:
        """One rollout of `policy` in `self_play`. It counts the games, and one more update."""
        (key,) = self.keys(state, 1, stream=1)
        tables, trajectory = self.self_play(state).rollout(key, state.tables, self.policy(state))
        games, steps = self.shard.sum(jnp.stack([trajectory.games.sum(), trajectory.steps]))
        state = state._replace(updates=state.updates + 1, games=state.games + games, tables=tables)
        return state, trajectory._replace(steps=steps)

    @property
    def deck_learning(self) -> DeckLearning:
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
        return state._replace(deck_credit=credit), (self.deck_learning.loss, minibatches)

    def epochs(self, key: PRNGKeyArray, samples: Tree) -> Tree:
        """The samples as the minibatches of every epoch, each of which divides them anew."""
        count = len(jax.tree.leaves(samples)[0])
        return take(samples, shuffled_rows(key, count, self.config.epochs, self.config.minibatches))

    @jax.named_scope("optimizer")
    @usual_settings()
    def optimize(
        self, state: LearnerState, budget_used: ArrayLike, *objectives: Objective | None
    ) -> tuple[LearnerState, Metrics]:
        """A step for each minibatch, down the sum of the objectives; and their mean metrics.

        An objective is a pair: `loss(params, minibatch) -> (loss, metrics)`, which are means over
        the minibatch, and its minibatches, from `epochs`. Gradients are averaged over the devices.
        """
        hyper, (losses, minibatches) = self.hyper, zip(*filter(None, objectives), strict=True)
        rate = linear_decay(hyper.learning_rate, hyper.learning_rate_decay, budget_used)
        optimizer = at_learning_rate(self.optimizer, rate)
        is_ours = self.optimizer in OPTIMIZERS.values()
        wanted = () if is_ours else keywords_wanted(self.optimizer, state.params)
        clip = optax.flatten(optax.clip_by_global_norm(hyper.max_grad_norm))
        parts = [self._for_gradient(number, loss) for number, loss in enumerate(losses)]

        def loss(params: Params, batches: tuple) -> Loss:
            return total(*(part(params, batch) for part, batch in zip(parts, batches, strict=True)))

        def step(carry: tuple, batches: tuple) -> tuple[tuple, Rows[Metrics]]:
            (params, optimizer_state), batches = carry, materialize(batches)
            (value, metrics), gradient = jax.value_and_grad(loss, has_aux=True)(params, batches)
            value, gradient = self.shard.mean((value, gradient))
            clipped, _ = clip.update(gradient, clip.init(params))

            def shared_loss(params: Params) -> Array:
                # The inner mean changes no weight. It is there to average the gradient too.
                return self.shard.mean(loss(self.shard.mean(params), batches)[0])

            extra = keywords(wanted, shared_loss, value, gradient)
            updates, optimizer_state = optimizer.update(clipped, optimizer_state, params, **extra)
            metrics = {"gradient_norm": jnp.linalg.norm(ravel_pytree(gradient)[0])} | metrics
            params = optax.apply_updates(params, updates)
            return (params, optimizer_state), Rows.of(take(metrics, None))

        at_rate = with_injected_rate(self.optimizer, rate, state.optimizer_state, state.params)
        start = state.params, at_rate
        (params, optimizer_state), metrics = jax.lax.scan(step, start, minibatches)
        known_rate = {} if has_own_learning_rate(self.optimizer) else {"learning_rate": rate}
        state = state._replace(params=params, optimizer_state=optimizer_state)
        return state, known_rate | jax.tree.map(jnp.mean, metrics.tree)

    def _for_gradient(self, number: int, loss: LossFn) -> LossFn:
        hinted = with_cpu_gradient(lambda *x: checked(loss(*x), "a loss"), self.network.cpu_tile)
        return jax.named_scope(f"objective_{number}")(hinted)

    def keys(self, state: LearnerState, count: int, stream: int = 0) -> PRNGKeyArray:
        """Keys for this update and this device."""
        require_one_state(state)
        key = fold_in(fold_in(state.key, state.updates), self.shard.index)
        return split(fold_in(key, stream), count)

    def budget_used(self, state: LearnerState, time_used: ArrayLike) -> Float[Array, ""]:
        """The share of the games or of the time that has gone, whichever is greater."""
        require_one_state(state)
        return jnp.maximum(state.games / self.hyper.games, jnp.asarray(time_used, jnp.float32))

    @property
    def config(self) -> Config:
        return recorded_in(self.base_config, self.hyper, self.changed)

    @usual_settings()
    def with_hyperparameters(self, **values: ArrayLike) -> Self:
        """The same learner with other numbers, which may be traced: `vmap` over this to sweep.

        Its `config` has them too. So has its agent's, except for one that is being traced.
        """
        hyper = with_values(self.base_config, self.hyper, self.optimizer, values)
        return self.replace(hyper=hyper, changed=self.changed | values.keys())

    def sharded(self, axis_name: str, devices: int) -> Self:
        """The learner of one device under `shard_map`, which divides the `PER_ENV` fields."""
        config, shard = self.config, Shard(axis_name, devices)
        num_envs, left_over = divmod(config.num_envs, devices)
        if left_over or num_envs * config.rollout_steps % config.minibatches:
            raise JaxlocmError(
                f"num_envs ({config.num_envs}) does not divide evenly over {devices} devices "
                f"and {config.minibatches} minibatches"
            )
        return self.replace(shard=shard)

    @property
    def num_envs(self) -> int:
        """On this device."""
        return self.config.num_envs // self.shard.count


def require_one_state(state: Any) -> None:
    if not isinstance(state, LearnerState):
        raise JaxlocmError(f"state must be what init gave, not {type(state).__name__}")
    if np.ndim(state.updates):
        raise JaxlocmError("this state is a batch of seeds: call the function through jax.vmap")
