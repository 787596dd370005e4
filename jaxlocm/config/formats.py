"""What a config of format 1 meant. Format 2 has other defaults, and so does not mean the same."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from jaxlocm.config.schema import Config

CONFIG_FORMAT = 2

ADDED_IN_FORMAT_2 = {
    "action_head": "totals",
    "deck_head": "policy",
    "product_features": False,
    "games_per_deck": 1,
    "sample_share": 1.0,
    "optimizer": "adam",
    "champion": False,
}
FORMAT_1_DEFAULTS = ADDED_IN_FORMAT_2 | {
    "games": 200_000,
    "deck_width": 32,
    "deck_curve": False,
    "num_envs": 512,
    "minibatches": 16,
    "learning_rate": 3e-3,
    "entropy_weight": 0.01,
    "deck_entropy_weight": 0.01,
    "chunks_per_checkpoint": 10,
}


def _upgraded(stored: Any) -> Any:
    is_of_format_1 = isinstance(stored, Mapping) and not ADDED_IN_FORMAT_2.keys() & stored.keys()
    return FORMAT_1_DEFAULTS | dict(stored) if is_of_format_1 else stored


StoredConfig = Annotated[Config, BeforeValidator(_upgraded)]
"""Within a JSON file, where a config lists every field that its release had."""
