"""Files that change how a game is dealt: card sets, the generator's weights and draft values."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxlocm.card_files.cards import every_copy, read_deck, read_set
from jaxlocm.game.decks import AREA_KEEPS_PERCENT, DRAW_PRICES, HEALTH_PRICES, draft_cards
from jaxlocm.game.rules import AREA_NAMES, KEYWORD_NAMES, MOST_POOLS, Rules, Weights, is_deck_file
from jaxlocm.system.errors import (
    JaxlocmError,
    as_path,
    located,
    require_format,
    unknown_name,
    whole_number,
)
from jaxlocm.system.files import read_text, write_text
from jaxlocm.system.package import generator_file

WEIGHTS_FORMAT = 1
VALUES_FORMAT = 1
HEAVIEST = 1e9
LARGEST_VALUE = 1e30
Price = tuple[float, int]  # what a budget is multiplied by, and what is then taken from it


def _numbered(prices: tuple[int, ...], sign: int = 1) -> dict[str, Price]:
    return {str(sign * option): (1, price) for option, price in enumerate(prices)}


# For each of the referee's sections: our field, and the options in our order.
SECTIONS: dict[str, tuple[str, Mapping[str, Price]]] = {
    "typeProbabilities": (
        "kind",
        dict.fromkeys(("creature", "itemGreen", "itemRed", "itemBlue"), (1, 0)),
    ),
    "manaCurve": ("cost", _numbered((0,) * len(Weights().cost))),
    "areaProbabilities": (
        "area",
        {
            name: (percent / 100, 0)
            for name, percent in zip(AREA_NAMES, AREA_KEEPS_PERCENT, strict=True)
        },
    ),
    "keywordNumberProbabilities": ("keyword_count", _numbered((0,) * len(Weights().keyword_count))),
    "keywordProbabilities": ("keyword", dict.fromkeys(KEYWORD_NAMES, (1, 1))),
    "drawProbabilities": ("draw", _numbered(DRAW_PRICES)),
    "myHealthProbabilities": ("healing", _numbered(HEALTH_PRICES)),
    "oppHealthProbabilities": ("damage", _numbered(HEALTH_PRICES, sign=-1)),
}
FIXED: dict[str, object] = {
    "bonusAttackDistribution": {"mean": 1, "std": 2},
    "bonusDefenseDistribution": {"mean": 1, "std": 2},
}


def read_weights(source: str | Path | Mapping[str, Any]) -> Weights:
    """A section that is left out keeps the official weights; an option left out is never drawn."""
    if isinstance(source, Mapping):
        return _weights(source)
    document = _read_object(generator_file(source))
    with located(str(source)):
        return _weights(document)


def _read_object(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise JaxlocmError(f"{path} must hold a JSON object")
    return document


def _weights(document: Mapping[str, Any]) -> Weights:
    require_format("weights", document.get("format", 1), WEIGHTS_FORMAT)
    fields = {}
    for name, section in document.items():
        if name in SECTIONS:
            field, prices = SECTIONS[name]
            with located(name):
                fields[field] = _section(section, prices)
        elif name in FIXED:
            if section != FIXED[name]:
                raise JaxlocmError(f"{name} must stay {FIXED[name]}: only weights can be changed")
        elif name != "format":
            raise unknown_name("section", name, SECTIONS)
    return Weights(**fields)


def _section(section: Any, prices: Mapping[str, Price]) -> tuple[float, ...]:
    if isinstance(section, Mapping):
        section = [{"name": name, "weight": weight} for name, weight in section.items()]
    if not isinstance(section, list) or not all(isinstance(each, dict) for each in section):
        raise JaxlocmError(
            "expected weights by name, or a list of objects with a name and a weight"
        )
    weights = dict.fromkeys(prices, 0.0)
    for option in section:
        name, weight = str(option.get("name")), option.get("weight")
        if name not in prices:
            raise unknown_name("option", name, prices)
        if type(weight) not in (int, float) or not 0 <= weight <= HEAVIEST:
            raise JaxlocmError(f"the weight of {name} must be a number from 0 to {HEAVIEST:g}")
        factor, price = prices[name]
        if (option.get("multCost", factor), option.get("addCost", price)) != (factor, price):
            raise JaxlocmError(
                f"the price of {name} must stay as it is: only weights can be changed"
            )
        weights[name] = weight
    if not any(weights.values()):
        raise JaxlocmError("at least one weight must be more than 0")
    return tuple(weights.values())


def read_draft_values(path: Path, rules: Rules) -> Float[np.ndarray, " cards"]:
    """In the order of the cards' ids."""
    if not rules.draft:
        raise JaxlocmError(f"{path} holds draft values, and LOCM {rules.version} has no draft")
    document = _read_object(path)
    require_format(f"{path}:", document.get("format", 1), VALUES_FORMAT)
    values = document.get("values")
    if not isinstance(values, list) or not all(
        type(value) in (int, float) and abs(value) <= LARGEST_VALUE for value in values
    ):
        raise JaxlocmError(f"{path}: values must be a list of finite numbers")
    if len(values) != (count := draft_cards(rules).shape[0]):
        raise JaxlocmError(f"{path} has {len(values)} values, and there are {count} cards")
    return np.array(values, np.float32)


def write_draft_values(path: Path, values: np.ndarray, made_by: Mapping[str, Any]) -> None:
    document = {"format": VALUES_FORMAT, "made_by": made_by, "values": values.tolist()}
    write_text(path, json.dumps(document, indent=1) + "\n")


def customised(
    rules: Rules,
    decks: Sequence[str | None] = (),
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
    pools: int | None = None,
) -> Rules:
    """`decks` has one entry for both players, or one for each; only files matter here."""
    files = [name for name in decks if name is not None and is_deck_file(name)]
    if files and len(files) < len(decks):
        raise JaxlocmError("if one player's deck is a file, the other's must be too")
    if bool(files) + (cards is not None) + (generator is not None) > 1:
        raise JaxlocmError("give only one of a deck's file, a set of cards and a generator")
    if pools is not None:
        if files:
            raise JaxlocmError("pools: a game with a deck's file has no pool")
        if (count := whole_number("pools", pools, least=1)) > MOST_POOLS:
            raise JaxlocmError(f"pools must be at most {MOST_POOLS:,}, not {count:,}")
        rules = dataclasses.replace(rules, pools=count)
    if generator is not None:
        if rules.draft:
            raise JaxlocmError(f"LOCM {rules.version} has no generator; give it a set of cards")
        return dataclasses.replace(rules, weights=read_weights(generator))
    if cards is not None:
        return dataclasses.replace(
            rules, card_set=read_set(as_path(cards, "cards"), rules.card_limits)
        )
    given = (every_copy(read_deck(as_path(file), rules.card_limits)) for file in files)
    return dataclasses.replace(rules, given_decks=tuple(given))
