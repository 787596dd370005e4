"""Cards, moves and their outcomes as the pages name and explain them."""

import functools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlocm.env.board import Face, Names, Scene, Side, creature_face, face_of
from jaxlocm.game import rules as game
from jaxlocm.game.battle import MOVES, OPPONENT, PASS, SLOTS, Battle, Hero, Position, end_turn
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.decks import fixed_names
from jaxlocm.game.play import creatures_hit
from jaxlocm.game.rules import ENEMY, LANE_SIZE, LATE_ROUND, MAX_MANA, OWN, Area, Rules

YOU = "you"


class Gesture(NamedTuple):
    """A move, and the handles on the board that a player clicks to make it."""

    action: int
    words: str
    source: str | None = None
    target: str | None = None


class Cast(NamedTuple):
    """What a page calls the cards and the players."""

    names: Names
    players: Sequence[str]  # by seat, as they stand in a sentence
    near_seat: int

    def player(self, position: Position, side: int) -> str:
        return self.players[int(position.seat) ^ side]

    def whose(self, position: Position, side: int) -> str:
        return possessive(self.player(position, side))

    def creature(self, position: Position, slot: int) -> str:
        """Its name, and whatever tells it apart from namesakes on its side."""
        side, creatures = slot // SLOTS, position.board.reshape(-1)

        def marks(at: int) -> tuple[str, ...]:
            face = creature_face(creatures[at])
            assert face is not None
            return (
                f"lane {at % SLOTS // LANE_SIZE}",
                f"{face.attack}/{face.defense}",
                " ".join(face.keywords) or "no keywords",
                "ready" if side == OWN and creatures[at].ready else "not ready",
                "has attacked" if side == OWN and creatures[at].has_attacked else "",
            )

        is_namesake = creatures.present & (creatures.id == creatures.id[slot])
        namesakes = [marks(at) for at in range(side * SLOTS, (side + 1) * SLOTS) if is_namesake[at]]
        columns = zip(marks(slot), *namesakes, strict=True)
        telling = ", ".join(column[0] for column in columns if len(set(column)) > 1 and column[0])
        name = self.names[int(creatures.id[slot])]
        return f"{name} ({telling})" if telling else name

    def gesture(self, position: Position, action: int) -> Gesture:
        """Of a legal action, in a position on the host."""
        if action == PASS:
            return Gesture(action, "end the turn")
        move = MOVES[action]
        sides = ("near", "far") if position.seat == self.near_seat else ("far", "near")

        def at(slot: int, area: int = Area.TARGET) -> tuple[str, str]:
            if slot == OPPONENT:
                return self.player(position, 1), sides[1]
            side, (lane, place) = slot // SLOTS, divmod(slot % SLOTS, LANE_SIZE)
            whose = self.whose(position, side)
            by_area = (
                self.creature(position, slot),
                f"{whose} creatures in lane {lane}",
                f"{whose} creatures in both lanes",
            )
            return by_area[area], f"{sides[side]}-{lane}-{place}"

        if move.is_attack:
            (who, source), (whom, target) = at(int(move.attacker)), at(int(move.target))
            return Gesture(action, f"attack {whom} with {who}", source, target)
        card, source = position.hand[move.card], f"{sides[0]}-hand-{move.card}"
        name = self.names[int(card.id)]
        if not move.is_summon:
            whom, target = at(int(move.target), int(card.area))
            return Gesture(action, f"use {name} on {whom}", source, target)
        is_in_both = card.area == Area.BOTH_LANES and not position.board.present[OWN, :, -1].any()
        where = "both lanes" if is_in_both else f"lane {move.lane}"
        return Gesture(action, f"summon {name} in {where}", source, f"{sides[0]}-lane-{move.lane}")


def names_of(rules: Rules, cards: Iterable[Card]) -> Names:
    """The cards of 1.5 have no names, only their places in the pool."""
    if rules.draft:
        return dict(enumerate(fixed_names(), start=1))
    return {int(card.id): f"{game.KIND_NAMES[card.kind].title()} #{card.id}" for card in cards}


def counted(number: int, thing: str) -> str:
    return f"1 {thing}" if number == 1 else f"{number} {thing}s"


def possessive(player: str) -> str:
    return "your" if player == YOU else f"{player}'s"


def does(player: str, verb: str) -> str:
    return f"{player} {verb}" if player == YOU else f"{player} {verb}s"


KEYWORDS = {
    "breakthrough": "when it attacks a creature, any spare damage hits the other player",
    "charge": "it can attack in the turn in which it arrives",
    "drain": "when it attacks and deals damage, its player gains that much health",
    "guard": "attackers in its lane must attack a Guard first",
    "lethal": "it kills any creature that it damages",
    "ward": "it ignores the next damage, and then loses the Ward",
}


def explained(face: Face | None) -> dict[str, Any] | None:
    if face is None:
        return None
    about = [] if face.cost is None else [f"It costs {face.cost} mana."]
    about += {"creature": _of_creature, "green": _of_boost}.get(face.kind, _of_harm)(face)
    about += [f"{effect}: {_meaning(effect, face)}." for effect in face.effects]
    return face._asdict() | {"about": about}


def _of_creature(face: Face) -> Iterator[str]:
    yield f"A creature with {face.attack} attack, the damage that it deals."
    yield f"It has {face.defense} defense, the damage that kills it."
    yield from (f"{keyword.title()}: {KEYWORDS[keyword]}." for keyword in face.keywords)
    if face.is_ready:
        yield "It is ready to attack."


def _of_boost(face: Face) -> Iterator[str]:
    yield "An item for a friendly creature."
    if face.attack:
        yield f"The creature gains {face.attack} attack."
    if face.defense:
        yield f"The creature gains {face.defense} defense."
    yield from (f"It gains {keyword.title()}: {KEYWORDS[keyword]}." for keyword in face.keywords)


def _of_harm(face: Face) -> Iterator[str]:
    """A blue item is a red one that can also be aimed at the other player."""
    is_blue = face.kind == "blue"
    yield f"An item for an enemy creature{' or the other player' if is_blue else ''}."
    for keyword in face.keywords:
        yield f"The creature loses {keyword.title()}, if it has that ({KEYWORDS[keyword]})."
    if 0 < len(face.keywords) < len(KEYWORDS):
        yield "No other keyword is removed."
    if face.attack:
        yield f"The creature loses {-face.attack} attack, down to 0."
    if face.defense:
        unless = "" if "ward" in face.keywords else ", unless a Ward is used up instead"
        yield f"The target takes {-face.defense} damage{unless}."
    if not (face.keywords or face.attack or face.defense):
        yield "It does nothing to the target."


def _meaning(effect: str, face: Face) -> str:
    match effect.split(maxsplit=1):
        case ["you", change]:
            return f"playing it changes its player's health by {change}"
        case ["foe", change]:
            return f"playing it changes the other player's health by {change}"
        case ["draw", count]:
            return f"its player draws {count} more as their next turn starts"
    is_wide = "both" in effect
    if face.kind == "creature":
        spread = f"a copy joins it in {'the other' if is_wide else 'its'} lane, if there is room"
    else:
        where = "both lanes" if is_wide else "that lane"
        spread = f"aimed at a creature, it hits all of that player's in {where}"
    if len(face.effects) == 1:
        return spread
    return f"{spread}. Changes of health and draws happen once for each creature"


def empty_deck_rule(rules: Rules) -> str:
    if rules.runes:
        return "Each draw from an empty deck takes health down to the next rune, and then to 0."
    return f"Each draw from an empty deck costs {game.FATIGUE_DAMAGE} health."


def explained_scene(rules: Rules, scene: Scene) -> dict[str, Any]:
    rune = "rune: when health falls to this number, the rune breaks and earns a draw."
    about = [
        "\N{BLACK HEART SUIT} is health. A player who has none left loses.",
        f"mana pays for cards. It refills in each turn, and grows by 1 a round, up to {MAX_MANA}.",
        f"deck: the cards left to draw. {empty_deck_rule(rules)}",
        f"draws: the cards due next turn, if more than one. A hand holds {game.HAND_SIZE}.",
        rune if rules.runes else f"Every {game.HEALTH_PER_DRAW} health lost earns a draw.",
    ]

    def side(of: Side) -> dict[str, Any]:
        lanes = [list(map(explained, lane)) for lane in of.lanes]
        return of._asdict() | {"hand": list(map(explained, of.hand)), "lanes": lanes}

    return {"near": side(scene.near), "far": side(scene.far), "round": scene.round, "about": about}


def deck_list(deck: Card, names: Names) -> list[dict[str, Any]]:
    """By cost, each card once."""
    copies = Counter((int(card.id), face_of(card, names)) for card in deck)
    return [
        {"id": card, "kind": face.kind, "words": f"{count} \N{MULTIPLICATION SIGN} {face}"}
        for (card, face), count in sorted(
            copies.items(), key=lambda item: (item[0][1].cost, item[0][0])
        )
    ]


def account_of(cast: Cast, before: Position, action: int, after: Position) -> dict[str, Any]:
    """A move for a page's log: its gesture, the card that it played or attacked with, and more."""
    move = MOVES[action]
    if action == PASS:
        card = None
        clauses = _start_of_turn(cast, before.enemy, after)
    elif move.is_attack:
        card = creature_face(before.board.reshape(-1)[move.attacker], cast.names)
        clauses = _changes(cast, before, after)
    else:
        card = face_of(before.hand[move.card], cast.names)
        clauses = chain(_spread(before, action, after), _changes(cast, before, after))
    outcome = " ".join(f"{capitalised(clause)}." for clause in clauses)
    return cast.gesture(before, action)._asdict() | {"card": explained(card), "outcome": outcome}


def _spread(before: Position, action: int, after: Position) -> Iterator[str]:
    move = MOVES[action]
    card = before.hand[move.card]
    if move.is_summon:
        times = int(after.board.present.sum() - before.board.present.sum())
    elif move.target == OPPONENT:
        times = 1
    else:
        times = int(creatures_hit(card, before.board).ravel()[move.target])
    if times > 1 and move.is_summon:
        yield "a copy comes with it"
    if times > 1 and (card.own_health or card.enemy_health or card.draw):
        yield f"its effects happen {times} times, once for each creature"


def _changes(cast: Cast, before: Position, after: Position) -> Iterator[str]:
    survivors = {int(each.instance): each for each in after.board.reshape(-1) if each.present}
    for slot in np.flatnonzero(before.board.present).tolist():
        was = before.board.reshape(-1)[slot]
        if fate := " and ".join(_fate(was, survivors.get(int(was.instance)))):
            yield f"{cast.whose(before, slot // SLOTS)} {cast.creature(before, slot)} {fate}"
    for side, old, new in ((ENEMY, before.enemy, after.enemy), (OWN, before.me, after.me)):
        yield from _health(cast.whose(before, side), old, new)
        if new.draws > old.draws and not after.is_over:
            cause = ", for the health lost" if side == ENEMY else ""
            more = counted(int(new.draws - old.draws), "more card")
            yield f"{cast.player(before, side)} will draw {more}{cause}"


def _fate(was: Creature, now: Creature | None) -> Iterator[str]:
    if now is None:
        yield "dies"
        return
    if now.attack != was.attack or now.defense > was.defense:
        yield f"goes from {was.attack}/{was.defense} to {now.attack}/{now.defense}"
    elif now.defense < was.defense:
        yield f"takes {was.defense - now.defense} damage"
    for verb, has, lacks in (("gains", now, was), ("loses", was, now)):
        face = creature_face(has.replace(keywords=has.keywords & ~lacks.keywords))
        if face and face.keywords:
            yield f"{verb} {', '.join(face.keywords).title()}"


def _health(whose: str, old: Hero, new: Hero) -> Iterator[str]:
    if new.health != old.health:
        way = "rises" if new.health > old.health else "falls"
        yield f"{whose} health {way} from {old.health} to {new.health}"
    if new.rune < old.rune and new.health > 0:
        yield f"{whose} rune at {old.rune} breaks"


def _start_of_turn(cast: Cast, old: Hero, after: Position) -> Iterator[str]:
    player, whose = cast.player(after, OWN), cast.whose(after, OWN)
    new = after.me
    drawn = int(old.deck_size - new.deck_size)
    missed = int(old.draws) - drawn
    if drawn:
        yield f"{does(player, 'draw')} {counted(drawn, 'card')}"
    if after.turn >= 2 * LATE_ROUND:
        yield f"after round {LATE_ROUND}, each turn costs health"
    if missed > 0 and new.deck_size == 0 and new.health < old.health:
        cost = "costs" if missed == 1 else "cost"
        yield f"{whose} deck is empty, so {counted(missed, 'draw')} {cost} health"
    elif missed > 0 and new.hand_size == game.HAND_SIZE:
        yield f"{whose} hand is full, with {counted(missed, 'draw')} left over"
    yield from _health(whose, old, new)


def capitalised(clause: str) -> str:
    """A player's name keeps its spelling."""
    first = clause.partition(" ")[0]
    is_ours = first in ("a", "after", "its", "the", "you", "your")
    return clause[0].upper() + clause[1:] if is_ours else clause


SPARE_CARDS = 5  # the opponent's damage can add about so many draws before the next turn

# By the kind of card.
TARGETS = (
    "Choose one of your lanes for it.",
    "Choose one of your creatures for it.",
    "Choose an enemy creature for it.",
    "Choose an enemy creature or the opponent for it.",
)
LACKS = (
    "Both of your lanes are full.",
    "It needs a creature of yours, and you have none.",
    "It needs an enemy creature, and there is none.",
)


def advice_by_handle(position: Position, playable: Collection[str | None]) -> dict[str, str]:
    """The engine has said which are `playable`; this only finds the words."""

    def of_card(card: Card, handle: str) -> str:
        if handle in playable:
            return TARGETS[card.kind]
        if card.cost > position.me.mana:
            return f"It costs {card.cost} mana, and you have {position.me.mana}."
        return LACKS[card.kind]

    def of_creature(creature: Creature, lane: int) -> str:
        if creature.has_attacked:
            return "It has already attacked in this turn."
        if not creature.ready:
            return "It has only just arrived, and can attack from your next turn on."
        if position.board[ENEMY, lane].has(game.Keyword.GUARD).any():
            return "Choose a Guard in its lane, since those must be attacked first."
        return "Choose the opponent, or an enemy creature in its lane."

    hand = {f"near-hand-{at}": card for at, card in enumerate(position.hand) if card.present}
    return {handle: of_card(card, handle) for handle, card in hand.items()} | {
        f"near-{lane}-{place}": of_creature(position.board[OWN, lane, place], lane)
        for lane, place in np.ndindex(game.LANES, LANE_SIZE)
        if position.board.present[OWN, lane, place]
    }


def warning_of(rules: Rules, battle: Battle) -> str:
    """Of the health that the start of the mover's next turn may cost."""
    me, causes = battle.position.me, []
    if me.deck_size < me.draws + SPARE_CARDS:
        left = counted(int(me.deck_size), "card")
        causes += [f"Your deck has {left} left, and you will draw {me.draws} or more."]
        causes += [empty_deck_rule(rules)]
    if battle.position.turn + 2 >= 2 * LATE_ROUND:
        causes += [f"After round {LATE_ROUND}, each turn costs health."]
    if causes and (loss := me.health - int(_health_next_turn(rules, battle))):
        causes += [f"As things stand, you will lose {loss} health as your next turn starts."]
    return " ".join(causes)


@functools.partial(jax.jit, static_argnums=0)
def _health_next_turn(rules: Rules, battle: Battle) -> jax.Array:
    return end_turn(rules, end_turn(rules, battle)).position.me.health
