"""LOCM as an environment, and the interface that it shares with the small game."""

import functools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxlocm.env import belief
from jaxlocm.env.observation import (
    Observation,
    WithHistory,
    flat_observation,
    observe_battle,
    over_batch,
    require_one_observation,
    with_history,
    with_plays,
    without_history,
)
from jaxlocm.env.positions import battle_at, tidied
from jaxlocm.env.state import (
    Plays,
    State,
    advance,
    at_battle_start,
    at_building_start,
    in_mid_battle,
    keeping_plays,
    plays_of,
)
from jaxlocm.game.arrays import select, split
from jaxlocm.game.battle import NUM_ACTIONS, Position
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import (
    NOT_PICKED,
    DeckBuilder,
    Pool,
    battle_between,
    battle_with,
    deal,
    on_offer,
    public_pool,
)
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.xla.guards import refuse_late_fork, require_one_key, usual_settings
from jaxlocm.xla.hints import varying_with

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


@dataclass(frozen=True)
class Env(Environment):
    """Pure functions of one game of LOCM, from `make`. Use `jax.vmap` for many.

    Raises:
        JaxlocmError: from any method, for a batch in place of one key, state or observation, or for
            an argument of another type, game or version.
    """

    rules: Rules
    builder: DeckBuilder | None = None  # builds both decks in `init`; else the players do
    auto_pass: bool = False  # an action that leaves nothing to do also ends the turn
    history: bool = field(default=False, kw_only=True)  # a state keeps its plays and its pool

    num_actions: ClassVar[int] = NUM_ACTIONS

    @compiled_method
    def init(self, key: PRNGKeyArray) -> State:
        """A new game. All its chance is drawn here, so `step` needs no key."""
        require_one_key("init", key)
        deal_key, builder_key = split(key)
        dealt = deal(self.rules, deal_key)
        if self.builder is None:
            return varying_with(key, self._new(at_building_start(self.rules, dealt)))
        picks = jax.vmap(self.builder, (0, None))(split(builder_key), dealt.pool)
        if jnp.shape(picks) != (2, DECK_SIZE) or not jnp.issubdtype(picks.dtype, jnp.integer):
            raise JaxlocmError(
                "decks: a builder must return 30 integers, which are places in the pool, "
                f"not {picks.dtype} of shape {picks.shape[1:]}"
            )
        state = at_battle_start(battle_with(self.rules, dealt, picks))
        return varying_with(key, self._new(state, public_pool(self.rules, dealt.pool)))

    @compiled_method
    def start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        """A new battle between two given decks, which `key` shuffles. Empty places are left out."""
        require_one_key("start", key)
        require_two_decks(decks)
        state = at_battle_start(battle_between(self.rules, key, decks))
        return varying_with((key, decks), self._new(state))

    def _new(self, state: State, pool: Pool | None = None) -> State:
        if not self.history:
            return state
        return state._replace(battle=keeping_plays(state.battle, pool=pool))

    def with_position(self, state: State, position: Position) -> State:
        """The same battle at an edited position, with its legal actions worked out anew.

        Edit `state.battle.position`. Gaps in the hand and the lanes are closed, the hand is
        counted, and the hidden cards stay. A game whose decks are still being built is refused,
        or under `jit` left as it is.
        """
        edited = self._with_position(state, position)
        is_building = edited.building is not None and edited.building.is_under_way
        if not isinstance(is_building, jax.core.Tracer) and is_building:
            raise JaxlocmError("the battle has not begun; make the environment with decks=")
        return edited

    @compiled_method
    def _with_position(self, state: State, position: Position) -> State:
        self.require_one_game(state)
        edited = in_mid_battle(battle_at(state.battle, tidied(position)))
        edited = edited._replace(building=state.building)
        if state.building is not None:
            edited = select(state.building.is_under_way, state, edited)
        edited = jax.tree.map(lambda new, old: new.astype(old.dtype), edited, state)
        return varying_with((state, position), edited)

    def require_one_game(self, state: Any) -> None:
        super().require_one_game(state)
        if state.building is not None and state.building.pool.shape != (self.rules.pool_size,):
            raise JaxlocmError(f"state is of another version than LOCM {self.rules.version}")

    def _advance(self, state: State, action: Array) -> State:
        return advance(self.rules, state, action, self.auto_pass)

    @compiled_method
    def observe(self, state: State) -> Observation:
        """What the player to move may know."""
        self.require_one_game(state)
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

    @compiled_method
    def observe_with_clues(self, state: State) -> WithHistory:
        """What `observe` gives, and the history (the clues), which tells of the opponent's deck.

        `played` [30] has the cards that the opponent has played, in order of id. `pool` has all
        that the players were offered so far, or is None if the environment builds their decks.

        With `make(..., history=True)` a builder's pool is kept too, and `plays` has the `cards`
        [60] that both players have played, in order, and the `turns` [60] in which they did.
        """
        observation, pool = self.observe(state), getattr(state.battle, "pool", None)
        if (building := state.building) is not None:
            offers_seen = (building.picks[state.current_player] != NOT_PICKED).sum() + 1
            offer = jnp.arange(self.rules.pool_size) // OFFER_SIZE
            pool = building.pool.only(offer < offers_seen) if self.rules.draft else building.pool
        if plays := plays_of(state.battle):
            return with_plays(observation, plays, pool)
        return with_history(observation, state.battle, pool)

    @compiled_method
    def sample_state(
        self,
        key: PRNGKeyArray,
        observation: Observation | WithHistory,
        enemy_deck: Shaped[Card, "30"] | None = None,
    ) -> State:
        """A determinization: a whole game that shows `observation`, with the rest drawn anew.

        The player's own deck is shuffled. The opponent is taken to have built the same deck, and
        to hold any of it but the creatures that it has on the board. It sees nothing but its
        arguments, so a search in such games cannot cheat. In a battle the legal actions are worked
        out from the position, which may have been edited.

        In a battle, `enemy_deck` [30] is a better guess, such as `Agent.sample_enemy_deck` makes.
        It is in draw order: what the opponent has played, its hand, and then its deck.
        """
        require_one_key("sample_state", key)
        require_one_observation(observation)
        if observation.legal_action_mask.shape != (NUM_ACTIONS,):
            raise JaxlocmError("sample_state: this observation is of another game")
        if (offer := observation.offer) is not None and offer.shape != (self.rules.offer_size,):
            raise JaxlocmError(f"observation is of another version than LOCM {self.rules.version}")
        if enemy_deck is not None:
            require_type("sample_state: enemy_deck", enemy_deck, Card, "a jaxlocm.Card")
            if enemy_deck.shape != (DECK_SIZE,):
                raise JaxlocmError(f"enemy_deck must have the shape (30,), not {enemy_deck.shape}")
        known = key, without_history(observation), enemy_deck
        state = belief.sample_state(self.rules, *known)
        if plays := plays_of(observation):
            state = _with_past(state, plays, getattr(observation, "pool", None))
        return varying_with(known, state)

    @functools.partial(compiled_method, static_argnames="mean_deck_card")
    def observe_flat(self, state: State, *, mean_deck_card: bool = False) -> Float[Array, " size"]:
        """The same knowledge as the papers' vector: 244 numbers in 1.5, and 238 in 1.2.

        `mean_deck_card` appends the mean card of the player's deck. An environment with deck
        building then appends the cards on offer.
        """
        return flat_observation(self.rules, self.observe(state), mean_deck_card)

    @functools.partial(compiled_method, static_argnames="mean_deck_card")
    def flatten(
        self, observation: Observation, *, mean_deck_card: bool = False
    ) -> Float[Array, "*batch size"]:
        """What `observe_flat` gives, from an observation or a batch of them."""
        flatten = functools.partial(flat_observation, self.rules, mean_deck_card=mean_deck_card)
        return over_batch(flatten, observation)


def _with_past(state: State, plays: Plays, pool: Pool | None) -> State:
    """A determinization keeps the history that its observation had."""
    if (building := state.building) is None:
        return state._replace(battle=keeping_plays(state.battle, plays, pool))
    building = select(building.is_under_way, building, building._replace(pool=pool))  # type: ignore[arg-type]
    return state._replace(battle=keeping_plays(state.battle, plays), building=building)
