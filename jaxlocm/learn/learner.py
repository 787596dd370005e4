"""The base class of an algorithm: its state, its self-play and its optimiser."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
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

from jaxlocm.agent.agent import Agent, shapes_of
from jaxlocm.agent.algorithms import BUILT_IN
from jaxlocm.agent.factories import network_for, training_env
from jaxlocm.agent.named import fixed_opponents_of, inherited_params
from jaxlocm.arrays.chance import fold_in, split
from jaxlocm.arrays.cpu_gradient import with_cpu_gradient
from jaxlocm.arrays.keys import require_one_key
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import Tree, take
from jaxlocm.arrays.rows import Rows
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.arrays.tiles import LARGEST_TILE
from jaxlocm.arrays.varying import varying_with
from jaxlocm.config.schema import Config
from jaxlocm.env.base import in_32_bits
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.learn.decks import Credit, DeckLearning
from jaxlocm.learn.losses import ExtraLoss, Loss, Metrics, checked, no_loss, total
from jaxlocm.learn.muon import muon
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
)
from jaxlocm.learn.sampling import shuffled_rows
from jaxlocm.learn.self_play import Policy, SelfPlay, Tables, as_opponent
from jaxlocm.learn.settings import (
    check_settings,
    hyperparameters_of,
    recorded_in,
    with_values,
)
from jaxlocm.learn.shard import Shard
from jaxlocm.learn.trajectory import Trajectory
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Memory, Player
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError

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
