"""`make`, and the environment that it returns."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.ops import select
from jaxlocm.env.builders import builder_named, rules_with_decks
from jaxlocm.env.observation import Observation, flat_observation, observe_battle
from jaxlocm.env.state import State, advance, at_battle_start, at_building_start
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.game.decks import NOT_PICKED, DeckBuilder, battle_with, deal, on_offer
from jaxlocm.game.rules import VERSIONS, Rules
from jaxlocm.system.errors import JaxlocmError, unknown_name

compiled_method = functools.partial(jax.jit, static_argnums=0)


@dataclass(frozen=True)
class Env:
    """Pure functions of one game; use `jax.vmap` for many. They are compiled on first use."""

    rules: Rules
    builder: DeckBuilder | None = None  # builds both decks in `init`; else the players do
    auto_pass: bool = False  # an action that leaves nothing to do also ends the turn

    num_actions: ClassVar[int] = NUM_ACTIONS
    num_players: ClassVar[int] = 2

    @compiled_method
    def init(self, key: PRNGKeyArray) -> State:
        """A new game. All its chance is drawn here, so `step` needs no key."""
        deal_key, builder_key = split(key)
        dealt = deal(self.rules, deal_key)
        if self.builder is None:
            return at_building_start(self.rules, dealt)
        picks = jax.vmap(self.builder, (0, None))(split(builder_key), dealt.pool)
        return at_battle_start(battle_with(self.rules, dealt, picks))

    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        """The state after an action. An illegal one loses; a finished game stays and pays 0.

        `key` is ignored: it is there for code written for pgx.
        """
        if isinstance(action, int | np.integer):  # which may not fit in 32 bits
            action = np.int32(min(max(int(action), -1), NUM_ACTIONS))
        return self._step(state, action)

    @compiled_method
    def _step(self, state: State, action: Array) -> State:
        _require_one_game(state)
        if jnp.ndim(action) != 0 or not jnp.issubdtype(jnp.result_type(action), jnp.integer):
            raise JaxlocmError(f"an action is one integer, not {jax.tree.map(jax.typeof, action)}")
        after = advance(self.rules, state, action.astype(jnp.int32), self.auto_pass)
        # In JAX's 64-bit mode, sums and ranges would widen the state and break a `scan`.
        return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)

    @compiled_method
    def observe(self, state: State) -> Observation:
        """What the player to move may know."""
        _require_one_game(state)
        in_battle = observe_battle(state.battle, state.legal_action_mask)
        if state.building is None:
            return in_battle
        pool, picks = state.building.pool, state.building.picks[state.current_player]
        offer, picked = on_offer(self.rules, pool, picks), picks != NOT_PICKED
        blank = jax.tree.map(jnp.zeros_like, in_battle.position)
        return select(
            state.building.is_under_way,
            Observation(blank, state.legal_action_mask, pool[picks].only(picked), picked, offer),
            in_battle._replace(offer=offer.only(False)),
        )

    @functools.partial(jax.jit, static_argnums=0, static_argnames="mean_deck_card")
    def observe_flat(self, state: State, *, mean_deck_card: bool = False) -> Float[Array, " size"]:
        """The same knowledge as the papers' flat vector."""
        return flat_observation(self.rules, self.observe(state), mean_deck_card)


def make(name: str, decks: str | DeckBuilder | None = None, auto_pass: bool = False) -> Env:
    """The environment "locm-1.5" or "locm-1.2".

    With `decks`, a scripted builder's name, a deck's file or a function, games start at the
    battle. With `auto_pass`, an action that leaves only a pass also ends the turn.
    """
    names = {f"locm-{version}": rules for version, rules in VERSIONS.items()}
    if name not in names:
        raise unknown_name("environment", name, names)
    if decks is None or callable(decks):
        return Env(names[name], decks, auto_pass)
    rules = rules_with_decks(names[name], str(decks))
    return Env(rules, builder_named(str(decks), rules), auto_pass)


def _require_one_game(state: State) -> None:
    if jnp.ndim(state.terminated) != 0:
        raise JaxlocmError("this state is a batch of games: call the function through jax.vmap")
