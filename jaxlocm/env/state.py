"""The environment's state, and how an action changes it."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.env.board import Offer, Scene, as_text, offer_of, scene_of
from jaxlocm.env.svg import as_svg
from jaxlocm.game import decks
from jaxlocm.game.arrays import entry, first, select
from jaxlocm.game.battle import (
    NUM_ACTIONS,
    PASS,
    Battle,
    Position,
    decode,
    end_turn,
    legal_action_mask,
    must_pass,
)
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import NOT_PICKED, Deal, Pool
from jaxlocm.game.play import play
from jaxlocm.game.rules import DECK_SIZE, HAND_SIZE, Rules
from jaxlocm.xla.guards import usual_settings
from jaxlocm.xla.hints import materialize

MOST_PLAYS = 2 * DECK_SIZE


class Plays(NamedTuple):
    """The cards that both players have played, the earliest first. The rest is empty."""

    cards: Shaped[Card, "60"]
    turns: Int[Array, "60"]  # in which each was played; the first seat's are even

    @staticmethod
    def none() -> "Plays":
        empty = Plays._make([Card.empty(MOST_PLAYS), np.zeros(MOST_PLAYS, np.int32)])
        return jax.tree.map(jnp.asarray, empty)

    def after(self, position: Position, action: Int[Array, ""]) -> "Plays":
        """With the card, if any, that this legal action plays from the position's hand."""
        slot = decode(action).card
        play = Plays(entry(position.hand, slot).replace(instance=0), position.turn)
        is_next = np.arange(MOST_PLAYS) == self.cards.present.sum()
        return select(is_next & (slot < HAND_SIZE), play, self)


class BattleWithPlays(NamedTuple):
    """Stands in for a `Battle`. `Env.step` adds to its plays."""

    position: Position
    enemy_hand: Shaped[Card, "8"]
    decks: Shaped[Card, "seat=2 30"]
    draw_order: Int[Array, "seat=2 30"]
    plays: Plays
    pool: Pool | None  # for a state that would otherwise forget it


def keeping_plays(battle: Battle, plays: Plays | None = None, pool: Pool | None = None) -> Battle:
    """Without `plays`, the battle must be at its start."""
    parts = {name: getattr(battle, name) for name in Battle._fields}
    return cast(Battle, BattleWithPlays(**parts, plays=plays or Plays.none(), pool=pool))


def plays_of(holder: object) -> Plays | None:
    """Of a battle or an observation, if it has them."""
    return getattr(holder, "plays", None)


def with_play(battle: Battle, action: Int[Array, ""]) -> Battle:
    """Notes a legal action that is about to be played, if the battle keeps its plays."""
    if (plays := plays_of(battle)) is None:
        return battle
    return battle._replace(plays=plays.after(battle.position, action))  # type: ignore[call-arg]


class Building(NamedTuple):
    """The deck-building phase. The players pick in turn, one card a step."""

    pool: Pool
    picks: Int[Array, "seat=2 30"]

    @property
    def is_under_way(self) -> Bool[Array, ""]:
        return self.picks[..., -1, -1] == NOT_PICKED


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
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        if not is_array or is_traced or ended.ndim or ended.dtype != bool:
            return None
        return scene_for(self, int(self.current_player))


def scene_for(state: State, seat: int) -> Scene | Offer:
    """One game as that seat may see it."""
    building, mover = state.building, int(state.current_player)
    if building is None or not building.is_under_way or state.illegal_action:
        return scene_of(state.battle, seat, winner=1 - mover if state.illegal_action else None)
    return offer_of(building.pool, building.picks[seat], seat)


def at_battle_start(battle: Battle) -> State:
    return at_first_move(battle, legal_action_mask(battle.position))


def in_mid_battle(battle: Battle, has_ended: Bool[Array, ""] | bool = False) -> State:
    """A game that is over is no step's result, so it pays nothing."""
    state, is_over = at_battle_start(battle), has_ended | battle.position.is_over
    return state._replace(legal_action_mask=state.legal_action_mask | is_over, terminated=is_over)


def at_first_move(battle: Battle, mask: Bool[Array, " actions"]) -> State:
    no = jnp.array(False)
    return State(battle.position.seat, mask, jnp.zeros(2, jnp.float32), no, no, battle)


def at_building_start(rules: Rules, deal: Deal) -> State:
    building = Building(deal.pool, jnp.full((2, DECK_SIZE), NOT_PICKED, jnp.int32))
    state = at_battle_start(decks.battle_with(rules, deal, building.picks))
    return state._replace(legal_action_mask=_pick_mask(rules, building.picks[0]), building=building)


def seen_from(state: State, seat: Int[Array, ""]) -> State:
    """The state turned to face `seat`, even if it is not to move. Only for observing."""
    battle, position = state.battle, state.battle.position
    turned = Position(
        position.enemy, position.me, battle.enemy_hand, position.board[::-1], position.turn + 1
    )
    facing = select(
        seat == position.seat, battle, battle._replace(position=turned, enemy_hand=position.hand)
    )
    return state._replace(current_player=seat, battle=facing)


def advance(rules: Rules, state: State, action: Int[Array, ""], auto_pass: bool) -> State:
    proceeds, forfeits = check_action(state, action)
    battle = _fight_on(rules, state.battle, action, proceeds, auto_pass)
    player, building = battle.position.seat, state.building
    if building is None:
        mask = legal_action_mask(battle.position)
    else:
        was_building = building.is_under_way
        picked = _pick(rules, building, state.current_player, action)
        building = select(proceeds & was_building, picked, building)
        opening = decks.battle_with(rules, Deal(building.pool, battle.draw_order), building.picks)
        opening = keeping_plays(opening) if plays_of(battle) else opening
        battle = select(was_building, opening, battle)
        picker = state.current_player ^ proceeds
        player = jnp.where(was_building, picker, player)
        mask = select(
            building.is_under_way,
            _pick_mask(rules, building.picks[picker]),
            legal_action_mask(battle.position),
        )
    return after_step(state, player, mask, forfeits, battle)._replace(building=building)


def check_action(state: State, action: Int[Array, ""]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the action is played, and whether it loses the game by breaking the rules."""
    mask = state.legal_action_mask
    is_legal = (action >= 0) & (action < mask.size) & entry(mask, action)
    return is_legal & ~state.terminated, ~is_legal & ~state.terminated


def after_step(state: State, player: Array, mask: Array, forfeits: Array, battle: Battle) -> State:
    terminated = state.terminated | forfeits | battle.position.is_over
    winner = jnp.where(forfeits, 1 - player, battle.position.winner)
    payoff = jnp.where(jnp.arange(2) == winner, 1.0, -1.0)
    return State(
        current_player=player,
        legal_action_mask=mask | terminated,
        rewards=jnp.where(terminated & ~state.terminated, payoff, 0).astype(jnp.float32),
        terminated=terminated,
        illegal_action=state.illegal_action | forfeits,
        battle=battle,
    )


def _fight_on(
    rules: Rules, battle: Battle, action: Array, proceeds: Array, auto_pass: bool
) -> Battle:
    battle = select(proceeds, with_play(battle, action), battle)
    passes = proceeds & (action == PASS)
    position = select(proceeds & ~passes, play(rules, battle.position, action), battle.position)
    battle = battle._replace(position=materialize(position))
    if auto_pass:
        passes |= proceeds & materialize(~battle.position.is_over & must_pass(battle.position))
    return select(passes, end_turn(rules, battle), battle)


def _pick(rules: Rules, building: Building, seat: Array, action: Array) -> Building:
    picks = building.picks[seat]
    is_next = jax.nn.one_hot(seat, 2, dtype=bool)[:, None] & (
        jnp.arange(DECK_SIZE) == first(picks == NOT_PICKED)
    )
    card = decks.first_on_offer(rules, picks) + action
    return building._replace(picks=jnp.where(is_next, card, building.picks))


def _pick_mask(rules: Rules, picks: Int[Array, "30"]) -> Bool[Array, "145"]:
    legal = decks.legal_picks(rules, picks)
    return jnp.pad(legal, (0, NUM_ACTIONS - legal.size))
