"""A network with its weights, and the players that it makes."""

import dataclasses
import functools
import numbers
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray, Shaped

from jaxlocm.config import names
from jaxlocm.config.schema import Config
from jaxlocm.env.builders import builder_named
from jaxlocm.env.observation import Observation, over_batch, require_one_observation
from jaxlocm.game.arrays import first_best, sample, select
from jaxlocm.game.battle import PASS
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Picks, Pool
from jaxlocm.game.rules import SizeChanges, Sizes, is_builder_name
from jaxlocm.nets.building import CustomNetwork, for_play, is_described_by
from jaxlocm.nets.encoder import Encoding
from jaxlocm.nets.heads import masked
from jaxlocm.nets.network import Carry, Network, Output, Params, shapes_of
from jaxlocm.player import Player, bound
from jaxlocm.search.beam import PolicyValue, PolicyValueFn, if_any, searching_player
from jaxlocm.search.belief import any_card, sample_enemy_deck
from jaxlocm.search.reply import replying_player
from jaxlocm.storage import checkpoints
from jaxlocm.storage.checkpoints import OwnCode, Progress
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.user_code import Registry
from jaxlocm.xla.guards import refuse_late_fork, require_one_key, usual_settings

COLDEST, HOTTEST = 1e-3, 1e3  # temperatures beyond these overflow, or drown the mask
# The value is that of playing on as the policy would, so it overrates stopping where it would not.
DOUBT_OF_PASSING = 0.1
# Another builder is taken for a noisy copy of the deck head, which likes what it has played.
TEMPERATURE_OF_OTHERS, BONUS_OF_PLAYED = 3.0, 3.0

# The algorithms are built on `Agent`, and a saved agent may need its own. So they are named here.
ALGORITHMS = Registry(
    "algorithm",
    {
        "ppo": "jaxlocm.learn.ppo:make_ppo",
        "dqn": "jaxlocm.methods.dqn:make_dqn",
        "turn-dqn": "jaxlocm.methods.dqn:make_dqn",
    },
    "a Learner",
)


def register_algorithm(name: str, factory: Callable[[Config], Any]) -> None:
    """Makes `algorithm = name` mean `factory(config)`, which returns a `Learner`.

    Raises:
        JaxlocmError: if `name` is that of a built-in algorithm.
    """
    ALGORITHMS.add(name, factory)


def agent_class(config: Config) -> Any:
    if config.is_q_learning:
        return pkgutil.resolve_name("jaxlocm.methods.q_agent:QAgent")
    if config.shaping != "none":
        return pkgutil.resolve_name("jaxlocm.methods.papers:ShapedAgent")
    return Agent


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Agent:
    """A network, its weights, and the config that they belong to. The weights are its leaves.

    Its network computes in full float32 on every device, whatever precision it was trained in.
    An algorithm that plays in its own way returns a subclass, with its own `player`.
    """

    config: Config = dataclasses.field(metadata={"static": True}, repr=False)
    network: Network = dataclasses.field(metadata={"static": True}, repr=False)
    params: Params = dataclasses.field(repr=False)

    def __new__(cls, config: Config | None = None, *_: Any, **__: Any) -> Self:
        return super().__new__(agent_class(config) if cls is Agent and config else cls)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", for_play(self.network))

    def replace(self, **changes: Any) -> Self:
        """The same agent with other `params`, say."""
        return dataclasses.replace(self, **changes)

    def with_sizes(self, **sizes: Unpack[SizeChanges]) -> Self:
        """The same agent for a game of other sizes, as in `make`.

        Raises:
            JaxlocmError: if its weights belong to the slots of its own game, as an MLP's do.
        """
        return self.resized(self.config.sizes.changed(sizes))

    def resized(self, sizes: Sizes) -> Self:
        if sizes == self.config.sizes:
            return self
        config = self.config.model_copy(update=sizes._asdict())
        return self.replace(config=config, network=self.network.resized(sizes))

    @usual_settings()
    def apply(self, observation: Observation) -> Output:
        """The `logits` [..., 145], masked, and the `value` [...] of an observation or a batch.

        It is pure. While decks are being built, the logits are the picks' and the value is 0.
        DQN's logits are its Q-values over a small temperature, and its value is their greatest.

        Raises:
            JaxlocmError: if the agent is recurrent, or needs a history that the observation lacks.
        """
        refuse_late_fork()
        self.network.refuse_without_carry()
        return _apply(self, observation)

    @usual_settings()
    def embed(self, observation: Observation) -> Encoding:
        """The encoder's `Encoding` of a position in a battle, or of a batch of them. It is pure.

        In a recurrent agent it is the input of the memory. An empty slot's row means nothing.

        Raises:
            JaxlocmError: if the agent has a whole network of a user's, and so no encoder.
        """
        refuse_late_fork()
        if isinstance(self.network, CustomNetwork):
            raise JaxlocmError("this agent's network is all your own, so it gives no Encoding")
        return _embed(self, observation)

    @usual_settings()
    def step(self, carry: Carry, observation: Observation) -> tuple[Carry, Output]:
        """The seat's next carry, and what `apply` gives, for one observation. It is pure.

        A recurrent agent has only this. Each seat starts a game with `agent.network.first_carry()`.
        """
        refuse_late_fork()
        require_one_observation(observation)
        return _step(self, carry, observation)

    @usual_settings()
    def sample_enemy_deck(self, key: PRNGKeyArray, observation: Observation) -> Shaped[Card, "30"]:
        """A guess at the opponent's cards in a battle, for `Env.sample_state`. It is pure.

        `observation` is one from `Env.observe_with_clues`. The deck is in draw order: the cards
        that the opponent has played, its hand, and then those that it has yet to draw.
        """
        require_one_key("sample_enemy_deck", key)
        require_one_observation(observation)
        if observation.played is None:
            raise JaxlocmError("observation must be what env.observe_with_clues gives")
        agent = self._facing(observation)
        pool = observation.pool
        if pool is not None and pool.shape != (agent.network.rules.pool_size,):
            raise JaxlocmError(f"observation is of another version than LOCM {self.config.rules}")
        return _sample_enemy_deck(agent._deck_prior(), key, observation)

    def player(
        self, *, search: bool | int = False, reply: bool | int = False, temperature: float = 0.0
    ) -> Player:
        """The agent as a player that makes its likeliest moves and picks.

        `search` is True for `NAME+search`, or the width of that beam. `reply` is True for
        `NAME+reply`, or its number of determinizations. With a `temperature` above 0 it samples
        moves and picks instead, and at 1 it plays as PPO does in training.

        Raises:
            JaxlocmError: for a number out of range, a search with a temperature, or DQN with reply.
        """
        width = _budget("search", search, names.SEARCH_WIDTH, names.WIDEST_SEARCH)
        count = _budget("reply", reply, names.REPLY_DETERMINIZATIONS, names.MOST_DETERMINIZATIONS)
        heat = _temperature(temperature)
        if (width or count) and heat:
            raise JaxlocmError("a search plays its best line; give search or temperature, not both")

        config, network = self.config, self.network
        rules, carry = network.rules, network.first_carry()
        if count:
            functions = self._policy_value_fn(ends_turn=True), self._critic(), self._deck_prior()
            player = replying_player(rules, *functions, width or names.SEARCH_WIDTH, count, carry)
        elif width:
            player = searching_player(rules, self._policy_value_fn(ends_turn=True), width, carry)
        elif heat:
            player = self._by_policy(heat)
        else:
            player = self._likeliest()

        player = player._replace(version=config.rules, sizes=config.sizes)
        if network.sees_history:
            player = player.with_clues(in_order=True)
        if config.learns_decks:
            player = player.with_decks(bound(_build_deck, (network,), self.params, heat))
        elif is_builder_name(config.decks):  # an agent must open without the files it learned on
            player = player.with_decks(builder_named(config.decks, rules))
        return player._replace(trained_with=config.trained_with)

    def save(self, path: str | Path) -> None:
        """Writes a new folder, which `load_agent`, `init` and every player's name then take.

        Raises:
            JaxlocmError: if `path` holds something already, or the weights do not fit the network.
        """
        if jax.tree.map(np.shape, self.params) != jax.tree.map(np.shape, shapes_of(self.network)):
            raise JaxlocmError(
                "these weights do not fit the network; of a vmapped state, save one agent at a time"
            )
        checkpoints.save(as_path(path), self.config, Progress(), self, own_code(self, self.config))

    def _facing(self, observation: Observation) -> Self:
        return self.resized(self.network.facing(observation).rules.sizes)

    def _by_policy(self, temperature: np.float32 | None) -> Player:
        act = bound(_move, (), self._policy_value_fn(ends_turn=False), temperature)
        return Player(act, memory=self.network.first_carry())

    def _deck_prior(self) -> Partial:
        """For a belief: what another player is expected to take from a pool."""
        if not self.network.builds_decks:
            return bound(any_card, (self.network.rules,))
        return bound(_expected_copies, (self.network,), self.params)

    # An algorithm whose weights mean something else overrides these three.

    def _likeliest(self) -> Player:
        return self._by_policy(temperature=None)

    def _policy_value_fn(self, ends_turn: bool) -> Partial:
        """Its value is that of ending the turn, as a search wants, or else that of playing on."""
        doubt = DOUBT_OF_PASSING if ends_turn else 0.0
        return bound(_policy_value, (self.network, doubt), self.params)

    def _critic(self) -> Partial:
        """The privileged critic, which sees the other hand, for a search that has sampled one."""
        return bound(_privileged_value, (self.network,), self.params)


def own_code(agent: Agent, config: Config) -> OwnCode:
    """What the config alone would not rebuild."""
    network = agent.network
    module = network.encoder if isinstance(network, CustomNetwork) else network
    return OwnCode(
        network=None if is_described_by(config, network) else type(module).__name__,
        agent=None if type(agent) is agent_class(config) else type(agent).__name__,
        fingerprint=network.fingerprint,
    )


def _budget(name: str, given: bool | int, usual: int, most: int) -> int:
    if given is None or isinstance(given, bool):
        return usual if given else 0
    if not isinstance(given, numbers.Integral) or not 1 <= given <= most:
        raise JaxlocmError(f"{name} is True, or a number from 1 to {most}, not {given!r}")
    return int(given)


def _temperature(given: Any) -> np.float32 | None:
    if isinstance(given, numbers.Real) and (given == 0 or COLDEST <= float(given) <= HOTTEST):
        return np.float32(given) or None
    raise JaxlocmError(f"temperature must be 0, or from {COLDEST:g} to {HOTTEST:g}, not {given!r}")


# What an agent's methods and players call. Each takes the weights as data, so that agents of one
# design share their compiled programs.

_sample_enemy_deck = jax.jit(sample_enemy_deck)


@jax.jit
def _apply(agent: Agent, observation: Observation) -> Output:
    return over_batch(functools.partial(_step, agent, ()), observation)[1]


@jax.jit
def _embed(agent: Agent, observation: Observation) -> Encoding:
    return over_batch(functools.partial(agent.network.embed, agent.params), observation)


@jax.jit
def _step(agent: Agent, carry: Carry, observation: Observation) -> tuple[Carry, Output]:
    agent, legal = agent._facing(observation), observation.legal_action_mask
    policy_value_fn = agent._policy_value_fn(ends_turn=False)
    logits, value, after = policy_value_fn(jax.random.key(0), observation, *if_any(carry))
    if (offer := observation.offer) is not None:
        picks = jnp.zeros(offer.shape)
        if agent.network.builds_decks:
            picks = agent.network.offer_logits(agent.params, offer, observation.deck)
        building = jnp.pad(picks, (0, len(legal) - len(picks))), jnp.zeros_like(value), carry
        logits, value, after = select(offer.present.any(), building, (logits, value, after))
    return after, Output(masked(logits, legal), value, value)


def _move(
    policy: PolicyValueFn, temperature: Array | None, key: Array, seen: Observation, carry: Carry
) -> tuple[Array, Carry]:
    logits, _, carry = policy(key, seen, *if_any(carry))
    if temperature is None:
        return first_best(logits), carry
    logits = masked(logits, seen.legal_action_mask)
    return sample(key, jax.nn.softmax((logits - logits.max()) / temperature)), carry


def _policy_value(
    network: Network, doubt: float, params: Params, _: Any, seen: Observation, carry: Carry = ()
) -> PolicyValue:
    carry, (logits, value, _) = network.step(params, carry, seen)
    return PolicyValue(logits, value + doubt * jax.nn.log_softmax(logits)[PASS], carry)


def _privileged_value(
    network: Network, params: Params, seen: Observation, enemy_hand: Card, carry: Carry = ()
) -> Array:
    return network.step(params, carry, seen, enemy_hand)[1].informed_value


def _build_deck(
    network: Network, params: Params, temperature: Array | None, key: PRNGKeyArray, pool: Pool
) -> Picks:
    if temperature is None:
        return network.build_deck(params, None, pool)[0]
    return network.build_deck(params, key, pool, temperature)[0]


def _expected_copies(network: Network, params: Params, pool: Pool, is_taken: Array) -> Array:
    return network.expected_copies(params, pool, TEMPERATURE_OF_OTHERS, BONUS_OF_PLAYED * is_taken)
