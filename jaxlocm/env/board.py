"""A game as one viewer may see it, as text and as SVG. What a scene leaves out cannot be shown."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import jax

from jaxlocm.game.battle import Battle
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import Building
from jaxlocm.game.rules import KEYWORD_NAMES, KIND_NAMES, Kind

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
    made, deck_size = building.picks_made(seat), building.picks.shape[-1]
    caption = f"{SEATS[seat]} has {made} of {deck_size} cards: to pick"
    return Offer(caption, list(map(face_of, jax.device_get(building.offer(seat)))))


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

WIDTH, HEIGHT = 1000, 660  # a larger table is wider
CARD_WIDTH, CARD_HEIGHT, GAP = 96, 140, 8
STEP = CARD_WIDTH + GAP  # from one card to the next
LEFT = 160  # of the hands and the lanes
FILLS = {"creature": "#f6ecd2", "green": "#cdeccb", "red": "#f8d0ca", "blue": "#cfe2f8"}
INK, PALE, FELT, GOLD = "#1d232b", "#e8edf2", "#22303c", "#ffc83d"


def as_svg(scene: Scene | Offer) -> str:
    if isinstance(scene, Offer):
        width, height = WIDTH, 40 + 164 * math.ceil(len(scene.cards) / 9)
        parts = [_text(WIDTH / 2, 26, scene.caption, 18, PALE)]
        for place, card in enumerate(scene.cards):
            x, y = 32 + place % 9 * STEP, 40 + place // 9 * 164
            parts += [_card(x, y, card), _text(x + CARD_WIDTH / 2, y + 154, place, 12, PALE)]
    else:
        lanes = STEP * sum(len(lane) + 1 for lane in scene.near.lanes)
        hands = STEP * max(len(scene.near.hand), len(scene.far.hand))
        width, height = max(WIDTH, LEFT + max(lanes, hands) + GAP), HEIGHT
        parts = [_text(LEFT / 2, 336, f"Round {scene.round}", 18, PALE)]
        parts += _side(scene.far, width, hand_y=12, lanes_y=168)
        parts += _side(scene.near, width, hand_y=500, lanes_y=344)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        f'style="max-width:100%" font-family="sans-serif" text-anchor="middle">'
        f"{_box(0, 0, width, height, FELT)}{''.join(parts)}</svg>"
    )


def _side(side: Side, table_width: float, hand_y: float, lanes_y: float) -> Iterator[str]:
    yield _box(GAP, hand_y, LEFT - 2 * GAP, CARD_HEIGHT, "#3a5066", bool(side.status))
    yield _text(LEFT / 2, hand_y + 20, side.title, 12, PALE)
    yield _text(LEFT / 2, hand_y + 66, f"♥ {side.health}", 34, "#ff9d94")
    yield _text(LEFT / 2, hand_y + 90, " · ".join(side.counters[:2]), 12, PALE)
    yield _text(LEFT / 2, hand_y + 106, " · ".join(side.counters[2:]), 12, PALE)
    yield _text(LEFT / 2, hand_y + 128, side.status, 14, GOLD)
    room = table_width - LEFT - GAP
    for place, card in enumerate(side.hand):
        x: float = LEFT + place * STEP
        yield (
            _card(x, hand_y, card) if card else _box(x, hand_y, CARD_WIDTH, CARD_HEIGHT, "#4b3f78")
        )
    width = room / len(side.lanes)
    for number, lane in enumerate(side.lanes):
        x = LEFT + number * width
        yield _box(x, lanes_y - GAP, width - GAP, CARD_HEIGHT + 2 * GAP, "#2e4152")
        yield _text(x + width - 36, lanes_y + 12, f"lane {number}", 12, "#a9bac9")
        for place, card in enumerate(lane):
            if card:
                yield _card(x + 36 + place * STEP, lanes_y, card)


def _card(x: float, y: float, card: Face) -> str:
    keywords = [keyword.title() for keyword in card.keywords]
    if len(keywords) + len(card.effects) > 5:  # too many for a line each
        keywords = [" ".join(keyword[0] for keyword in keywords)]
    parts = [_box(0, 0, CARD_WIDTH, CARD_HEIGHT, FILLS[card.kind], card.is_ready)]
    parts.append(_text(60, 19, card.name, 11))
    for row, line in enumerate([*keywords, *card.effects]):
        parts.append(_text(CARD_WIDTH / 2, 48 + 13 * row, line, 10.5))
    for number, across, down, colour in (
        (card.cost, 15, 15, "#1f5fbf"),
        (card.attack, 17, 124, "#a85a00"),
        (card.defense, 79, 124, "#b3261e"),
    ):
        if number is not None:
            parts.append(f'<circle cx="{across}" cy="{down}" r="13" fill="{colour}"/>')
            parts.append(_text(across, down + 5, number, 14, "#fff"))
    title = f"<title>{escape(str(card))}</title>"
    return f'<g transform="translate({x:g} {y:g})">{title}{"".join(parts)}</g>'


def _box(x: float, y: float, width: float, height: float, fill: str, glows: bool = False) -> str:
    return (
        f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" rx="8" fill="{fill}" '
        f'stroke="{GOLD if glows else "none"}" stroke-width="3"/>'
    )


def _text(x: float, y: float, words: object, size: float, colour: str = INK) -> str:
    content = escape(str(words))
    return f'<text x="{x:g}" y="{y:g}" font-size="{size}" fill="{colour}">{content}</text>'
