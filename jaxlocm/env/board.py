"""A battle as one viewer may see it, and as text. What is left out here cannot be shown."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxlocm.game.battle import Battle
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import NOT_PICKED, Picks, Pool, on_offer
from jaxlocm.game.rules import DECK_SIZE, KEYWORD_NAMES, KIND_NAMES, VERSIONS, Kind

Names = Mapping[int, str]
"""Of cards, by id."""

SEATS = ("First player", "Second player")
AREAS = ("", "area: lane", "area: both lanes")


class Face(NamedTuple):
    name: str
    kind: str
    cost: int | None  # None on the board
    attack: int
    defense: int
    keywords: tuple[str, ...]
    effects: tuple[str, ...]
    is_ready: bool = False

    def __str__(self) -> str:
        cost = "" if self.cost is None else f"({self.cost}) "
        traits = ", ".join((*self.keywords, *self.effects, *["ready"] * self.is_ready))
        return f"{cost}{self.name} {self.attack}/{self.defense} {traits}".rstrip()


class Side(NamedTuple):
    title: str
    health: int
    counters: tuple[str, ...]
    hand: list[Face | None]  # None is a card's back
    lanes: list[list[Face | None]]  # None is an empty place
    status: str  # "to move", "wins" or nothing


class Scene(NamedTuple):
    near: Side  # drawn at the bottom
    far: Side
    round: int


class Offer(NamedTuple):
    """Stands in for a scene while decks are built."""

    caption: str
    cards: list[Face]


def scene_of(
    battle: Battle,
    seat: int,
    *,
    sees_both_hands: bool = False,
    titles: Sequence[str] = SEATS,
    names: Names | None = None,
    winner: int | None = None,
) -> Scene:
    """`winner` is for a game that ended outside the rules."""
    position, enemy_hand = jax.device_get((battle.position, battle.enemy_hand))
    if winner is None and position.is_over:
        winner = int(position.winner)

    def side(of: int) -> Side:
        at = int(of != position.seat)
        hero, hand = (position.me, position.enemy)[at], (position.hand, enemy_hand)[at]
        is_shown, moves = of == seat or sees_both_hands, winner is None and not at
        counters = (
            f"mana {hero.mana}/{hero.max_mana}" if moves else f"mana {hero.max_mana}",
            f"deck {hero.deck_size}",
            *[f"draws {hero.draws}"] * bool(hero.draws > 1),
            *[f"rune {hero.rune}"] * bool(hero.rune),
        )
        return Side(
            titles[of],
            int(hero.health),
            counters,
            [face_of(card, names) if is_shown else None for card in hand if card.present],
            [[creature_face(each, names, moves) for each in lane] for lane in position.board[at]],
            "wins" if of == winner else "to move" * moves,
        )

    return Scene(side(seat), side(1 - seat), int(position.turn) // 2 + 1)


def offer_of(pool: Pool, picks: Picks, seat: int) -> Offer:
    (rules,) = (each for each in VERSIONS.values() if (each.pool_size,) == pool.shape)
    caption = f"{SEATS[seat]} has {(picks != NOT_PICKED).sum()} of {DECK_SIZE} cards: to pick"
    return Offer(caption, [*map(face_of, jax.device_get(on_offer(rules, pool, picks)))])


def face_of(card: Card, names: Names | None = None) -> Face:
    kind = KIND_NAMES[card.kind]
    effects = (
        f"you {card.own_health:+}" * bool(card.own_health),
        f"foe {card.enemy_health:+}" * bool(card.enemy_health),
        f"draw {card.draw}" * bool(card.draw),
        AREAS[card.area],
    )
    stats = int(card.cost), int(card.attack), int(card.defense)
    name = (names or {}).get(int(card.id), kind.title())
    return Face(name, kind, *stats, _keywords(card), tuple(filter(None, effects)))


def creature_face(
    creature: Creature, names: Names | None = None, moves: bool = False
) -> Face | None:
    if not creature.present:
        return None
    kind, is_ready = KIND_NAMES[Kind.CREATURE], moves and bool(creature.ready)
    name = (names or {}).get(int(creature.id), kind.title())
    stats = int(creature.attack), int(creature.defense)
    return Face(name, kind, None, *stats, _keywords(creature), (), is_ready)


def _keywords(card: Any) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(KEYWORD_NAMES) if card.has(1 << bit))


def as_text(scene: Scene | Offer) -> str:
    if isinstance(scene, Offer):
        cards = (f"{place:5}  {card}" for place, card in enumerate(scene.cards))
        return "\n".join([scene.caption, *cards])
    divider = f" round {scene.round} ".center(60, "-")
    far, near = scene.far, scene.near
    lines = [
        _hero(far),
        *_hand(far),
        *_lanes(far),
        divider,
        *_lanes(near),
        *_hand(near),
        _hero(near),
    ]
    return "\n".join(lines)


def _hero(side: Side) -> str:
    status = f"  <- {side.status}" * bool(side.status)
    return f"{side.title}: health {side.health}, {', '.join(side.counters)}{status}"


def _hand(side: Side) -> list[str]:
    if not any(side.hand):
        return [f"  hand    {len(side.hand)} card{'s' * (len(side.hand) != 1)}"]
    return [f"  hand {place}  {card}" for place, card in enumerate(side.hand)]


def _lanes(side: Side) -> list[str]:
    return [
        f"  lane {number}  {' | '.join(str(card) for card in lane if card) or '.'}"
        for number, lane in enumerate(side.lanes)
    ]
