"""What the referee and a bot send each other. Loads without JAX, as a bot must start fast."""

import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxlocm.game.rules import (
    DECK_SIZE,
    HAND_SIZE,
    HEALTH_PER_DRAW,
    LANE_SIZE,
    LANES,
    LOCM_12,
    LOCM_15,
    MAX_COPIES,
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
    "rune": (0, STARTING_HEALTH - HEALTH_PER_DRAW),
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
        return "\n".join([*lines[:first_card], *(f"{line} " for line in lines[first_card:]), ""])


def deck_turn(rules: Rules, cards: list[CardLine], seat: int, picks_made: int) -> Turn:
    """The input that offers `cards`. In a draft the second player sees the first's pick counted."""
    rune = STARTING_HEALTH - HEALTH_PER_DRAW if rules.runes else 0
    me = PlayerLine(STARTING_HEALTH, 0, picks_made, rune, 0)
    enemy = me._replace(deck_size=picks_made + seat) if rules.draft else me
    return Turn(rules, me, enemy, 0, [], cards)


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
    hand_size, action_count = _numbers(following(), ["hand_size", "action_count"]).values()
    actions = [_enemy_action(following()) for _ in range(action_count)]
    (card_count,) = _numbers(following(), ["card_count"]).values()
    turn = Turn(rules, me, enemy, hand_size, actions, [])
    offered = OFFER_SIZE if rules.draft else POOL_SIZE
    if turn.is_deck_building and card_count != offered:
        raise JaxlocmError(f"LOCM {rules.version} offers {offered} cards, not {card_count}")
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
    action = " ".join(words[:4])  # free text may follow
    if not re.fullmatch(f"{NUMBER.pattern} (SUMMON|USE|ATTACK)( {NUMBER.pattern}){{2}}", action):
        raise JaxlocmError(f"expected 'cardId ACTION a b', got {_quoted(words)}")
    return action


def parse_card(rules: Rules, words: list[str]) -> CardLine:
    names = [name for name in CardLine._fields if name != "area" or rules.areas]
    at = names.index("keywords")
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
    return repr(" ".join(words)[:60])


# The bots' answers.

VERBS = ("PASS", "SUMMON", "USE", "ATTACK")
INTEGER = re.compile("[+-]?[0-9]{1,10}")


class Command(NamedTuple):
    """An action in the protocol's terms: instance ids, with a lane or -1 as the target."""

    verb: str
    source: int = 0
    target: int = 0

    def __str__(self) -> str:
        return "PASS" if self.verb == "PASS" else f"{self.verb} {self.source} {self.target}"


PASS_COMMAND = Command("PASS")


def parse_command(text: str) -> Command:
    verb, *arguments = text.split(" ", 3)  # free text may follow
    if verb not in VERBS:
        raise JaxlocmError(f"{reprlib.repr(text)} is not one of {', '.join(VERBS)}")
    return PASS_COMMAND if verb == "PASS" else Command(verb, *_integers(text, arguments, 2))


def parse_battle_answer(answer: str) -> list[Command]:
    return [parse_command(part) for part in _parts(answer)]


def parse_constructed_answer(answer: str) -> list[int]:
    """The 30 card ids of a 1.5 deck."""
    picks: list[int] = []

    def first_allowed() -> int:
        return next(card for card in range(POOL_SIZE) if picks.count(card) < MAX_COPIES)

    for part in _parts(answer):
        verb, *arguments = part.split(" ", 2)
        if part == "PASS":
            while len(picks) < DECK_SIZE:
                picks.append(first_allowed())
            continue
        if verb not in ("CHOOSE", "PASS"):
            raise JaxlocmError(f"{reprlib.repr(part)} is neither CHOOSE nor PASS")
        card = first_allowed() if verb == "PASS" else _integers(part, arguments, 1)[0]
        if not 0 <= card < POOL_SIZE or picks.count(card) == MAX_COPIES:
            raise JaxlocmError(f"card {card} is not in the pool, or was already chosen twice")
        if len(picks) == DECK_SIZE:
            raise JaxlocmError(f"more than {DECK_SIZE} cards were chosen")
        picks.append(card)
    if len(picks) < DECK_SIZE:
        raise JaxlocmError(f"{len(picks)} cards were chosen, not {DECK_SIZE}")
    return picks


def parse_draft_answer(answer: str, offer: list[int]) -> int:
    """Which of the offered card ids a 1.2 bot keeps, as a place in the offer."""
    verb, *arguments = answer.split(" ", 2)
    if verb == "PASS":
        return 0
    options = {"PICK": list(range(len(offer))), "CHOOSE": offer}.get(verb)
    if options is None or (choice := _integers(answer, arguments, 1)[0]) not in options:
        raise JaxlocmError(f"{reprlib.repr(answer)} does not pick one of the three cards")
    return options.index(choice)


def _parts(answer: str) -> list[str]:
    return [part.strip() for part in answer.split(";") if part.strip()]


def _integers(text: str, words: list[str], count: int) -> list[int]:
    numbers = [int(word) for word in words[:count] if INTEGER.fullmatch(word)]
    if len(numbers) < count or not all(-(2**31) <= number < 2**31 for number in numbers):
        raise JaxlocmError(f"{reprlib.repr(text)} lacks a whole number")
    return numbers


# The referees' instance ids, and what they tell of the seat and the turn.
#
# The 2022 contest's referee for 1.5 numbers the picks from 1 to 60, as that contest's entries
# expect, and gives each copy that an area places the next unused id. Today's referee, and ours,
# number the picks 0, 2, 4... and give a copy its original's id plus 1.

LAST_PICK_2022 = 2 * DECK_SIZE
UNKNOWN = -2  # names no card, so a command with it is skipped


def ids_of_2022(copies: Sequence[int]) -> dict[int, int]:
    """By today's ids. `copies` are those placed so far, in order."""
    picks = range(0, 2 * LAST_PICK_2022, 2)
    return {instance: number for number, instance in enumerate([*picks, *copies], start=1)}


def renumbered_command(command: Command, ids: Mapping[int, int]) -> Command:
    if command == PASS_COMMAND:
        return command
    keeps_target = command.verb == "SUMMON" or command.target == -1
    target = command.target if keeps_target else ids.get(command.target, UNKNOWN)
    return Command(command.verb, ids.get(command.source, UNKNOWN), target)


def renumbered_turn(turn: Turn, ids: Mapping[int, int]) -> Turn:
    actions = [action.split(" ", 1) for action in turn.enemy_actions]
    return turn._replace(
        enemy_actions=[
            f"{card} {renumbered_command(parse_command(text), ids)}" for card, text in actions
        ],
        cards=[card._replace(instance=ids.get(card.instance, UNKNOWN)) for card in turn.cards],
    )


def guess_turn_number(turn: Turn) -> int:
    """The first player never has a bonus, so until it stops growing its mana counts the rounds."""
    is_second = _is_second(turn)
    rounds = max((turn.enemy if is_second else turn.me).max_mana, 1)
    return 2 * (rounds - 1) + is_second


def _is_second(turn: Turn) -> bool:
    if turn.me.max_mana == 1 or turn.enemy.max_mana > MAX_MANA:
        return False
    # The second player's bonus outlasts its first turn, so only then does it face a single mana.
    if turn.enemy.max_mana == 1 or turn.me.max_mana > MAX_MANA:
        return True
    own = [card.instance for card in turn.cards if card.location != ON_ENEMY_BOARD]
    if turn.rules.draft:
        return any(instance % 2 == 0 for instance in own)
    hand = [card.instance for card in turn.at(IN_HAND)]
    if any(instance % 2 for instance in hand):  # numbered as in 2022
        return min(hand) > DECK_SIZE
    return bool(own) and min(own) >= 2 * DECK_SIZE
