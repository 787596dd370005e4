"""The environment interface, which the arena and the design tools rely on."""

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.cards import Card
from jaxlocm.system.errors import JaxlocmError

compiled_method = functools.partial(jax.jit, static_argnums=0)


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
        """The state after an action. An illegal one loses; a finished game stays and pays 0.

        `key` is ignored: it is there for code written for pgx.
        """
        if isinstance(action, int | np.integer):  # which may not fit in 32 bits
            action = np.int32(min(max(int(action), -1), self.num_actions))
        return self._step(state, action)

    @compiled_method
    def _step(self, state: State, action: Array) -> State:
        require_one_game(state)
        if jnp.ndim(action) != 0 or not jnp.issubdtype(jnp.result_type(action), jnp.integer):
            raise JaxlocmError(f"an action is one integer, not {jax.tree.map(jax.typeof, action)}")
        after = self._advance(state, action.astype(jnp.int32))
        # In JAX's 64-bit mode, sums and ranges would widen the state and break a `scan`.
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)


def require_one_game(state: State) -> None:
    if jnp.ndim(state.terminated) != 0:
        raise JaxlocmError("this state is a batch of games: call the function through jax.vmap")
