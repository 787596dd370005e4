"""The player interface, which scripted, neural and search players all fit, and how one is asked."""

import dataclasses
import enum
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.env.builders import resized
from jaxlocm.env.environment import Env, Environment, State
from jaxlocm.env.observation import Observation, with_history, with_plays
from jaxlocm.game.battle import PASS, Battle, keeping_plays
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import DeckBuilder, Pool, public_pool
from jaxlocm.game.rules import OFFICIAL_SIZES, SizeChanges, Sizes
from jaxlocm.system.errors import require_type
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import usual_settings
from jaxlocm.xla.hints import fast_vmap

Memory = Any
Settings = tuple[tuple[str, str], ...]  # such as the "decks", "cards" and "generator" of a config
Policy = Callable[[PRNGKeyArray, Observation], Int[Array, ""]]
Act = Callable[[PRNGKeyArray, Observation, Memory], tuple[Int[Array, ""], Memory]]


@jax.tree_util.register_static
class Sees(enum.IntEnum):
    """How much of the game's history a player is shown. Each includes the one before."""

    POSITION = 0
    CLUES = 1  # the pool, and which cards the opponent has played
    PLAYS = 2  # both players' cards, in order

    def with_clues(self, in_order: bool) -> "Sees":
        return max(self, Sees.PLAYS if in_order else Sees.CLUES)


STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Player:
    """Anything that plays, as a pytree: weights bound by `jax.tree_util.Partial` are its leaves."""

    act: Act  # (key, observation, memory) -> (action, memory), pure and for one game
    build_deck: DeckBuilder | None = None  # (key, pool) -> places in it, or the usual decks
    memory: Memory = ()  # what `act` starts each game with, or a function of the builder's key

    _: KW_ONLY
    sees: Sees = field(default=Sees.POSITION, metadata=STATIC)  # `with_clues` sets it
    version: str | None = field(default=None, metadata=STATIC)  # of the rules that it plays
    plays_others: bool = field(default=False, metadata=STATIC)  # it can play the other version too
    sizes: Sizes | None = field(default=None, metadata=STATIC)  # of the game that it plays
    trained_with: Settings = field(default=(), metadata=STATIC)  # the default of its matches
    fingerprint: str | None = field(default=None, metadata=STATIC)  # of a user's code in it

    def __post_init__(self) -> None:
        for name in ("act", "build_deck", "memory"):
            object.__setattr__(self, name, _as_pytree(getattr(self, name)))

    def _replace(self, **fields: Any) -> "Player":
        return dataclasses.replace(self, **fields)

    @staticmethod
    def from_policy(policy: Policy, build_deck: DeckBuilder | None = None) -> "Player":
        """A player without memory, from a pure function `(key, observation) -> action`.

        Raises:
            JaxlocmError: if `policy` or `build_deck` is not a function.
        """
        require_type("policy", policy, Callable, "a function of a key and an observation")
        return Player(bound(_without_memory, (), _as_pytree(policy))).with_decks(build_deck)

    def with_decks(self, build_deck: DeckBuilder | None) -> "Player":
        """The same player with another deck builder. None changes nothing."""
        if build_deck is None:
            return self
        require_type("build_deck", build_deck, Callable, "a function of a key and a pool")
        build_deck = resized(build_deck, self.sizes or OFFICIAL_SIZES)
        conditions = dict(self.trained_with) | {"decks": "own"}
        return self._replace(build_deck=build_deck, trained_with=tuple(conditions.items()))

    def with_clues(self, *, in_order: bool = False) -> "Player":
        """The same player, which is then shown the history, as by `Env.observe_with_clues`.

        `in_order` adds the `plays` of both players, which its games then keep.
        """
        return self._replace(sees=self.sees.with_clues(in_order))

    def made_for(self, version: str, *, plays_others: bool = False) -> "Player":
        """The same player, which matches then seat under that version of the rules."""
        return self._replace(version=version, plays_others=plays_others)

    def with_sizes(self, **sizes: Unpack[SizeChanges]) -> "Player":
        """The same player for a game of other sizes, as in `make`. Matches call this themselves.

        Raises:
            JaxlocmError: for an agent whose weights belong to the slots of its own game.
        """
        chosen = (self.sizes or OFFICIAL_SIZES).changed(sizes)
        return self.resized(chosen)._replace(sizes=chosen)

    def resized(self, sizes: Sizes) -> "Player":
        if sizes == (self.sizes or OFFICIAL_SIZES):
            return self
        act, build_deck = resized((self.act, self.build_deck), sizes)
        return self._replace(act=act, build_deck=build_deck, sizes=sizes)


def bound(function: Callable[..., Any], static: tuple, *leaves: Any) -> Partial:
    """A pytree whose calls begin with these arguments, of which `static` are no arrays."""
    return Partial(_WithStatic(function, static), *leaves)


@dataclass(frozen=True)
class _WithStatic:
    """Not a closure, so that equal ones share their compiled programs."""

    function: Callable[..., Any]
    static: tuple

    @usual_settings()
    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.static, *arguments)

    def resized(self, sizes: Sizes) -> "_WithStatic":
        return _WithStatic(self.function, resized(self.static, sizes))


def _as_pytree(function: Any) -> Any:
    """A plain function would be a leaf, which `jit` refuses."""
    is_plain = callable(function) and jax.tree_util.all_leaves([function])
    return Partial(function) if is_plain else function


def _without_memory(
    policy: Policy, key: PRNGKeyArray, observation: Observation, memory: Memory
) -> tuple[Array, Memory]:
    return policy(key, observation), memory


def first_memory(memory: Memory, builders_key: PRNGKeyArray) -> Memory:
    """With the same key, a player can draw what its builder drew, such as one of a mixture."""
    return memory(jax.random.clone(builders_key)) if callable(memory) else memory


def battle_for(players: Iterable[Any], battle: Battle) -> Battle:
    """A new battle, which keeps its plays if one of them has asked for that."""
    return keeping_plays(battle) if any(each.sees == Sees.PLAYS for each in players) else battle


def shown_to(
    player: Any, observation: Observation, battle: Battle | Card, pool: Pool | None
) -> Observation:
    """The observation, with as much of the history as a player or a policy `sees`."""
    if player.sees == Sees.POSITION:
        return observation
    if player.sees == Sees.CLUES:
        return with_history(observation, battle, pool)
    assert isinstance(battle, Battle)
    assert battle.plays, "the battle must come from `battle_for`"
    return with_plays(observation, battle.plays, pool)


def ask(
    env: Environment,
    player: Player,
    keys: PRNGKeyArray,
    states: State,
    pools: Pool | None,
    is_to_move: Bool[Array, " games"],
    memories: Memory,
) -> tuple[Int[Array, " games"], Memory]:
    """A player's answers in a batch of games. They count only where it is to move."""

    def observe(state: State, pool: Pool | None, is_to_move: Array) -> Observation:
        # Every player is asked at every step. One that may only pass need not think.
        is_pass = np.arange(state.legal_action_mask.size) == PASS
        mask = state.legal_action_mask & (is_to_move | is_pass)
        seen = env.observe(state)._replace(legal_action_mask=mask)
        return shown_to(player, seen, state.battle, pool)

    pools = public_pool(env.rules, pools) if isinstance(env, Env) else None
    seen = jax.vmap(observe)(states, pools, is_to_move)
    keys = jax.random.clone(keys)  # every player gets these, but only one answer in a game counts
    return fast_vmap(player.act)(keys, seen, memories)


def fingerprinted(player: Player) -> Player:
    """The same player, for which `jit` compiles again if a user's code in it has changed."""
    drawn = player.memory if callable(player.memory) else None
    without_weights = jax.tree.map(lambda _: None, (player.act, player.build_deck, drawn))
    return player._replace(fingerprint=fingerprint(without_weights))
