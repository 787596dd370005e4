"""What the referee sends a bot. Loads without JAX, because a bot must start fast."""

import re
import reprlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxlocm.game.rules import (
    DECK_SIZE,
    HAND_SIZE,
    LANE_SIZE,
    LANES,
    LOCM_12,
    LOCM_15,
    MAX_MANA,
    OFFER_SIZE,
    POOL_SIZE,
    STARTING_HEALTH,
    Kind,
    Rules,
    keyword_bits,
    keyword_letters,
)
from jaxlocm.system.errors import JaxlocmError

IN_HAND, ON_OWN_BOARD, ON_ENEMY_BOARD = 0, 1, -1
MOST_ACTIONS = 4 * HAND_SIZE  # in a turn: six attacks, then each card and two more attacks
KEYWORDS = re.compile("[B-][C-][D-][G-][L-][W-]")
FIELDS_OF_A_CARD_IN_1_0 = 11
LIKE_1_0 = "this looks like LOCM 1.0, the game with one lane, which is not supported"
NUMBER = re.compile("-?[0-9]{1,9}")

# The values that the engine's packed fields can hold.
LIMITS = {
    "id": (0, 255),
    "location": (-1, 1),
    "kind": (0, 3),
    "cost": (0, MAX_MANA),
    "attack": (-128, 127),
    "defense": (-128, 127),
    "own_health": (-32, 31),
    "enemy_health": (-32, 31),
    "draw": (0, 15),
    "area": (0, 2),
    "max_mana": (0, MAX_MANA + 1),
    "deck_size": (0, DECK_SIZE),
    "rune": (0, STARTING_HEALTH - 5),
    "draws": (0, 10**6),
    "hand_size": (0, HAND_SIZE),
    "action_count": (0, MOST_ACTIONS),
    "card_count": (0, POOL_SIZE),
}
BOARD_LIMITS = LIMITS | {"attack": (0, 10**4), "defense": (1, 10**4), "lane": (0, LANES - 1)}


class CardLine(NamedTuple):
    id: int
    instance: int
    location: int
    kind: int
    cost: int
    attack: int
    defense: int
    keywords: int
    own_health: int
    enemy_health: int
    draw: int
    area: int
    lane: int

    def text(self, rules: Rules) -> str:
        values: list[object] = list(self)
        values[CardLine._fields.index("keywords")] = keyword_letters(self.keywords)
        if not rules.areas:
            del values[CardLine._fields.index("area")]
        return " ".join(map(str, values))


NO_CARD = CardLine(-1, *[0] * (len(CardLine._fields) - 1))


def padded(cards: list[CardLine], size: int) -> list[CardLine]:
    return cards + [NO_CARD] * (size - len(cards))


class PlayerLine(NamedTuple):
    health: int
    max_mana: int
    deck_size: int
    rune: int
    draws: int

    def text(self, rules: Rules) -> str:
        rune = f" {self.rune}" if rules.runes else ""
        return f"{self.health} {self.max_mana} {self.deck_size}{rune} {self.draws}"


class Turn(NamedTuple):
    """The input for one turn, of deck building or of battle."""

    rules: Rules
    me: PlayerLine
    enemy: PlayerLine
    enemy_hand_size: int
    enemy_actions: list[str]  # each as "cardId ACTION a b"
    cards: list[CardLine]

    @property
    def is_deck_building(self) -> bool:
        return self.me.max_mana == 0

    def at(self, location: int) -> list[CardLine]:
        return [card for card in self.cards if card.location == location]

    def slots(self) -> list[CardLine]:
        """The hand's 8 and then the board's 12, as the engine lays them out."""
        slots = padded(self.at(IN_HAND), HAND_SIZE)
        for side in (self.at(ON_OWN_BOARD), self.at(ON_ENEMY_BOARD)):
            for lane in range(LANES):
                slots += padded([card for card in side if card.lane == lane], LANE_SIZE)
        return slots

    def lines(self) -> list[str]:
        return [
            self.me.text(self.rules),
            self.enemy.text(self.rules),
            f"{self.enemy_hand_size} {len(self.enemy_actions)}",
            *self.enemy_actions,
            str(len(self.cards)),
            *(card.text(self.rules) for card in self.cards),
        ]

    def message(self) -> str:
        """Exactly as the referee sends it, with a space at the end of each card's line."""
        lines = self.lines()
        first_card = len(lines) - len(self.cards)
        return "".join(line + " " * (at >= first_card) + "\n" for at, line in enumerate(lines))


def deck_turn(rules: Rules, cards: list[CardLine], seat: int, picks_made: int) -> Turn:
    """The input that offers `cards`. In a draft the second player sees the first's pick counted."""
    me = PlayerLine(STARTING_HEALTH, 0, picks_made, (STARTING_HEALTH - 5) * rules.runes, 0)
    return Turn(rules, me, me._replace(deck_size=picks_made + seat * rules.draft), 0, [], cards)


def read_turns(lines: Iterable[str]) -> Iterator[Turn]:
    """Yields each turn as soon as its last line is in. Errors name the line."""
    number = 0

    def filled_lines() -> Iterator[list[str]]:
        nonlocal number
        for line in lines:
            number += 1
            if words := line.lstrip("\ufeff").split():
                yield words

    source = filled_lines()
    try:
        for first_line in source:
            yield _read_turn(first_line, source)
    except JaxlocmError as error:
        raise JaxlocmError(f"line {number}: {error}") from None


def _read_turn(first_line: list[str], source: Iterator[list[str]]) -> Turn:
    def following() -> list[str]:
        if (words := next(source, None)) is None:
            raise JaxlocmError("the input ends in the middle of a turn")
        return words

    rules = LOCM_12 if len(first_line) == len(PlayerLine._fields) else LOCM_15
    me, enemy = _player(rules, first_line), _player(rules, following())
    if len(counts := following()) == 1 and NUMBER.fullmatch(counts[0]):  # 1.0 first sent no actions
        raise JaxlocmError(f"expected 'hand_size action_count', got {_quoted(counts)}; {LIKE_1_0}")
    hand_size, action_count = _numbers(counts, ["hand_size", "action_count"]).values()
    actions = [_enemy_action(following()) for _ in range(action_count)]
    (card_count,) = _numbers(following(), ["card_count"]).values()
    turn = Turn(rules, me, enemy, hand_size, actions, [])
    offered = OFFER_SIZE if rules.draft else POOL_SIZE
    if turn.is_deck_building and card_count != offered:
        hint = f"; {LIKE_1_0}" * (card_count == OFFER_SIZE)  # its players' lines had four numbers
        raise JaxlocmError(f"LOCM {rules.version} offers {offered} cards, not {card_count}{hint}")
    for _ in range(card_count):
        turn.cards.append(card := parse_card(rules, following()))
        if not turn.is_deck_building:
            _check_room(turn, card)
    return turn


def _check_room(turn: Turn, card: CardLine) -> None:
    alongside = turn.at(card.location)
    if card.location == IN_HAND and len(alongside) > HAND_SIZE:
        raise JaxlocmError(f"a hand holds at most {HAND_SIZE} cards")
    if card.location != IN_HAND and sum(c.lane == card.lane for c in alongside) > LANE_SIZE:
        raise JaxlocmError(f"a lane holds at most {LANE_SIZE} creatures of each player")


def _player(rules: Rules, words: list[str]) -> PlayerLine:
    names = [name for name in PlayerLine._fields if name != "rune" or rules.runes]
    return PlayerLine(**{"rune": 0} | _numbers(words, names))


def _enemy_action(words: list[str]) -> str:
    numbers = [words[0], *words[2:4]]
    if (
        len(words) < 4
        or words[1] not in ("SUMMON", "USE", "ATTACK")
        or not all(map(NUMBER.fullmatch, numbers))
    ):
        raise JaxlocmError(f"expected 'cardId ACTION a b', got {_quoted(words)}")
    return " ".join(words[:4])


def parse_card(rules: Rules, words: list[str]) -> CardLine:
    names = [name for name in CardLine._fields if name != "area" or rules.areas]
    at = names.index("keywords")
    if len(words) == FIELDS_OF_A_CARD_IN_1_0 and KEYWORDS.fullmatch(words[at]):
        raise JaxlocmError(f"the card {_quoted(words)} has no lane; {LIKE_1_0}")
    _check_length(words, names)
    if not KEYWORDS.fullmatch(words[at]):
        raise JaxlocmError(f"keywords must look like BCDGLW or -C---W, got {_quoted([words[at]])}")
    on_board = words[names.index("location")] != str(IN_HAND)
    words = [*words[:at], str(keyword_bits(words[at])), *words[at + 1 :]]
    card = CardLine(**{"area": 0} | _numbers(words, names, BOARD_LIMITS if on_board else LIMITS))
    if card.kind == Kind.CREATURE and (card.attack < 0 or card.defense < 1):
        raise JaxlocmError("a creature needs attack of at least 0 and defense of at least 1")
    return card


def _numbers(
    words: list[str], names: list[str], limits: dict[str, tuple[int, int]] = LIMITS
) -> dict[str, int]:
    _check_length(words, names)
    for name, word in zip(names, words, strict=True):
        if not NUMBER.fullmatch(word):
            raise JaxlocmError(f"{name} must be a whole number, got {_quoted([word])}")
        if name in limits and not limits[name][0] <= int(word) <= limits[name][1]:
            raise JaxlocmError("{} must be from {} to {}, got {}".format(name, *limits[name], word))
    return dict(zip(names, map(int, words), strict=True))


def _check_length(words: list[str], names: list[str]) -> None:
    if len(words) != len(names):
        raise JaxlocmError(f"expected '{' '.join(names)}', got {_quoted(words)}")


def _quoted(words: list[str]) -> str:
    shortener = reprlib.Repr()
    shortener.maxstring = 60
    return shortener.repr(" ".join(words))
