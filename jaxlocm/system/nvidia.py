"""The NVIDIA card in this machine, by its driver's own account. Loads without any library.

`python -m jaxlocm.system.nvidia` prints the extra that suits the card, for the Makefile.
"""

import shutil
import subprocess
from typing import NamedTuple

# From JAX's installation guide: the least driver and compute capability, newest CUDA first.
EXTRAS = {"cuda": (580, 7.5), "cuda12": (525, 5.2)}
PATIENCE = 20  # seconds; a broken driver can hang


class GraphicsCard(NamedTuple):
    name: str
    driver: str
    compute_capability: float | None  # old drivers do not say

    @property
    def extra(self) -> str | None:
        """The newest of our CUDA extras that it supports."""
        major, capability = int(self.driver.partition(".")[0]), self.compute_capability
        for extra, (least_driver, least_capability) in EXTRAS.items():
            if major >= least_driver and (capability is None or capability >= least_capability):
                return extra
        return None


def graphics_card() -> GraphicsCard | None:
    """The first one, if a driver answers."""
    name, _, driver = _query("name,driver_version").rpartition(", ")
    if not driver.partition(".")[0].isdecimal():
        return None
    capability = _query("compute_cap")
    is_known = capability.replace(".", "", 1).isdecimal()
    return GraphicsCard(name, driver, float(capability) if is_known else None)


def _query(fields: str) -> str:
    if not shutil.which("nvidia-smi"):
        return ""
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        answer = subprocess.run(command, capture_output=True, timeout=PATIENCE, check=True)
    except (OSError, subprocess.SubprocessError):
        return ""
    return answer.stdout.decode(errors="replace").strip().partition("\n")[0].strip()


if __name__ == "__main__":
    print((card.extra or "") if (card := graphics_card()) else "")
