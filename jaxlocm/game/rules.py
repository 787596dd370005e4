"""The game's constants, and what differs between its versions. Loads without JAX."""

from dataclasses import dataclass
from typing import Final, NamedTuple

from jaxlocm.system.errors import unknown_name

DECK_SIZE: Final = 30
HAND_SIZE: Final = 8
LANES: Final = 2
LANE_SIZE: Final = 3
OPENING_HAND: Final = 4  # the second player has one more
STARTING_HEALTH: Final = 30
MAX_MANA: Final = 12
LATE_ROUND: Final = 50  # from here on, starting a turn hurts
FATIGUE_DAMAGE: Final = 10
HEALTH_PER_DRAW: Final = 5

POOL_SIZE: Final = 120
MAX_COPIES: Final = 2
DRAFT_CARDS: Final = 60
OFFER_SIZE: Final = 3

OWN, ENEMY = 0, 1  # the sides of the board, as the player to move sees them


class Kind:
    CREATURE: Final = 0
    GREEN: Final = 1
    RED: Final = 2
    BLUE: Final = 3


class Area:
    TARGET: Final = 0
    LANE: Final = 1
    BOTH_LANES: Final = 2


class Keyword:
    BREAKTHROUGH: Final = 1
    CHARGE: Final = 2
    DRAIN: Final = 4
    GUARD: Final = 8
    LETHAL: Final = 16
    WARD: Final = 32


KEYWORD_LETTERS: Final = "BCDGLW"  # in the order of their bits


def keyword_bits(letters: str) -> int:
    return sum(1 << bit for bit, letter in enumerate(KEYWORD_LETTERS) if letter in letters)


def keyword_letters(bits: int) -> str:
    return "".join(letter if bits >> bit & 1 else "-" for bit, letter in enumerate(KEYWORD_LETTERS))


class GivenCard(NamedTuple):
    kind: int
    cost: int
    attack: int
    defense: int
    keywords: int
    own_health: int
    enemy_health: int
    draw: int
    area: int


def is_deck_file(decks: str) -> bool:
    """Or else it is the name of a deck builder."""
    return decks.lower().endswith((".csv", ".tsv", ".txt"))


@dataclass(frozen=True)
class Rules:
    """A version of the game. It is static under `jit`, so a rule that is off costs nothing."""

    version: str
    draft: bool  # decks come from 30 offers of 3 fixed cards, not from a generated pool
    runes: bool  # runes, not a count of health lost, give extra draws and punish an empty deck
    areas: bool  # cards may have an area
    given_deck: tuple[GivenCard, ...] = ()  # every pool then holds these cards

    @property
    def pool_size(self) -> int:
        return DECK_SIZE * OFFER_SIZE if self.draft else POOL_SIZE


LOCM_15: Final = Rules("1.5", draft=False, runes=False, areas=True)
LOCM_12: Final = Rules("1.2", draft=True, runes=True, areas=False)
VERSIONS: Final = {rules.version: rules for rules in (LOCM_15, LOCM_12)}


def rules_named(version: str) -> Rules:
    if not isinstance(version, str) or version not in VERSIONS:
        raise unknown_name("rules version", version, VERSIONS)
    return VERSIONS[version]
