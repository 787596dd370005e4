"""What the paths and names in a setting stand for today. Loads without JAX."""

import hashlib
import json
from collections.abc import Container
from pathlib import Path
from typing import Any

from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.names import checkpoint_named
from jaxlocm.game.rules import is_builder_name
from jaxlocm.system.errors import located
from jaxlocm.system.files import read_bytes
from jaxlocm.system.spelling import as_path

LARGEST_FILE = 2**26
FILES, PLAYERS = ("decks", "cards", "generator"), ("init", "fixed_opponent", "opponent")


def digests_of(config: Any, ignored: Container[str] = ()) -> dict[str, str]:
    """Of the files and the agents that a config names, by their fields."""
    digests = {}
    for field in (*FILES, *PLAYERS):
        name = getattr(config, field)
        if not (name is None or field in ignored or (field == "decks" and is_builder_name(name))):
            with located(field):
                digests[field] = file_digest(name) if field in FILES else player_digest(name)
    return {field: digest for field, digest in digests.items() if digest is not None}


def file_digest(path: str | Path) -> str:
    """The start of its SHA-256, as `sha256sum` prints it."""
    return _digest(read_bytes(as_path(path), LARGEST_FILE))


def player_digest(name: str | Path) -> str | None:
    """Of the checkpoint that the name stands for, wherever it lies. A script has none."""
    if (checkpoint := checkpoint_named(name)) is None:
        return None
    return _digest(json.dumps(read_manifest(checkpoint).files, sort_keys=True).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
