"""The machine, and which kind of device a command runs on. Importing this does not load JAX."""

import contextlib
import os
import platform
import re
import sys
import types
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import EXTRAS, all_cards, cards_in_view, extra_for
from jaxlocm.system.package import __version__

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")


def versions() -> dict[str, str]:
    from importlib.metadata import version  # which is slow to import

    libraries = {name: version(name) for name in LIBRARIES}
    return {"jaxlocm": __version__, "python": platform.python_version(), **libraries}


def cpu_detail(name: str) -> str | None:
    """A line of Linux's description of the first core."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line.split(":")[1].strip() for line in lines if line.startswith(name)), None)
    return None


def cpu_name() -> str:
    return cpu_detail("model name") or platform.processor() or platform.machine()


def memory_size() -> int:
    import psutil

    return psutil.virtual_memory().total


def stay_on_the_cpu() -> None:
    """For one game at a time, which would gain nothing from a GPU and take most of its memory."""
    if "jax" not in sys.modules:
        # JAX loads an installed CUDA plugin whatever the platform, and has no switch for that.
        for cuda in ("cuda12", "cuda13"):
            plugin = types.ModuleType(f"jax_plugins.xla_{cuda}")
            vars(plugin)["initialize"] = lambda: None
            sys.modules[plugin.__name__] = plugin
            sys.modules[f"jax_{cuda}_plugin"] = None  # type: ignore[assignment]
    import jax

    # Not by JAX_PLATFORMS, which an outside bot would inherit.
    jax.config.update("jax_platforms", "cpu")


def on_accelerator() -> bool:
    """Starts JAX's devices, so call `configure_jax` first."""
    import jax

    try:
        return jax.default_backend() != "cpu"
    except RuntimeError as error:
        raise JaxlocmError(
            f"JAX cannot start its device ({str(error).splitlines()[0][:300]}); "
            "to use the CPU, set JAX_PLATFORMS=cpu"
        ) from None


def devices_in_words() -> str:
    import jax

    first, count = jax.devices()[0], len(jax.devices())
    name = cpu_name() if first.platform == "cpu" else first.device_kind
    return f"{count} {first.platform.upper()} {'device' if count == 1 else 'devices'} ({name})"


def has_bfloat16(devices: Iterable[object]) -> bool:
    """NVIDIA's cards emulate it before compute capability 8."""
    capabilities = (str(getattr(device, "compute_capability", "")) for device in devices)
    return not any(re.fullmatch(r"[0-7]\.\d+", each) for each in capabilities)


def warn_of_emulation(precision: str, devices: Iterable[object]) -> None:
    """Not a refusal, because a run that began on a newer card must resume."""
    if precision == "bfloat16" and not has_bfloat16(devices):
        warnings.warn(
            "a card before compute capability 8 only emulates bfloat16, which gains nothing; "
            'use --precision float32, or precision = "float32"',
            stacklevel=1,
        )


def warn_of_an_unused_card() -> None:
    if on_accelerator() or not (cards := all_cards()):
        return
    if os.environ.get("JAX_PLATFORMS") == "cpu" or not cards_in_view():
        cause = "JAX_PLATFORMS or CUDA_VISIBLE_DEVICES hides it"
    elif extra := extra_for(cards):
        cause = (
            f'on Linux or WSL2, uninstall any jax-cuda* package and run pip install ".[{extra}]" '
            "in a clone. If that is done, TF_CPP_MIN_LOG_LEVEL=0 shows why it cannot start"
        )
    else:
        cause = "JAX needs driver {} and compute capability {}".format(*EXTRAS["cuda12"])
    card = f"{cards[0].name} (driver {cards[0].driver})"
    warnings.warn(f"JAX is not using this machine's {card}; {cause}", stacklevel=1)
