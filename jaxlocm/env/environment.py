"""The environment: a game's state, and the pure functions that start, step and observe it."""

import functools
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.env import belief
from jaxlocm.env.board import Offer, Scene, as_svg, as_text, offer_of, scene_of
from jaxlocm.env.observation import (
    Observation,
    flat_observation,
    has_ended,
    observe_battle,
    over_batch,
    require_one_observation,
    sizes_shown,
    with_history,
    with_plays,
)
from jaxlocm.game import decks as dealing
from jaxlocm.game.arrays import entry, select, split
from jaxlocm.game.battle import (
    PASS,
    Battle,
    Position,
    end_turn,
    keeping_plays,
    legal_action_mask,
    must_pass,
)
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import NOT_PICKED, Building, Deal, DeckBuilder, Pool
from jaxlocm.game.play import play
from jaxlocm.game.rules import OPENING_HAND, CardLimits, Rules
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.xla.guards import refuse_late_fork, require_one_key, usual_settings, varying_with
from jaxlocm.xla.hints import materialize


class State(NamedTuple):
    """One game. It holds hidden cards: give players `env.observe(state)`, never this."""

    current_player: Int[Array, ""]  # the seat to move; a turn is many steps
    legal_action_mask: Bool[Array, "145"]  # all true once the game is over, as in pgx
    rewards: Float[Array, "seat=2"]  # +1 and -1 on the step that ends the game
    terminated: Bool[Array, ""]  # the game is over
    illegal_action: Bool[Array, ""]  # the game ended because `current_player` broke the rules
    battle: Battle  # the position, both decks and the other hand
    building: Building | None = None  # None in an environment without that phase

    @property
    def truncated(self) -> Bool[Array, ""]:
        """Never: the rules end every game."""
        return jnp.zeros_like(self.terminated)

    @usual_settings()
    def __str__(self) -> str:
        """The board as the player to move sees it. `repr` has every field."""
        return repr(self) if (scene := self._shown()) is None else as_text(scene)

    @usual_settings()
    def _repr_svg_(self) -> str | None:
        return None if (scene := self._shown()) is None else as_svg(scene)

    def _shown(self) -> Scene | Offer | None:
        """None for a batch, and for tracers, shapes or whatever else a state's leaves may be."""
        ended = self.terminated
        is_array = isinstance(ended, Array | np.ndarray | np.generic)
        if not is_array or belief.is_traced(self) or ended.ndim or ended.dtype != bool:
            return None
        return scene_for(self, int(self.current_player))


def scene_for(state: State, seat: int) -> Scene | Offer:
    """One game as that seat may see it."""
    if state.illegal_action:
        return scene_of(state.battle, seat, winner=1 - int(state.current_player))
    if state.building is not None and state.building.is_under_way:
        return offer_of(state.building, seat)
    return scene_of(state.battle, seat)


def at_first_move(battle: Battle, mask: Bool[Array, " actions"]) -> State:
    no = jnp.array(False)
    return State(battle.position.seat, mask, jnp.zeros(2, jnp.float32), no, no, battle)


def _battle_mask(battle: Battle, num_actions: int) -> Bool[Array, " actions"]:
    """A small board has fewer actions than a pool has cards, and the rest are then never legal."""
    mask = legal_action_mask(battle.position)
    return jnp.pad(mask, (0, num_actions - mask.size)) if num_actions > mask.size else mask


def at_battle_start(battle: Battle, num_actions: int = 0) -> State:
    return at_first_move(battle, _battle_mask(battle, num_actions))


def in_mid_battle(battle: Battle, num_actions: int, was_over: Any = False) -> State:
    """A game that is over is no step's result, so it pays nothing."""
    is_over = was_over | battle.position.is_over
    mask = _battle_mask(battle, num_actions) | is_over
    return at_first_move(battle, mask)._replace(terminated=is_over)


def seen_from(state: State, seat: Int[Array, ""]) -> State:
    """The state turned to face `seat`, even if it is not to move. Only for observing."""
    me, enemy, hand, board, turn = state.battle.position
    position = Position(enemy, me, state.battle.enemy_hand, board[::-1], turn + 1)
    turned = state.battle._replace(position=position, enemy_hand=hand)
    facing = select(seat == position.seat, turned, state.battle)
    return state._replace(current_player=seat, battle=facing)


def check_action(state: State, action: Int[Array, ""]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the action is played, and whether it loses the game by breaking the rules."""
    mask = state.legal_action_mask
    is_legal = (action >= 0) & (action < mask.size) & entry(mask, action)
    return is_legal & ~state.terminated, ~is_legal & ~state.terminated


def settled(before: State, after: State, forfeits: Bool[Array, ""]) -> State:
    """Ends and pays the game if the step between these two has decided it."""
    position = after.battle.position
    terminated = before.terminated | forfeits | position.is_over
    winner = jnp.where(forfeits, 1 - after.current_player, position.winner)
    payoff = jnp.where(jnp.arange(2) == winner, 1.0, -1.0)
    after = after._replace(
        legal_action_mask=after.legal_action_mask | terminated,
        rewards=jnp.where(terminated & ~before.terminated, payoff, 0),
        terminated=terminated,
        illegal_action=before.illegal_action | forfeits,
    )
    return typed_as(before, after)


def typed_as(like: State, state: State) -> State:
    """In JAX's 64-bit mode, sums and ranges would widen the state and break a `scan`."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), like, state)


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

    num_players: ClassVar[int] = 2

    @property
    @abstractmethod
    def num_actions(self) -> int:
        """The first of them is the pass."""

    @property
    @abstractmethod
    def card_limits(self) -> CardLimits: ...

    @abstractmethod
    def init(self, key: PRNGKeyArray) -> State:
        """A new game. All its chance is drawn here, so `step` needs no key."""

    @abstractmethod
    def observe(self, state: State) -> Observation:
        """What the player to move may know."""

    @abstractmethod
    def _start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State: ...

    @abstractmethod
    def _step(self, state: State, action: Int[Array, ""]) -> State:
        """The rules, as a `compiled_method`. It starts with `check_action`, and is `settled`."""

    def start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        """A new battle between two given decks, which `key` shuffles. Empty places are left out."""
        require_one_key("start", key)
        shape = 2, self.card_limits.deck_size
        wanted = f"a jaxlocm.Card of shape {shape}, such as state.battle.decks or one from Card.of"
        require_type("start: decks", decks, Card, wanted)
        if decks.shape != shape:
            raise JaxlocmError(f"start: decks must have the shape {shape}; for many, use jax.vmap")
        belief.require_possible_cards("start: decks", decks, self.card_limits)
        if (
            not belief.is_traced(decks)
            and min(jax.device_get(decks).present.sum(1)) <= OPENING_HAND
        ):
            raise JaxlocmError("start: each deck needs at least 5 cards that are `present`")
        return self._start(key, decks)

    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        """The state after `action`, which is one integer. `key` is ignored: it is there for pgx.

        An illegal action loses the game. A finished game stays as it is, and pays 0.
        """
        self.require_one_game(state)
        if isinstance(action, int | np.integer):  # which may not fit in 32 bits
            action = np.int32(min(max(int(action), -1), self.num_actions))
        is_array = isinstance(action, Array | np.ndarray | np.generic)
        if not is_array or action.ndim or not jnp.issubdtype(action.dtype, jnp.integer):
            raise JaxlocmError(f"an action is one integer, not {reprlib.repr(action)}")
        return self._step(state, action)

    def require_one_game(self, state: Any) -> None:
        require_type("state", state, State, "a State, from init, start or step")
        if jnp.ndim(state.terminated) != 0:
            raise JaxlocmError("this state is a batch of games: call the function through jax.vmap")
        if not self._has_shapes_of(state):
            raise JaxlocmError("state is of another game than this environment")

    def _has_shapes_of(self, state: State) -> bool:
        return state.legal_action_mask.shape == (self.num_actions,)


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

    @property
    def num_actions(self) -> int:
        """145 in the official game. If the players build their decks, every pick is one too."""
        in_battle = self.rules.sizes.layout.num_actions
        return in_battle if self.builder else max(in_battle, self.rules.offer_size)

    @property
    def card_limits(self) -> CardLimits:
        return self.rules.card_limits

    @usual_settings()
    def init(self, key: PRNGKeyArray, pool: Pool | None = None) -> State:
        """A new game. All its chance is drawn here, so `step` needs no key.

        With a `pool`, the decks are built from that, and the key still shuffles them. It may be
        edited or made by `Card.of`, if it keeps its shape and has no empty place.
        """
        if pool is not None:
            self._require_pools("init")
            belief.require_pool(self.rules, pool)
        return self._init(key, pool)

    @compiled_method
    def _init(self, key: PRNGKeyArray, pool: Pool | None) -> State:
        require_one_key("init", key)
        deal_key, builder_key = split(key)
        dealt = dealing.deal(self.rules, deal_key)
        if pool is not None:  # in 1.5 a card's id is its place
            numbered = pool if self.rules.draft else pool.replace(id=np.arange(len(pool)))
            dealt = dealt._replace(pool=numbered)
        if self.builder is None:
            return varying_with((key, pool), self._new(self._before_the_picks(dealt)))
        picks = jax.vmap(self.builder, (0, None))(split(builder_key), dealt.pool)
        dealing.require_picks(self.rules, picks, 2)
        state = at_battle_start(dealing.battle_with(self.rules, dealt, picks))
        shown = dealing.public_pool(self.rules, dealt.pool)
        return varying_with((key, pool), self._new(state, shown))

    @compiled_method
    def sample_pool(self, key: PRNGKeyArray) -> Pool:
        """The pool that `init(key)` deals: 120 cards in 1.5, and in 1.2 the offers end to end."""
        require_one_key("sample_pool", key)
        self._require_pools("sample_pool")
        return varying_with(key, dealing.deal(self.rules, split(key)[0]).pool)

    @compiled_method
    def fixed_pool(self, number: Int[Array, ""] | int) -> Pool:
        """The pool with this number, from 0, whatever the seed. `pools = N` deals the first N."""
        self._require_pools("fixed_pool")
        if jnp.ndim(number) or not jnp.issubdtype(jnp.result_type(number), jnp.integer):
            raise JaxlocmError("fixed_pool takes one whole number; for many, use jax.vmap")
        return varying_with(number, dealing.fixed_pool(self.rules, number))

    def _require_pools(self, name: str) -> None:
        if self.rules.given_decks:
            raise JaxlocmError(f"{name}: a game with a deck's file has no pool")

    @compiled_method
    def _start(self, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> State:
        state = at_battle_start(dealing.battle_between(self.rules, key, decks), self.num_actions)
        return varying_with((key, decks), self._new(state))

    def _before_the_picks(self, dealt: Deal) -> State:
        building = Building.of(self.rules, dealt.pool)
        battle = dealing.battle_with(self.rules, dealt, building.picks)
        mask = building.legal_picks(0, self.num_actions)
        return at_first_move(battle, mask)._replace(building=building)

    def _new(self, state: State, pool: Pool | None = None) -> State:
        if not self.history:
            return state
        return state._replace(battle=keeping_plays(state.battle)._replace(pool=pool))

    @compiled_method
    def _step(self, state: State, action: Int[Array, ""]) -> State:
        rules = self.rules
        action = action.astype(jnp.int32)
        proceeds, forfeits = check_action(state, action)
        passes = proceeds & (action == PASS)

        battle = select(proceeds, state.battle.noting(action), state.battle)
        position = select(proceeds & ~passes, play(rules, battle.position, action), battle.position)
        position = materialize(position)
        battle = battle._replace(position=position)
        if self.auto_pass:
            passes |= proceeds & materialize(~position.is_over & must_pass(position))
        battle = select(passes, end_turn(rules, battle), battle)

        if state.building is None:
            return settled(state, at_battle_start(battle, state.legal_action_mask.size), forfeits)
        return settled(state, self._or_pick(state, action, proceeds, battle), forfeits)

    def _or_pick(self, state: Any, action: Array, proceeds: Array, fought: Battle) -> State:
        """While decks are being built, the action was a pick, and the battle is still to start."""
        was_building = state.building.is_under_way
        picked = state.building.after_pick(state.current_player, action)
        building = select(proceeds & was_building, picked, state.building)
        opening = dealing.battle_with(
            self.rules, Deal(building.pool, fought.draw_order), building.picks
        )
        battle = select(was_building, keeping_plays(opening) if fought.plays else opening, fought)

        picker = state.current_player ^ proceeds
        num_actions = state.legal_action_mask.size
        picks = building.legal_picks(picker, num_actions)
        mask = select(building.is_under_way, picks, _battle_mask(battle, num_actions))
        player = jnp.where(was_building, picker, fought.position.seat)
        return at_first_move(battle, mask)._replace(current_player=player, building=building)

    @usual_settings()
    def with_position(self, state: State, position: Position) -> State:
        """The same battle at an edited position, with its legal actions worked out anew.

        Edit `state.battle.position`. Gaps in the hand and the lanes are closed, the hand is
        counted, runes above a player's health are gone, and the hidden cards stay. An impossible
        card is refused, and so is a game whose decks are still being built. Under `jit`, where
        nothing can be refused, such a game is left as it is.
        """
        edited = self._with_position(state, position)
        belief.require_possible(position, self.card_limits)
        is_building = edited.building is not None and edited.building.is_under_way
        if not isinstance(is_building, jax.core.Tracer) and is_building:
            raise JaxlocmError("the battle has not begun; make the environment with decks=")
        return edited

    @compiled_method
    def _with_position(self, state: State, position: Position) -> State:
        self.require_one_game(state)
        battle = belief.battle_at(state.battle, belief.tidied(position, self.rules.sizes.layout))
        edited = in_mid_battle(battle, state.legal_action_mask.size)
        edited = edited._replace(building=state.building)
        if state.building is not None:
            edited = select(state.building.is_under_way, state, edited)
        return varying_with((state, position), typed_as(state, edited))

    def _has_shapes_of(self, state: State) -> bool:
        sizes, battle = self.rules.sizes, state.battle
        return (
            (battle.position.layout, battle.decks.shape) == (sizes.layout, (2, sizes.deck_size))
            and state.legal_action_mask.size >= sizes.layout.num_actions  # unlike the small game's
        )

    def require_one_game(self, state: Any) -> None:
        super().require_one_game(state)
        if state.building is not None and state.building.pool.shape != (self.rules.pool_size,):
            raise JaxlocmError(f"state is of another version than LOCM {self.rules.version}")

    @compiled_method
    def observe(self, state: State) -> Observation:
        """What the player to move may know."""
        self.require_one_game(state)
        in_battle = observe_battle(state.battle, state.legal_action_mask)
        if state.building is None:
            return in_battle
        picks = state.building.picks[state.current_player]
        picked = picks != NOT_PICKED
        deck = state.building.pool[picks].only(picked)
        offer = state.building.offer(state.current_player)
        blank = jax.tree.map(jnp.zeros_like, in_battle.position)
        return select(
            state.building.is_under_way,
            Observation(blank, state.legal_action_mask, deck, picked, offer),
            in_battle._replace(offer=offer.only(False)),
        )

    @compiled_method
    def observe_with_clues(self, state: State) -> Observation:
        """What `observe` gives, and the history (the clues), which tells of the opponent's deck.

        `played` [30] has the cards that the opponent has played, in order of id. `pool` has all
        that the players were offered so far, or is None if the environment builds their decks.

        With `make(..., history=True)` a builder's pool is kept too, and `plays` has the `cards`
        [60] that both players have played, in order, and the `turns` [60] in which they did.
        """
        observation = self.observe(state)
        building = state.building
        pool = building.offered_so_far(state.current_player) if building else state.battle.pool
        if state.battle.plays:
            return with_plays(observation, state.battle.plays, pool)
        return with_history(observation, state.battle, pool)

    def sample_state(
        self,
        key: PRNGKeyArray,
        observation: Observation,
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
        sizes = self.rules.sizes
        is_too_narrow = observation.legal_action_mask.size < sizes.layout.num_actions
        if is_too_narrow or sizes_shown(observation, sizes) != sizes:
            raise JaxlocmError("observation is of another game")
        if (offer := observation.offer) is not None and offer.shape != (self.rules.offer_size,):
            raise JaxlocmError(f"observation is of another version than LOCM {self.rules.version}")
        if enemy_deck is not None:
            require_type("sample_state: enemy_deck", enemy_deck, Card, "a jaxlocm.Card")
            if enemy_deck.shape != (shape := observation.deck.shape):
                raise JaxlocmError(
                    f"enemy_deck must have the shape {shape}, not {enemy_deck.shape}"
                )
            belief.require_possible_cards("enemy_deck", enemy_deck, self.card_limits)
        state = self._sample_state(key, observation, enemy_deck)
        belief.require_possible(observation.position, self.card_limits)
        return state

    @compiled_method
    def _sample_state(
        self, key: PRNGKeyArray, observation: Observation, enemy_deck: Card | None
    ) -> State:
        # The position may have been edited, so its legal actions are worked out anew.
        position = belief.tidied(observation.position, self.rules.sizes.layout)
        observation = observation._replace(position=position)
        battle = belief.sample_battle(key, observation, enemy_deck)
        mask = observation.legal_action_mask
        state = in_mid_battle(battle, mask.size, has_ended(observation))
        # A determinization keeps the history that its observation had.
        pool = observation.pool if observation.plays else None
        if (offer := observation.offer) is None:
            state = state._replace(battle=battle._replace(pool=pool))
        else:
            dealt, building, seat = belief.sample_building(self.rules, key, observation.deck, offer)
            picking = self._before_the_picks(dealt)._replace(
                current_player=seat,
                legal_action_mask=mask,
                terminated=has_ended(observation),
                building=building,
            )
            built = Building.of(self.rules, pool or Card.empty(self.rules.pool_size), picks=0)
            state = select(offer.present.any(), picking, state._replace(building=built))
        state = state._replace(battle=state.battle._replace(plays=observation.plays))
        return varying_with((key, observation, enemy_deck), state)

    @functools.partial(compiled_method, static_argnames="mean_deck_card")
    def observe_flat(self, state: State, *, mean_deck_card: bool = False) -> Float[Array, " size"]:
        """The same knowledge as the papers' vector: officially 244 numbers in 1.5, and 238 in 1.2.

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
