"""What a bot sends the referee, parsed exactly as strictly as the official one does."""

import re
import reprlib
from typing import NamedTuple

from jaxlocm.game.rules import DECK_SIZE, MAX_COPIES, POOL_SIZE
from jaxlocm.system.errors import JaxlocmError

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
        raise JaxlocmError(f"{reprlib.repr(text)} needs {count} whole number{'s' * (count > 1)}")
    return numbers
