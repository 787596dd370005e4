"""The environment interface, which the arena and the design tools rely on."""

import functools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, Shaped

from jaxlocm.arrays.switches import refuse_late_fork, usual_settings
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError

Method = TypeVar("Method", bound=Callable[..., Any])


def compiled_method(method: Method, static_argnames: str | tuple[str, ...] = ()) -> Method:
    """`jax.jit`, with an error that names the method for an argument that is no array."""
    compiled = jax.jit(method, static_argnums=0, static_argnames=static_argnames)

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **named: Any) -> Any:
        refuse_late_fork()
        try:
            with usual_settings():
                return compiled(self, *arguments, **named)
        except (TypeError, OverflowError):
            for leaf in jax.tree.leaves((arguments, named)):
                if not isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | bool):
                    name = method.__name__.lstrip("_")
                    raise JaxlocmError(f"{name} takes arrays, not {reprlib.repr(leaf)}") from None
            raise

    return cast(Method, call)


def in_32_bits(method: Method) -> Method:
    """In JAX's 64-bit mode too, so that a run and its checkpoints are the same in either."""

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        with jax.enable_x64(False), usual_settings():
            return method(*arguments, **named)

    return cast(Method, call)


class Environment(ABC):
    """Pure functions of one game; use `jax.vmap` for many. They are compiled on first use."""

    num_actions: ClassVar[int]  # of which the first is the pass
    num_players: ClassVar[int] = 2

    @abstractmethod
    def init(self, key: PRNGKeyArray) -> State:
        """A new game. All its chance is drawn here, so `step` needs no key."""

    @abstractmethod
    def start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        """A new battle between two decks, which are data. Empty places are left out."""

    @abstractmethod
    def observe(self, state: State) -> Observation:
        """What the player to move may know."""

    @abstractmethod
    def _advance(self, state: State, action: Array) -> State: ...

    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        """The state after `action`, which is one integer. `key` is ignored: it is there for pgx.

        An illegal action loses the game. A finished game stays as it is, and pays 0.
        """
        if isinstance(action, int | np.integer):  # which may not fit in 32 bits
            action = np.int32(min(max(int(action), -1), self.num_actions))
        return self._step(state, action)

    @compiled_method
    def _step(self, state: State, action: Array) -> State:
        self.require_one_game(state)
        if (
            not isinstance(action, Array | np.ndarray | np.generic)
            or jnp.ndim(action) != 0
            or not jnp.issubdtype(jnp.result_type(action), jnp.integer)
        ):
            raise JaxlocmError(f"an action is one integer, not {jax.tree.map(jax.typeof, action)}")
        after = self._advance(state, action.astype(jnp.int32))
        # In JAX's 64-bit mode, sums and ranges would widen the state and break a `scan`.
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)

    def require_one_game(self, state: Any) -> None:
        require_type("state", state, State, "a State, from init, start or step")
        if jnp.ndim(state.terminated) != 0:
            raise JaxlocmError("this state is a batch of games: call the function through jax.vmap")
        if state.legal_action_mask.shape != (self.num_actions,):
            raise JaxlocmError(
                f"state is of another game: it has {state.legal_action_mask.size} actions, "
                f"and this environment has {self.num_actions}"
            )


def require_two_decks(decks: Any) -> None:
    wanted = "a jaxlocm.Card of shape (2, 30), such as state.battle.decks or one from Card.of"
    require_type("start: decks", decks, Card, wanted)
    if decks.shape != (2, DECK_SIZE):
        hint = "; for many games, call it through jax.vmap" * (len(decks.shape) > 2)
        raise JaxlocmError(f"start: decks must have the shape (2, 30), not {decks.shape}{hint}")
