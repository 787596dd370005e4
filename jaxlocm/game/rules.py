"""The game's constants, and what differs between its versions. Loads without JAX."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Final, NamedTuple, TypedDict

from jaxlocm.system.errors import JaxlocmError, known_name, unknown_name, whole_number

# The official game's sizes. The engine itself reads a game's from its `Sizes`, or from its shapes.
DECK_SIZE: Final = 30
HAND_SIZE: Final = 8
LANES: Final = 2
LANE_SIZE: Final = 3
STARTING_HEALTH: Final = 30
MAX_MANA: Final = 12  # and, in a game of any size, the highest cost

OPENING_HAND: Final = 4  # the second player has one more
LATE_ROUND: Final = 50  # from here on, starting a turn hurts
FATIGUE_DAMAGE: Final = 10
HEALTH_PER_DRAW: Final = 5

POOL_SIZE: Final = 120
MAX_COPIES: Final = 2
DRAFT_CARDS: Final = 60
OFFER_SIZE: Final = 3
MOST_POOLS: Final = 2**24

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
    deck_size: int = DECK_SIZE


class Layout(NamedTuple):
    """The places on the table, by which the actions of a battle are numbered. The pass is 0."""

    lanes: int
    lane_size: int
    hand_size: int

    @property
    def slots(self) -> int:
        """On one side of the board."""
        return self.lanes * self.lane_size

    @property
    def first_use(self) -> int:
        """After a summon for each card and lane."""
        return 1 + self.hand_size * self.lanes

    @property
    def first_attack(self) -> int:
        """After a use for each card, on the opponent and on every slot."""
        return self.first_use + self.hand_size * (1 + 2 * self.slots)

    @property
    def num_actions(self) -> int:
        """After an attack for each slot, on the opponent and on each place in its lane."""
        return self.first_attack + self.slots * (1 + self.lane_size)


# The packed fields of a hero and of a move hold no more, and a hand must hold the opening one.
SIZE_LIMITS: Final = {
    "lanes": (1, 4),
    "lane_size": (1, 6),
    "hand_size": (5, 12),
    "deck_size": (10, 30),
    "health": (1, 100),
    "max_mana": (1, 14),
}


class SizeChanges(TypedDict, total=False):
    """The keywords that change a game's sizes. None changes nothing."""

    lanes: int | None
    lane_size: int | None
    hand_size: int | None
    deck_size: int | None
    health: int | None
    max_mana: int | None


class Sizes(NamedTuple):
    """The numbers in the rules that a user may change. The defaults are the official game's."""

    lanes: int = LANES
    lane_size: int = LANE_SIZE
    hand_size: int = HAND_SIZE
    deck_size: int = DECK_SIZE
    health: int = STARTING_HEALTH
    max_mana: int = MAX_MANA

    @property
    def layout(self) -> Layout:
        return Layout(self.lanes, self.lane_size, self.hand_size)

    def changed(self, changes: Mapping[str, Any]) -> "Sizes":
        """With those of a user's `SizeChanges` that are given, which are checked."""
        checked = {}
        for name, value in changes.items():
            if name not in SIZE_LIMITS:
                raise unknown_name("keyword", name, SIZE_LIMITS)
            if value is not None:
                low, high = SIZE_LIMITS[name]
                checked[name] = whole_number(name, value, least=None)
                if not low <= checked[name] <= high:
                    raise JaxlocmError(f"{name} must be from {low} to {high}, not {value}")
        return self._replace(**checked)

    @property
    def unofficial(self) -> dict[str, int]:
        usual = self._field_defaults
        return {name: value for name, value in self._asdict().items() if value != usual[name]}

    def __str__(self) -> str:
        changes = [f"{name} = {value}" for name, value in self.unofficial.items()]
        return ", ".join(changes) or "the official sizes"


OFFICIAL_SIZES: Final = Sizes()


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
    draft: bool  # each pick is from an offer of 3 fixed cards, not from a generated pool
    runes: bool  # runes, not a count of health lost, give extra draws and punish an empty deck
    areas: bool  # cards may have an area
    given_decks: tuple[tuple[GivenCard, ...], ...] = ()  # every pool then holds these cards
    card_set: tuple[GivenCard, ...] = ()  # pools are drawn from these, and not the official cards
    weights: Weights = OFFICIAL_WEIGHTS
    sizes: Sizes = OFFICIAL_SIZES
    pools: int | None = None  # every deal has one of so many fixed pools

    def resized(self, sizes: Sizes) -> "Rules":
        return self if sizes == self.sizes else dataclasses.replace(self, sizes=sizes)

    def require_official_sizes(self, needs_them: str) -> None:
        if self.sizes != OFFICIAL_SIZES:
            raise JaxlocmError(f"{needs_them} can have only the official game, not {self.sizes}")

    @property
    def name(self) -> str:
        """As results give it, such as "LOCM 1.5 (lanes = 3)"."""
        return f"LOCM {self.version}" + (f" ({self.sizes})" if self.sizes.unofficial else "")

    @property
    def card_limits(self) -> CardLimits:
        highest_area = Area.BOTH_LANES * self.areas
        return CardLimits(KIND_NAMES, MAX_MANA, KEYWORD_LETTERS, highest_area, self.sizes.deck_size)

    @property
    def pool_size(self) -> int:
        return self.sizes.deck_size * OFFER_SIZE if self.draft else POOL_SIZE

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
