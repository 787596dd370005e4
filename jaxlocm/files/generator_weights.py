"""The generator's weights, from a file in the layout of the referee's `cardWeights.json`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlocm.game.generator import AREA_KEEPS_PERCENT, DRAW_PRICES, HEALTH_PRICES
from jaxlocm.game.rules import AREA_NAMES, KEYWORD_NAMES, Weights
from jaxlocm.system.errors import JaxlocmError, located, require_format, unknown_name
from jaxlocm.system.files import read_text
from jaxlocm.system.spelling import as_path

WEIGHTS_FORMAT = 1
HEAVIEST = 1e9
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
    text = read_text(as_path(source, "generator"))
    with located(str(source)):
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise JaxlocmError(f"not valid JSON ({error})") from None
        return _weights(document)


def _weights(document: Any) -> Weights:
    if not isinstance(document, Mapping):
        raise JaxlocmError("the generator's weights are a JSON object")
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
