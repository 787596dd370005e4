"""What the words of a card table mean: its header, and the types of card."""

import difflib
import functools
import re
import unicodedata
from collections import Counter

from jaxlocm.system.errors import JaxlocmError, unknown_name

EFFECTS = ("own_health", "enemy_health", "draw")
REQUIRED = ("type", "cost", "attack", "defense")
COLUMNS = ("name", *REQUIRED, "copies", "keywords", *EFFECTS, "area")
IGNORED = ""
LONGEST_HEADING = 100  # the rest is not read

OTHER_SPELLINGS = {
    "card": "name",
    "card_name": "name",
    "card_type": "type",
    "defence": "defense",
    "count": "copies",
    "quantity": "copies",
    "abilities": "keywords",
    "my_health": "own_health",
    "my_health_change": "own_health",
    "player_hp": "own_health",
    "opponent_health": "enemy_health",
    "opponent_health_change": "enemy_health",
    "enemy_hp": "enemy_health",
    "card_draw": "draw",
}


def _health_of(*owners: str) -> list[str]:
    return [
        "_".join(words) + change
        for owner in owners
        for health in ("health", "hp", "life")
        for words in ((owner, health), (health, owner))
        for change in ("", "_change")
    ]


# These could mean something else, so they count only in a table that lacks the column itself.
USUAL_WORDS = {
    "name": ["title"],
    "type": ["kind", "category", "types"],
    "cost": ["mana", "mana_cost", "manacost", "cost_mana", "cmc", "mp", "energy", "price"],
    "attack": ["atk", "att", "atq", "power", "pow", "strength", "damage", "dmg"],
    "defense": ["def", "health", "hp", "life", "toughness", "hit_points", "hitpoints"],
    "copies": ["qty", "amount", "copy", "num_copies", "number_of_copies"],
    "keywords": ["ability", "keyword", "traits", "mechanics", "skills"],
    "own_health": [*_health_of("own", "my", "self", "player", "hero", "your"), "heal", "healing"],
    "enemy_health": _health_of("enemy", "opponent", "opp", "foe"),
    "draw": ["draws", "draw_cards", "cards_drawn", "carddraw"],
    "area": ["aoe", "area_of_effect"],
}
MEANINGS = {word: column for column, words in USUAL_WORDS.items() for word in words}
MEANINGS |= OTHER_SPELLINGS


def kind_name(cell: str) -> str:
    """One of `KIND_NAMES`, if the cell names a type of card."""
    name = unicodedata.normalize("NFKC", cell[:LONGEST_HEADING]).lower().replace("item", "")
    return name.strip().strip(" _-").replace("unit", "creature")


def columns_of(cells: list[str]) -> list[str]:
    """The column that each cell of a header names, or `IGNORED`."""
    names = list(map(_spelt_out, cells))
    guesses = [IGNORED if name in COLUMNS else _guess(name) for name in names]
    counts, taken = Counter(guesses), set(names)
    return [
        name if name in COLUMNS else guess if guess not in taken and counts[guess] == 1 else IGNORED
        for name, guess in zip(names, guesses, strict=True)
    ]


def check_header(cells: list[str]) -> None:
    """A column of notes is passed over, but not what looks like a misspelling."""
    counts = Counter(columns := columns_of(cells))
    for name, column in dict(zip(map(_spelt_out, cells), columns, strict=True)).items():
        if column and counts[column] > 1:
            raise JaxlocmError(f"there are two columns named {column}")
        is_unknown = not column and not _guess(name)
        if is_unknown and difflib.get_close_matches(name, COLUMNS, cutoff=0.75):
            raise unknown_name("column", name, COLUMNS)


@functools.lru_cache(1024)
def _spelt_out(cell: str) -> str:
    words = unicodedata.normalize("NFKC", cell[:LONGEST_HEADING])
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", words)
    name = "_".join(words.lower().replace("-", " ").split())
    return OTHER_SPELLINGS.get(name, name)


@functools.lru_cache(1024)
def _guess(name: str) -> str:
    """By its words alone, or else without a unit in brackets, as in "Cost (mana)"."""
    for candidate in (name, re.sub(r"[(\[].*[)\]]$", "", name)):
        words = "_".join(re.findall(r"[^\W_]+", candidate))
        if column := words if words in COLUMNS else MEANINGS.get(words):
            return column
    return IGNORED
