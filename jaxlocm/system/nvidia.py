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
    compute_capability: float | None  # old drivers do not say

    def supports(self, extra: str) -> bool:
        least_driver, least_capability = EXTRAS[extra]
        is_too_old = (self.compute_capability or least_capability) < least_capability
        return int(self.driver.partition(".")[0]) >= least_driver and not is_too_old


def all_cards() -> list[GraphicsCard]:
    """Whether they are visible or not; none if no driver answers."""
    found = [line.rpartition(", ")[::2] for line in _query("name,driver_version")]
    if not found or not all(driver.partition(".")[0].isdecimal() for _, driver in found):
        return []
    known = {
        index: float(text)
        for index, text in enumerate(_query("compute_cap"))
        if text.replace(".", "", 1).isdecimal()
    }
    return [GraphicsCard(*each, known.get(index)) for index, each in enumerate(found)]


def visible_cards() -> list[str]:
    """The cards that this process may use, each as a value for `CUDA_VISIBLE_DEVICES`."""
    return list(cards_in_view())


def cards_in_view() -> dict[str, GraphicsCard]:
    """As CUDA reads `CUDA_VISIBLE_DEVICES`: up to the first entry that names no card."""
    numbered = {str(index): card for index, card in enumerate(all_cards())}
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None or not numbered:
        return numbered
    uuids = _query("uuid") if "GPU-" in listed else []
    in_view = {}
    for entry in map(str.strip, listed.split(",")):
        if entry.startswith("MIG-"):  # a slice of a card, which the driver does not list here
            index = "0"
        elif entry.startswith("GPU-"):
            index = next((str(at) for at, uuid in enumerate(uuids) if uuid.startswith(entry)), "")
        else:
            index = entry
        if index not in numbered:
            break
        in_view[entry] = numbered[index]
    return in_view


def extra_for(cards: Sequence[GraphicsCard]) -> str | None:
    """The newest of our CUDA extras that suits as many of the cards as any does."""
    suited = {extra: sum(card.supports(extra) for card in cards) for extra in EXTRAS}
    return max(suited, key=suited.__getitem__) if any(suited.values()) else None


def _query(fields: str) -> list[str]:
    """A line for each card."""
    if not (program := shutil.which("nvidia-smi") or shutil.which("nvidia-smi", path=WSL_DRIVER)):
        return []
    command = [program, f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        answer = subprocess.run(command, capture_output=True, timeout=PATIENCE, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.strip() for line in answer.stdout.decode(errors="replace").strip().splitlines()]


if __name__ == "__main__":
    print(extra_for(list(cards_in_view().values()) or all_cards()) or "")
