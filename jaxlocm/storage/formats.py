"""What older formats meant. A file is upgraded as it is read, and no other code knows of them.

A new default needs a new format: freeze a complete table of the old ones here, and add fixtures.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError, model_validator

from jaxlocm.config.names import without_search
from jaxlocm.config.schema import BUDGET, FLAT_ENCODERS, MLPS, MOST_GAMES, Q_LEARNING
from jaxlocm.storage.locations import newest_in
from jaxlocm.system.errors import JaxlocmError, first_problem, require_format
from jaxlocm.system.files import read_text

CONFIG_FORMAT = 6  # checkpoints, summaries and trials hold configs, and so share this number
RUN_FORMAT = 2
DATASET_FORMAT = 2
NOT_RECORDED = "not recorded"  # in place of the fingerprint of an input

Json = dict[str, Any]

# fmt: off
_FORMAT_4: Json = {
    "rules": "1.5", "decks": "learned", "cards": None, "generator": None, "algorithm": "ppo",
    "options": {}, "init": None, "seed": 0, "games": 1_000_000, "minutes": 3.7, "clock": "wall",
    "allow_cpu": True, "encoder": "deep-sets", "width": 20, "depth": 3, "deck_input": "none",
    "action_head": "creatures", "outcome_features": True, "product_features": True,
    "relations": False, "lethal_features": False, "history": False, "memory": "none",
    "critic": "informed", "deck_head": "values", "deck_width": 64, "deck_depth": 2,
    "deck_curve": True, "precision": "float32", "num_envs": 512, "rollout_steps": 32,
    "minibatches": 8, "epochs": 1, "sample_share": 0.5, "games_per_deck": 4, "auto_pass": True,
    "refresh_games": None, "league_size": 1, "frozen_share": 1.0, "fixed_opponent": None,
    "fixed_share": 1.0, "shaping": "none", "optimizer": "muon", "learning_rate": 8e-3,
    "learning_rate_decay": 1.0, "max_grad_norm": 1.0, "clip": 0.2, "discount": 0.997,
    "gae_lambda": 0.9, "value_weight": 2.0, "entropy_weight": 0.04, "deck_lambda": 0.9,
    "deck_entropy_weight": 0.005, "hand_weight": 0.0, "replay_rollouts": 16, "target_updates": 2,
    "exploration": 0.05, "resource_weight": 0.05, "turn_penalty": 0.01, "decompose_reward": True,
    "turn_options": 8, "memory_turns": 0, "updates_per_chunk": 10, "chunks_per_checkpoint": 60,
    "early_checkpoints": 0, "keep_checkpoints": False, "opponent": "greedy", "champion": True,
    "validation_games": 1024, "test_games": 4000, "pools": None, "lanes": 2, "lane_size": 3,
    "hand_size": 8, "deck_size": 30, "health": 30, "max_mana": 12,
}
_FORMAT_5 = _FORMAT_4 | {
    "games": 600_000, "minutes": None, "auto_pass": False, "chunks_per_checkpoint": None,
}
_FORMAT_3 = _FORMAT_4 | {
    "games": 600_000, "width": 24, "depth": 1, "deck_depth": 1, "num_envs": 256,
    "gae_lambda": 0.85, "value_weight": 1.0,
}
_FORMAT_2 = _FORMAT_3 | {"deck_entropy_weight": 0.003}
_FORMAT_1 = _FORMAT_2 | {
    "games": 200_000, "minutes": None, "action_head": "totals", "product_features": False,
    "deck_head": "policy", "deck_width": 32, "deck_curve": False, "num_envs": 512,
    "minibatches": 16, "sample_share": 1.0, "games_per_deck": 1, "optimizer": "adam",
    "learning_rate": 3e-3, "entropy_weight": 0.01, "deck_entropy_weight": 0.01,
    "chunks_per_checkpoint": 10, "champion": False,
}
FORMER_DEFAULTS = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3, 4: _FORMAT_4, 5: _FORMAT_5}

# What a preset was as the `base` of an older file: by its name, and the last format that had it so.
_GPU = {
    "updates_per_chunk": 20, "chunks_per_checkpoint": 10, "precision": "bfloat16",
    "validation_games": 8192, "test_games": 16384,
}
_FORMER_PRESETS: dict[tuple[str, int], Json] = {
    ("locm-1.2", 1): {"rules": "1.2", "games": 150_000},
    ("locm-1.2", 4): {"rules": "1.2", "entropy_weight": 0.025},
    ("gpu", 1): _GPU | {"games": 20_000_000, "width": 128, "num_envs": 8192, "learning_rate": 1e-3},
    ("gpu", 3): _GPU | {
        "allow_cpu": False, "games": 30_000_000, "width": 96, "depth": 2, "num_envs": 8192,
        "learning_rate": 4e-3,
    },
    ("gpu", 4): {"base": "champion-1.5-v3", "allow_cpu": False, "clock": "wall"} | _GPU | {
        "games": 30_000_000, "minutes": 30,
    },
}

# Presets that are gone. A stored file may still have one as its `base`.
_AGAINST = "init", "fixed_opponent", "opponent"
_BEST_RESPONSE = {"format": 4, "entropy_weight": 0.003}
REMOVED_PRESETS: dict[str, Json] = {
    "best-response": _BEST_RESPONSE | dict.fromkeys(_AGAINST, "champion-1.5") | {
        "games": 200_000, "learning_rate": 1e-4, "deck_entropy_weight": 0.01,
    },
    "best-response-1.2": _BEST_RESPONSE | dict.fromkeys(_AGAINST, "champion-1.2") | {
        "games": 120_000, "learning_rate": 3e-4, "deck_entropy_weight": 0.003,
    },
    "exploiter": dict.fromkeys(_AGAINST, "champion-1.5-v2") | {
        "format": 4, "champion": False, "minutes": 15, "clock": "cpu", "num_envs": 1024,
        "learning_rate": 2e-4, "entropy_weight": 0.02,
    },
}

# Every release wrote all of these into the configs that it stored, and no user does.
ALWAYS_STORED = {
    "rules", "decks", "seed", "games", "width", "precision", "num_envs", "rollout_steps", "epochs",
    "minibatches", "learning_rate", "max_grad_norm", "clip", "discount", "gae_lambda", "opponent",
    "value_weight", "entropy_weight", "deck_lambda", "deck_entropy_weight", "test_games",
}
# fmt: on


def upgrade(settings: Mapping[str, Any], version: int) -> Json:
    """Settings that mean today what these meant in that format."""
    if version == CONFIG_FORMAT:
        return dict(settings)
    table = dict(FORMER_DEFAULTS[version])
    rules, encoder, algorithm = (
        str(settings.get(name, table[name])).lower() for name in ("rules", "encoder", "algorithm")
    )
    if encoder != "deep-sets":
        table |= {"width": 56, "depth": 2} if encoder in MLPS else {"width": 24, "depth": 1}
    if version == 5 and rules.endswith("1.2"):
        table |= {"games": 450_000, "entropy_weight": 0.025}
    if version >= 4 and encoder not in FLAT_ENCODERS and algorithm not in Q_LEARNING:
        table["relations" if rules.endswith("1.2") else "lethal_features"] = True
    if "games" in settings or settings.get("minutes") is not None:
        table |= {"games": MOST_GAMES, "minutes": None}
    if version == 5:  # they followed the budget, as they do today
        del table["num_envs"], table["validation_games"]
    elif "chunks_per_checkpoint" not in settings:  # validating more often changes no weight
        del table["chunks_per_checkpoint"], table["validation_games"]
    upgraded = table | dict(settings)
    if version < 5 and settings.keys() >= ALWAYS_STORED:
        for name in ("opponent", "fixed_opponent"):
            upgraded[name] = _former_player(upgraded[name])
    return upgraded


def _former_player(player: Any) -> Any:
    """A run's name stood for its best checkpoint, against which a stopped run must go on."""
    if not isinstance(player, str):
        return player
    run, _ = without_search(player)
    best, last = (newest_in(Path(run, "checkpoints", each)) for each in ("best", "latest"))
    if best is None or (last and last.name == best.name):
        return player
    return f"{best}{player.removeprefix(run)}"


def former_preset(name: str, version: int, today: Json) -> Json:
    """What that preset's file held in that format."""
    if version <= 2 and name in ("dqn", "turn-dqn", "league", *REMOVED_PRESETS):
        return today | {"format": 2 if name == "exploiter" else 1}
    for (preset, last), then in _FORMER_PRESETS.items():
        if preset == name and version <= last:
            return dict(then)
    return today


class Stored(BaseModel):
    """A JSON document with a config: a checkpoint's manifest, or a study's summary or trials."""

    format: int = CONFIG_FORMAT

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, document: Any) -> Any:
        if not isinstance(document, dict):
            return document
        version = require_format("the", document.get("format", CONFIG_FORMAT), CONFIG_FORMAT)
        try:
            return document if version == CONFIG_FORMAT else _upgrade_document(document, version)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"it is not what format {version} held: {error!r}") from None


def _upgrade_document(old: Json, version: int) -> Json:
    if version == 5:  # only defaults have changed since, and a stored config has none
        return old | {"format": CONFIG_FORMAT}
    new: Json = _with_todays_inputs(old) | {"format": CONFIG_FORMAT}
    for name in new.keys() & {"config", "base"}:
        new[name] = upgrade(old[name], version)
        if old.keys() & {"seeds", "space"}:  # a study's plan
            # Its file may have had an older format's defaults, as one without `format` did.
            guesses = (_chosen(new[name], each) for each in range(version, 0, -1))
            new["written"] = min(guesses, key=len)
    if "trials" in old:
        new["trials"] = list(map(_with_todays_inputs, old["trials"]))
    if "curve" in old and not old.get("tests"):
        new["tests"] = _tests_of_summary(new)
    return new


def _chosen(config: Json, version: int) -> list[str]:
    """The settings of learning that someone must have written, since they are not the defaults."""
    followed = {name: config[name] for name in ("rules", "encoder", "algorithm")}
    usual = upgrade(followed, version) | {name: _FORMAT_4[name] for name in followed}
    schedule = "updates_per_chunk", "chunks_per_checkpoint", "early_checkpoints", "validation_games"
    names = (name for name in usual if name not in (*BUDGET, *schedule))
    return [name for name in names if config[name] != usual[name]]


def _with_todays_inputs(document: Json) -> Json:
    """Code had another kind of digest, which cannot be compared, and a changed input had a list."""
    if not document.get("inputs"):
        return document
    code = "encoder", "algorithm", "learner"
    inputs = {
        name: NOT_RECORDED if name in code else digests.rpartition(", then ")[2]
        for name, digests in document["inputs"].items()
    }
    return document | {"inputs": inputs}


def _tests_of_summary(summary: Json) -> Json:
    config = summary["config"]

    def against(opponent: str, win_rate: float, ci95: Any) -> Json:
        conditions = {name: config[name] for name in ("rules", "cards", "generator")} | {
            "opponent": opponent,
            "decks": "own" if config["decks"] == "learned" else config["decks"],
            "games": config["test_games"],
        }
        return {"conditions": conditions, "win_rate": win_rate, "ci95": ci95}

    tests = {"own": against(config["opponent"], summary["win_rate"], summary["ci95"])}
    if (win_rate := summary.get("champion_win_rate")) is not None:
        tests["champion"] = against(f"champion-{config['rules']}", win_rate, None)
    return tests


def upgrade_run(summary: Json, version: int) -> Json:
    """A run's `run.json`."""
    if version == RUN_FORMAT:
        return summary
    if "inputs" in summary:  # it missed some of a user's code, such as an environment
        summary["inputs"]["learner"] = NOT_RECORDED
    upgraded = {"saved_at": int(summary.pop("has_saved", False))} | _with_todays_inputs(summary)
    return upgraded | {"format": RUN_FORMAT}


def with_seconds_of_training(rows: Iterable[Json]) -> Iterator[Json]:
    """Lines of metrics. Up to format 2, their `seconds` included the validations."""
    steps, seconds = 0, 0.0
    for row in rows:
        if row.get("steps_per_second") and isinstance(row.get("steps"), int):
            seconds += (row["steps"] - steps) / row["steps_per_second"]
            steps = row["steps"]
            row["seconds"] = seconds
        yield row


Arrays = dict[str, np.ndarray]

# For each format: what its arrays' names match, and what that became in the next format.
_RENAMED = {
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
_NEW_IN_FORMAT_3 = "tables.", "deck_credit", "own_per_env.waiting."


def upgrade_arrays(arrays: Arrays, version: int, expected: Mapping[str, Any]) -> Arrays:
    """A checkpoint's arrays under today's names. `expected` has the shapes of any that it lacks."""
    if version >= 3:
        return arrays
    for older in range(version, 3):
        for old, new in _RENAMED[older].items():
            arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    if "tables.ended" in arrays:
        for word in ("stats", "traits"):
            arrays[f"tables.decks.cards.{word}"] = arrays[f"tables.battles.decks.{word}"]
        # The fixed opponent had the role 2, even with no frozen copy before it.
        if "tables.decks.roles" in arrays and "own.copies" not in arrays:
            arrays["tables.decks.roles"] = np.minimum(arrays["tables.decks.roles"], 1)
    new_ones = (name for name in expected if name.startswith(_NEW_IN_FORMAT_3))
    return {
        name: np.zeros(expected[name].shape, expected[name].dtype) for name in new_ones
    } | arrays


def upgraded_dataset(arrays: Arrays) -> Arrays:
    """Format 1 had one-hot logits and a value of 0 in the rows that no network gave."""
    if arrays["format"] == 1:
        for name in ("logits", "value"):
            arrays[name][~arrays["has_logits"]] = np.nan
    return arrays | {"format": np.array(DATASET_FORMAT)}


Document = TypeVar("Document", bound=BaseModel)


class _Versioned(BaseModel):
    format: Any


def read_document(path: Path, model: type[Document]) -> Document:
    """The default of the model's field `format` is the newest version that can be read."""
    text = read_text(path)
    try:
        format_of(path, text, model.model_fields["format"].default)
        return model.model_validate_json(text)
    except ValidationError as error:
        raise JaxlocmError(f"{path} is damaged ({first_problem(error)})") from None


def format_of(path: Path, text: str | bytes, newest: int) -> int:
    return require_format(f"{path}:", _Versioned.model_validate_json(text).format, newest)
