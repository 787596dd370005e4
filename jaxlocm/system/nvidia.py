"""The NVIDIA cards in this machine, by their driver's own account. Loads without any library.

`python -m jaxlocm.system.nvidia` prints the extra that suits them, for the Makefile.
"""

import os
import shutil
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

# From JAX's installation guide: the least driver and compute capability, newest CUDA first.
EXTRAS = {"cuda": (580, 7.5), "cuda12": (525, 5.2)}
WSL_DRIVER = "/usr/lib/wsl/lib"  # which only a login shell has on its path
PATIENCE = 20  # seconds; a broken driver can hang


class GraphicsCard(NamedTuple):
    name: str
    driver: str
    compute_capability: float
    uuid: str

    def supports(self, extra: str) -> bool:
        driver, capability = EXTRAS[extra]
        return int(self.driver.split(".")[0]) >= driver and self.compute_capability >= capability


def all_cards() -> list[GraphicsCard]:
    """Whether they are visible or not; none if no driver answers."""
    program = shutil.which("nvidia-smi") or f"{WSL_DRIVER}/nvidia-smi"
    query = [program, "--query-gpu=name,driver_version,compute_cap,uuid", "--format=csv,noheader"]
    try:
        lines = subprocess.check_output(query, text=True, timeout=PATIENCE).splitlines()
        rows = (line.rsplit(", ", 3) for line in lines)
        return [GraphicsCard(name, driver, float(cap), uuid) for name, driver, cap, uuid in rows]
    except (OSError, ValueError, subprocess.SubprocessError):
        return []


def visible_cards() -> list[str]:
    """The cards that this process may use, each as a value for `CUDA_VISIBLE_DEVICES`."""
    return list(cards_in_view())


def cards_in_view() -> dict[str, GraphicsCard]:
    """As CUDA reads `CUDA_VISIBLE_DEVICES`: up to the first entry that names no card."""
    numbered = {str(index): card for index, card in enumerate(all_cards())}
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None or not numbered:
        return numbered
    in_view = {}
    for entry in map(str.strip, listed.split(",")):
        # A slice of a card is not listed by the driver here.
        card = numbered.get("0" if entry.startswith("MIG-") else entry)
        if entry.startswith("GPU-"):
            card = next((each for each in numbered.values() if each.uuid.startswith(entry)), None)
        if card is None:
            break
        in_view[entry] = card
    return in_view


def extra_for(cards: Sequence[GraphicsCard]) -> str | None:
    """The newest of our CUDA extras that suits as many of the cards as any does."""
    suited = {extra: sum(card.supports(extra) for card in cards) for extra in EXTRAS}
    return max(suited, key=suited.__getitem__) if any(suited.values()) else None


if __name__ == "__main__":
    print(extra_for(list(cards_in_view().values()) or all_cards()) or "")
