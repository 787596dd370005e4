"""Puts a run's last weights in `agents/NAME`, where they load by that name.

    python scripts/ship_agent.py RUN NAME

The optimiser and the games in play are left out, so the copy can be fine-tuned but not resumed.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from jaxlocm import JaxlocmError
from jaxlocm.train import checkpoints
from jaxlocm.train.agents import saved_params
from jaxlocm.train.locations import AGENTS, find_checkpoint, shelf
from jaxlocm.train.manifest import read_manifest
from jaxlocm.train.presets import as_toml


def ship(run: str, name: str) -> Path:
    if (target := AGENTS / name).exists():
        raise JaxlocmError(f"{target} exists; remove it first")
    checkpoint = find_checkpoint(shelf(Path(run), "latest"))
    manifest, weights = read_manifest(checkpoint), {"params": saved_params(checkpoint)}
    with tempfile.TemporaryDirectory() as folder:
        checkpoints.save(Path(folder), manifest.config, manifest.progress, weights)
        shutil.copytree(find_checkpoint(Path(folder)), target)
    for note in target.rglob("*.txt"):  # Orbax notes where it wrote the arrays
        note.write_text("")
    (target / "config.toml").write_text(as_toml(manifest.config))
    return target


if len(sys.argv) != 3:
    sys.exit(__doc__)
try:
    print(f"Saved in {ship(*sys.argv[1:])}")
except JaxlocmError as error:
    sys.exit(f"error: {error}")
