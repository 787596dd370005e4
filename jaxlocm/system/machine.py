"""The hardware and software that a figure was measured on. Loads without JAX."""

import importlib.metadata
import math
import os
import platform
from pathlib import Path

from jaxlocm.system.package import __version__

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in LIBRARIES}
    return {"jaxlocm": __version__, "python": platform.python_version(), **libraries}


def cpu_detail(name: str) -> str | None:
    """A line of Linux's description of the first core."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next(
                (line.split(":", 1)[1].strip() for line in lines if line.startswith(name)), None
            )
    except OSError:
        return None


def cpu_name() -> str:
    return cpu_detail("model name") or platform.processor() or platform.machine()


def memory_size() -> float:
    """In bytes, or infinite where the system does not say."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
