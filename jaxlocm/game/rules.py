"""The game's constants, and what differs between its versions. Loads without JAX."""

from dataclasses import dataclass
from typing import Any, Final, NamedTuple

from jaxlocm.system.errors import known_name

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


KIND_NAMES: Final = ("creature", "green", "red", "blue")


class Area:
    TARGET: Final = 0
    LANE: Final = 1
    BOTH_LANES: Final = 2


AREA_NAMES: Final = ("target", "lane1", "lane2")  # the referee's


class Keyword:
    BREAKTHROUGH: Final = 1
    CHARGE: Final = 2
    DRAIN: Final = 4
    GUARD: Final = 8
    LETHAL: Final = 16
    WARD: Final = 32


KEYWORD_LETTERS: Final = "BCDGLW"  # in the order of their bits
KEYWORD_NAMES: Final = ("breakthrough", "charge", "drain", "guard", "lethal", "ward")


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


class CardLimits(NamedTuple):
    """What a game lets a user's card have."""

    kinds: tuple[str, ...]
    highest_cost: int
    keywords: str
    highest_area: int


class Weights(NamedTuple):
    """How often the generator of 1.5 draws options 0, 1, 2... of each property."""

    kind: tuple[float, ...] = (4, 2, 2, 2)
    cost: tuple[float, ...] = (1,) * (MAX_MANA + 1)
    area: tuple[float, ...] = (50, 25, 25)
    keyword_count: tuple[float, ...] = (10, 5, 3, 2, 1, 1, 1)
    keyword: tuple[float, ...] = (1,) * len(KEYWORD_LETTERS)
    draw: tuple[float, ...] = (100, 50, 25, 25, 5)
    healing: tuple[float, ...] = (100, 50, 25, 25)
    damage: tuple[float, ...] = (100, 50, 25, 25)


OFFICIAL_WEIGHTS: Final = Weights()


def is_deck_file(decks: str) -> bool:
    """No builder's name has a dot or a slash."""
    return any(mark in decks for mark in "./\\") and not is_values_file(decks)


def is_values_file(decks: str) -> bool:
    return decks.lower().endswith(".json")


def is_builder_name(decks: str) -> bool:
    return not (is_deck_file(decks) or is_values_file(decks))


@dataclass(frozen=True)
class Rules:
    """A version of the game. It is static under `jit`, so a rule that is off costs nothing."""

    version: str
    draft: bool  # decks come from 30 offers of 3 fixed cards, not from a generated pool
    runes: bool  # runes, not a count of health lost, give extra draws and punish an empty deck
    areas: bool  # cards may have an area
    given_decks: tuple[tuple[GivenCard, ...], ...] = ()  # every pool then holds these cards
    card_set: tuple[GivenCard, ...] = ()  # pools are drawn from these, and not the official cards
    weights: Weights = OFFICIAL_WEIGHTS

    @property
    def card_limits(self) -> CardLimits:
        return CardLimits(KIND_NAMES, MAX_MANA, KEYWORD_LETTERS, Area.BOTH_LANES * self.areas)

    @property
    def pool_size(self) -> int:
        return DECK_SIZE * OFFER_SIZE if self.draft else POOL_SIZE

    @property
    def offer_size(self) -> int:
        return OFFER_SIZE if self.draft else POOL_SIZE


LOCM_15: Final = Rules("1.5", draft=False, runes=False, areas=True)
LOCM_12: Final = Rules("1.2", draft=True, runes=True, areas=False)
MINI: Final = "mini-tcg"  # another game, with rules of its own
VERSIONS: Final = {rules.version: rules for rules in (LOCM_15, LOCM_12)}


def version_named(version: Any) -> Any:
    """Gives "1.5" for 1.5, "locm-1.5" or "LOCM 1.5". What is no version's name is left as it is."""
    text = str(version).lower()
    if text == MINI:
        return MINI
    number = text.removeprefix("locm").lstrip("-_ ")
    return number if number in VERSIONS else version


def rules_named(version: Any) -> Rules:
    return VERSIONS[known_name("rules version", version_named(version), VERSIONS)]
