"""A game as one viewer may see it, as text and as SVG. What a scene leaves out cannot be shown."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import jax

from jaxlocm.game.battle import Battle
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import NOT_PICKED, Building, on_offer
from jaxlocm.game.rules import DECK_SIZE, KEYWORD_NAMES, KIND_NAMES, Kind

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
        traits = [*self.keywords, *self.effects]
        if self.is_ready:
            traits.append("ready")
        return f"{cost}{self.name} {self.attack}/{self.defense} {', '.join(traits)}".rstrip()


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
        hero, hand = (position.enemy, enemy_hand) if at else (position.me, position.hand)
        is_shown = of == seat or sees_both_hands
        moves = winner is None and not at
        mana = f"{hero.mana}/{hero.max_mana}" if moves else hero.max_mana
        counters = [f"mana {mana}", f"deck {hero.deck_size}"]
        if hero.draws > 1:
            counters.append(f"draws {hero.draws}")
        if hero.rune:
            counters.append(f"rune {hero.rune}")
        return Side(
            titles[of],
            int(hero.health),
            tuple(counters),
            [face_of(card, names) if is_shown else None for card in hand if card.present],
            [[creature_face(each, names, moves) for each in lane] for lane in position.board[at]],
            "wins" if of == winner else "to move" if moves else "",
        )

    return Scene(side(seat), side(1 - seat), int(position.turn) // 2 + 1)


def offer_of(building: Building, seat: int) -> Offer:
    picks = building.picks[seat]
    caption = f"{SEATS[seat]} has {(picks != NOT_PICKED).sum()} of {DECK_SIZE} cards: to pick"
    cards = jax.device_get(on_offer(building.official_rules, building.pool, picks))
    return Offer(caption, list(map(face_of, cards)))


def face_of(card: Card, names: Names | None = None) -> Face:
    kind = KIND_NAMES[card.kind]
    effects = (
        f"you {card.own_health:+}" if card.own_health else "",
        f"foe {card.enemy_health:+}" if card.enemy_health else "",
        f"draw {card.draw}" if card.draw else "",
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
    kind = KIND_NAMES[Kind.CREATURE]
    name = (names or {}).get(int(creature.id), kind.title())
    stats = int(creature.attack), int(creature.defense)
    return Face(name, kind, None, *stats, _keywords(creature), (), moves and bool(creature.ready))


def _keywords(card: Any) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(KEYWORD_NAMES) if card.has(1 << bit))


def as_text(scene: Scene | Offer) -> str:
    if isinstance(scene, Offer):
        cards = (f"{place:5}  {card}" for place, card in enumerate(scene.cards))
        return "\n".join([scene.caption, *cards])
    divider = f" round {scene.round} ".center(60, "-")
    far = _hero(scene.far), *_hand(scene.far), *_lanes(scene.far)
    near = *_lanes(scene.near), *_hand(scene.near), _hero(scene.near)
    return "\n".join([*far, divider, *near])


def _hero(side: Side) -> str:
    status = f"  <- {side.status}" if side.status else ""
    return f"{side.title}: health {side.health}, {', '.join(side.counters)}{status}"


def _hand(side: Side) -> list[str]:
    if not any(side.hand):
        return [f"  hand    {len(side.hand)} {'card' if len(side.hand) == 1 else 'cards'}"]
    return [f"  hand {place}  {card}" for place, card in enumerate(side.hand)]


def _lanes(side: Side) -> list[str]:
    return [
        f"  lane {number}  {' | '.join(str(card) for card in lane if card) or '.'}"
        for number, lane in enumerate(side.lanes)
    ]


# As SVG, for notebooks.

WIDTH, HEIGHT = 1000, 660
CARD_WIDTH, CARD_HEIGHT, GAP = 96, 140, 8
HERO_WIDTH = 144
TRAIT_LINES = 5
FILLS = {"creature": "#f6ecd2", "green": "#cdeccb", "red": "#f8d0ca", "blue": "#cfe2f8"}
INK, PALE, FELT, GOLD = "#1d232b", "#e8edf2", "#22303c", "#ffc83d"


def as_svg(scene: Scene | Offer) -> str:
    if isinstance(scene, Offer):
        return _offer(scene)
    rows = [GAP + row * (CARD_HEIGHT + 2 * GAP) + 2 * GAP * (row > 1) for row in range(4)]
    return _document(
        HEIGHT,
        _side(scene.far, hand_y=rows[0] + GAP // 2, lanes_y=rows[1] + GAP // 2),
        _side(scene.near, hand_y=rows[3] + GAP, lanes_y=rows[2] + GAP),
        _text(GAP + HERO_WIDTH / 2, HEIGHT / 2 + 6, f"Round {scene.round}", 18, PALE),
    )


def _offer(offer: Offer) -> str:
    across, down = CARD_WIDTH + GAP, CARD_HEIGHT + 3 * GAP
    columns = WIDTH // across
    height = 40 + down * math.ceil(len(offer.cards) / columns)
    parts = [_text(WIDTH / 2, 26, offer.caption, 18, PALE)]
    for place, card in enumerate(offer.cards):
        row, column = divmod(place, columns)
        number = _text(CARD_WIDTH / 2, CARD_HEIGHT + 14, str(place), 12, PALE)
        parts.append(_placed(32 + column * across, 40 + row * down, _card(card) + number))
    return _document(height, *parts)


def _document(height: int, *parts: str) -> str:
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        f'style="max-width:100%" font-family="sans-serif" text-anchor="middle">'
        f"{_box(WIDTH, height, FELT)}{''.join(parts)}</svg>"
    )


def _side(side: Side, hand_y: float, lanes_y: float) -> str:
    left = HERO_WIDTH + 2 * GAP
    step = CARD_WIDTH + GAP
    room = WIDTH - left - GAP
    parts = [_placed(GAP, hand_y, _hero_box(side))]
    for place, card in enumerate(side.hand):
        x = left + place * min(step, (room - CARD_WIDTH) / max(len(side.hand) - 1, 1))
        parts.append(_placed(x, hand_y, _card(card) if card else _BACK))
    lane_width = room / len(side.lanes)
    for number, lane in enumerate(side.lanes):
        x = left + number * lane_width
        ground = _box(lane_width - GAP, CARD_HEIGHT + GAP * 2, "#2e4152")
        ground += _text(lane_width - 36, 20, f"lane {number}", 12, "#a9bac9")
        parts.append(_placed(x, lanes_y - GAP, ground))
        x += (lane_width - len(lane) * step) / 2 - 2 * GAP
        parts += [
            _placed(x + place * step, lanes_y, _card(card))
            for place, card in enumerate(lane)
            if card
        ]
    return "".join(parts)


def _hero_box(side: Side) -> str:
    middle = HERO_WIDTH / 2
    title = side.title if len(side.title) < 21 else f"…{side.title[-19:]}"
    counters = " · ".join(side.counters[:2]), " · ".join(side.counters[2:])
    return "".join(
        [
            _box(HERO_WIDTH, CARD_HEIGHT, "#3a5066", GOLD if side.status else "none"),
            _text(middle, 20, title, 12, PALE),
            _text(middle, 66, f"♥ {side.health}", 34, "#ff9d94"),
            *(_text(middle, 90 + 16 * row, line, 12, PALE) for row, line in enumerate(counters)),
            _text(middle, 128, side.status, 14, GOLD),
        ]
    )


def _card(card: Face) -> str:
    middle, bottom = CARD_WIDTH / 2, CARD_HEIGHT - 16
    first, *rest = textwrap.wrap(card.name, 11, break_long_words=False)
    name = [first, " ".join(rest)] if rest else [first]
    name_x = middle if card.cost is None else middle + 12
    parts = [
        f"<title>{escape(str(card))}</title>",
        _box(CARD_WIDTH, CARD_HEIGHT, FILLS[card.kind], GOLD if card.is_ready else "none"),
        *(_text(name_x, 15 + 12 * row, x, min(11, 110 / len(x))) for row, x in enumerate(name)),
        *(_text(middle, 48 + 13 * row, line, 10.5) for row, line in enumerate(_traits(card))),
        _badge(17, bottom, card.attack, "#a85a00"),
        _badge(CARD_WIDTH - 17, bottom, card.defense, "#b3261e"),
    ]
    if card.cost is not None:
        parts.append(_badge(15, 15, card.cost, "#1f5fbf"))
    return "".join(parts)


def _traits(card: Face) -> Sequence[str]:
    """A line for each, or where they are too many, the keywords by their first letters."""
    keywords = [keyword.title() for keyword in card.keywords]
    if len(keywords) + len(card.effects) > TRAIT_LINES:
        keywords = [" ".join(keyword[0] for keyword in keywords)]
    return [*keywords, *card.effects]


def _badge(x: float, y: float, number: int, colour: str) -> str:
    size = 15 if len(str(number)) < 3 else 11
    circle = f'<circle cx="{x}" cy="{y}" r="13" fill="{colour}"/>'
    return circle + _text(x, y + size / 3, str(number), size, "#fff")


def _box(width: float, height: float, fill: str, edge: str = "none") -> str:
    return (
        f'<rect width="{width:g}" height="{height:g}" rx="8" fill="{fill}" stroke="{edge}" '
        'stroke-width="3"/>'
    )


def _text(x: float, y: float, words: str, size: float, colour: str = INK) -> str:
    return (
        f'<text x="{x:g}" y="{y:g}" font-size="{size:.3g}" fill="{colour}">{escape(words)}</text>'
    )


def _placed(x: float, y: float, content: str) -> str:
    return f'<g transform="translate({x:g} {y:g})">{content}</g>'


_BACK = (
    _box(CARD_WIDTH, CARD_HEIGHT, "#4b3f78")
    + '<path d="M48 38 72 70 48 102 24 70z" fill="none" stroke="#9d8fd6" stroke-width="3"/>'
)
