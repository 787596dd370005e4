"""Puts a run's last weights in `agents/NAME`, where they load by that name.

    python scripts/agents/ship_agent.py RUN NAME

The optimiser and the games in play are left out, so the copy can be fine-tuned but not resumed.
"""

import sys
from pathlib import Path

from jaxlocm import JaxlocmError, load_agent
from jaxlocm.config.presets import as_toml
from jaxlocm.config.stored import config_of
from jaxlocm.storage import checkpoints as checkpoint
from jaxlocm.storage.locations import AGENTS, checkpoint_dir, find_checkpoint
from jaxlocm.storage.manifest import read_manifest


def ship(run: str, name: str) -> Path:
    last, target = find_checkpoint(checkpoint_dir(Path(run), "latest")), AGENTS / name
    manifest, config = read_manifest(last), config_of(last)
    checkpoint.save(target, config, manifest.progress, {"params": load_agent(last).params})
    (target / "config.toml").write_text(as_toml(config))
    return target


if len(sys.argv) != 3:
    sys.exit(__doc__)
try:
    print(f"Saved in {ship(*sys.argv[1:])}")
except JaxlocmError as error:
    sys.exit(f"error: {error}")
