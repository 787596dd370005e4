"""What the older formats of a config meant. Each is a frozen table of the defaults that it had.

A new format adds a table here, and moves the presets that it rewrites to `configs/format-N/`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CONFIG_FORMAT = 4  # summaries and trials share this number

_FORMAT_3 = {
    "relations": False,
    "lethal_features": False,
    "deck_depth": 1,
    "num_envs": 256,
    "gae_lambda": 0.85,
    "value_weight": 1.0,
    "games": 600_000,
    "minutes": 3.7,
}
_FORMAT_2 = {"deck_entropy_weight": 0.003, "games_per_deck": 4} | _FORMAT_3
_ONLY_FORMAT_1 = {
    "optimizer": "adam",
    "action_head": "totals",
    "deck_head": "policy",
    "product_features": False,
    "games_per_deck": 1,
    "sample_share": 1.0,
    "champion": False,
    "games": 200_000,
    "minutes": None,
    "deck_width": 32,
    "deck_curve": False,
    "num_envs": 512,
    "minibatches": 16,
    "learning_rate": 3e-3,
    "entropy_weight": 0.01,
    "deck_entropy_weight": 0.01,
    "chunks_per_checkpoint": 10,
}
_FORMAT_1 = _ONLY_FORMAT_1 | _FORMAT_2 | _ONLY_FORMAT_1  # its own first, which a warning names
_DEFAULTS: dict[int, dict[str, Any]] = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3, CONFIG_FORMAT: {}}
_FORMER_DEEP_SETS = {"width": 24, "depth": 1}  # the other encoders' sizes have not changed

# Every release wrote all of these into the configs that it stored, and no user does.
ALWAYS_STORED = {
    *("rules", "decks", "algorithm", "encoder", "width", "depth", "deck_input", "outcome_features"),
    *("critic", "deck_width", "deck_curve", "auto_pass", "shaping", "resource_weight"),
    *("turn_penalty", "decompose_reward", "turn_options", "memory_turns"),
}


def defaults_of(version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that lie under these settings in that format, where they may differ from today's."""
    is_deep_sets = str(settings.get("encoder", "deep-sets")).lower() == "deep-sets"
    table = _DEFAULTS[version] | (_FORMER_DEEP_SETS if is_deep_sets and version <= 3 else {})
    if "games" in settings:  # which are then the whole budget
        table.pop("minutes", None)
    return table


@dataclass(frozen=True)
class Origin:
    """How a config was asked for. It has no part in comparing or storing configs."""

    source: str | None = None
    changes: tuple[dict[str, Any], ...] = ()  # laid over that, one after another
    format: int = CONFIG_FORMAT  # whose defaults lie under it
    release: int = CONFIG_FORMAT  # it was read as the release of this format would have read it
    given: dict[str, Any] = field(default_factory=dict)  # by a preset or `init`, not by the user
    inherited: dict[str, Any] = field(default_factory=dict)  # from `init`, and set by no one since
    varied: frozenset[str] = frozenset()  # by a study

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)


Arrays = dict[str, np.ndarray]

# For each format: what its names match, and what that became in the next format.
RENAMED = {
    1: {
        r"^optimizer_state\.1\.": "optimizer_state.0.",
        r"^builds\.": "episodes.decks.",
        r"^notes\.roles": "episodes.roles",
        r"^notes\.pool\.": "episodes.auxiliary.0.",
    },
    2: {
        r"^states\.battle\.": "tables.battles.",
        r"^states\.terminated": "tables.ended",
        r"^episodes\.(decks\.)?(pool|picks|log_probs|roles)": r"tables.decks.\2",
        r"^episodes\.auxiliary\.0\.": "tables.decks.pool.",
        r"^league\.rival$": "own.opponent",
        r"^(league|target_params)\.": "own.",
        r"^replay\.histories\.": "tables.memories.0.",
        r"^replay\.": "own_per_env.",
        r"\.ends\.": ".afterstates.",
        r"\.observation\.history$": ".observation.recent_turns",
    },
}
# Formats 1 and 2 lack some of these, and a run goes on with zeros: no move waits, no credit is due.
NEW_IN_FORMAT_3 = "tables.", "deck_credit", "own_per_env.waiting."


def migrated(arrays: Arrays, checkpoint_format: int) -> Arrays:
    for older in range(checkpoint_format, len(RENAMED) + 1):
        for old, new in RENAMED[older].items():
            arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    if checkpoint_format < 3 and "tables.ended" in arrays:
        for word in ("stats", "traits"):
            arrays[f"tables.decks.cards.{word}"] = arrays[f"tables.battles.decks.{word}"]
        # The fixed opponent had the role 2, even with no frozen copy before it.
        if "tables.decks.roles" in arrays and "own.copies" not in arrays:
            arrays["tables.decks.roles"] = np.minimum(arrays["tables.decks.roles"], 1)
    return arrays


def may_lack(name: str, checkpoint_format: int) -> bool:
    return checkpoint_format < 3 and name.startswith(NEW_IN_FORMAT_3)
