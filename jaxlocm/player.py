"""The player interface. Scripted, neural and search players all fit it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, with_history, with_plays
from jaxlocm.env.state import keeping_plays, plays_of
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.battle import PASS, Battle
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import DeckBuilder, Pool, public_pool
from jaxlocm.game.rules import Rules
from jaxlocm.nets.custom import fingerprint, has_users_code
from jaxlocm.system.errors import require_type
from jaxlocm.xla.guards import RAW_KEY, usual_settings

Memory = Any
Policy = Callable[[PRNGKeyArray, Observation], Int[Array, ""]]
Act = Callable[[PRNGKeyArray, Observation, Memory], tuple[Int[Array, ""], Memory]]


class Player(NamedTuple):
    """Anything that plays, as a pytree: weights bound by `jax.tree_util.Partial` are its leaves."""

    act: Act  # (key, observation, memory) -> (action, memory), pure and for one game
    build_deck: DeckBuilder | None = None  # (key, pool) -> 30 places, or the usual decks
    memory: Memory = ()  # what `act` starts each game with

    @staticmethod
    def from_policy(policy: Policy, build_deck: DeckBuilder | None = None) -> "Player":
        """A player without memory, from a pure function `(key, observation) -> action`.

        Raises:
            JaxlocmError: if `policy` or `build_deck` is not a function.
        """
        require_type("policy", policy, Callable, "a function of a key and an observation")
        player = Player(Partial(_without_memory, _as_pytree(policy))).with_decks(build_deck)
        return shown_as_much_as(policy, player)

    def with_decks(self, build_deck: DeckBuilder | None) -> "Player":
        """The same player with another deck builder. None changes nothing."""
        if build_deck is None:
            return self
        require_type("build_deck", build_deck, Callable, "a function of a key and a pool")
        return self._replace(build_deck=_as_pytree(build_deck))

    def with_clues(self, *, in_order: bool = False) -> "Player":
        """The same player, which is then shown the history, as by `Env.observe_with_clues`.

        `in_order` adds the `plays` of both players, which its games then keep.
        """
        return self._replace(act=wanting_history(self.act, in_order))

    def made_for(self, version: str, *, plays_others: bool = False) -> "Player":
        """The same player, which matches then seat under that version of the rules."""
        return self._replace(act=Partial(MadeFor(version, plays_others), _as_pytree(self.act)))


@dataclass(frozen=True)
class _Label:
    """Rides on a function such as `act`, since only arrays can be the leaves of a pytree."""

    @usual_settings()
    def __call__(self, act: Act, *arguments: Any) -> tuple[Array, Memory]:
        return act(*arguments)

    @classmethod
    def of(cls, player: Player | Callable) -> Self | None:
        act: Any = player.act if isinstance(player, Player) else player
        while isinstance(label := getattr(act, "func", None), _Label):
            if isinstance(label, cls):
                return label
            act = act.args[0]
        return None


@dataclass(frozen=True)
class MadeFor(_Label):
    version: str
    plays_others: bool  # the version is then only the default


@dataclass(frozen=True)
class _WantsHistory(_Label):
    pass


@dataclass(frozen=True)
class _WantsPlays(_WantsHistory):
    pass


def wanting_history(function: Callable[..., Any], in_order: bool = False) -> Partial:
    """The same `act`, policy-value function or critic, to which `shown_to` shows the history."""
    return Partial(_WantsPlays() if in_order else _WantsHistory(), _as_pytree(function))


def wants_history(player: Player | Callable) -> bool:
    return _WantsHistory.of(player) is not None


def wants_plays(*players: Player | Callable) -> bool:
    """Whether any of them does."""
    return any(_WantsPlays.of(each) is not None for each in players)


def shown_as_much_as(function: Callable, player: Player) -> Player:
    """The player, asking for whatever the function that it calls has asked for."""
    return player.with_clues(in_order=wants_plays(function)) if wants_history(function) else player


def battle_for(players: Sequence[Player | Callable], battle: Battle) -> Battle:
    """A new battle, which keeps its plays if one of them has asked for that."""
    return keeping_plays(battle) if wants_plays(*players) else battle


def shown_to(
    player: Player | Callable, observation: Observation, battle: Battle | Card, pool: Pool | None
) -> Any:
    """The observation, `with_history` if the player or the function has asked for that."""
    if wants_plays(player):
        plays = plays_of(battle)
        assert plays is not None, "the battle must come from `battle_for`"
        return with_plays(observation, plays, pool)
    return with_history(observation, battle, pool) if wants_history(player) else observation


def only_if(is_to_move: Bool[Array, ""], observation: Observation) -> Observation:
    """In a batch every player is asked at every step. One that may only pass need not think."""
    allowed = is_to_move | (np.arange(observation.legal_action_mask.size) == PASS)
    return observation._replace(legal_action_mask=observation.legal_action_mask & allowed)


@dataclass(frozen=True)
class _WithStatic:
    """Not a closure, so that equal ones share their compiled programs."""

    function: Callable[..., Any]
    static: tuple

    @usual_settings()
    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.static, *arguments)


def bound(function: Callable[..., Any], static: tuple, *leaves: Any) -> Partial:
    """A pytree whose calls begin with these arguments, of which `static` are no arrays."""
    return Partial(_WithStatic(function, static), *leaves)


def _as_pytree(function: Callable[..., Any]) -> Partial:
    return function if isinstance(function, Partial) else Partial(function)


@usual_settings()
def _without_memory(
    policy: Policy, key: PRNGKeyArray, observation: Observation, memory: Memory
) -> tuple[Array, Memory]:
    return policy(key, observation), memory


@dataclass(frozen=True)
class _Fingerprint(_Label):
    digest: str


def fingerprinted(player: Player, rules: Rules) -> Player:
    """The same player, for which `jit` compiles again if, and only if, its code has changed."""
    if not has_users_code((player.act, player.build_deck)):
        return player
    env = Env(rules)

    def plays(words: Array, player: Player, state: Any, observation: Any) -> tuple:
        pool, key = state.building.pool, fold_in(words, 0)
        in_battle = observation._replace(offer=None)
        battle = battle_for([player], state.battle)
        seen = shown_to(player, in_battle, battle, public_pool(rules, pool))
        picks = player.build_deck and player.build_deck(fold_in(words, 1), pool)
        return player.act(key, seen, player.memory), picks

    state = jax.eval_shape(env.init, RAW_KEY)
    traced = jax.make_jaxpr(plays)(RAW_KEY, player, state, jax.eval_shape(env.observe, state))
    return player._replace(act=Partial(_Fingerprint(fingerprint(traced)), player.act))
