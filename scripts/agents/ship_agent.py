"""Puts a run's last weights in `agents/NAME`, where they load by that name.

    python scripts/agents/ship_agent.py RUN NAME

The optimiser and the games in play are left out, so the copy can be fine-tuned but not resumed.
"""

import sys
from pathlib import Path

from jaxlocm import JaxlocmError, load_agent
from jaxlocm.config.presets import as_toml
from jaxlocm.storage.checkpoints import open_checkpoint, save
from jaxlocm.storage.locations import AGENTS, find_checkpoint


def ship(run: str, name: str) -> Path:
    last, target = open_checkpoint(find_checkpoint(Path(run))), AGENTS / name
    save(target, last.config, last.progress, {"params": load_agent(last.path).params})
    (target / "config.toml").write_text(as_toml(last.config))
    return target


if len(sys.argv) != 3:
    sys.exit(__doc__)
try:
    print(f"Saved in {ship(*sys.argv[1:])}")
except JaxlocmError as error:
    sys.exit(f"error: {error}")
