"""The machine, and which kind of device a command runs on. Importing this does not load JAX."""

import os
import platform
import re
import sys
import types
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import EXTRAS, GraphicsCard, all_cards, cards_in_view, extra_for
from jaxlocm.system.package import __version__

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
CUDAS = {"cuda": "cuda13", "cuda12": "cuda12"}  # JAX's names for our extras


def versions() -> dict[str, str]:
    from importlib.metadata import version  # which is slow to import

    libraries = {name: version(name) for name in LIBRARIES}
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


def memory_size() -> int:
    import psutil

    return psutil.virtual_memory().total


def stay_on_the_cpu() -> None:
    """For one game at a time, which would gain nothing from a GPU and take most of its memory."""
    if "jax" not in sys.modules:
        # JAX loads an installed CUDA plugin whatever the platform, and has no switch for that.
        for cuda in CUDAS.values():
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

    devices = jax.devices()
    first, plural = devices[0], "s" * (len(devices) > 1)
    name = cpu_name() if first.platform == "cpu" else first.device_kind
    return f"{len(devices)} {first.platform.upper()} device{plural} ({name})"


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
    # Before JAX starts, because two plugins can end the process.
    if len(plugins := cuda_plugins()) > 1:
        warnings.warn(
            f"JAX has two CUDA plugins, which break each other; {_reinstall(plugins)}", stacklevel=1
        )
    if on_accelerator() or not (cards := all_cards()):
        return
    in_view = list(cards_in_view().values())
    card, cause = (in_view or cards)[0], _why_unused(in_view, plugins)
    warnings.warn(
        f"JAX is not using this machine's {card.name} (driver {card.driver}); {cause}", stacklevel=1
    )


def _why_unused(in_view: list[GraphicsCard], plugins: list[str]) -> str:
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        return "JAX_PLATFORMS is set to cpu"
    if not in_view:
        return "CUDA_VISIBLE_DEVICES hides it"
    if (extra := extra_for(in_view)) is None:
        driver, capability = EXTRAS["cuda12"]
        return f"JAX needs driver {driver} and compute capability {capability}, or newer"
    if not plugins and sys.platform == "win32":
        return "JAX has no CUDA build for Windows, so use WSL2"
    if not plugins:
        return f'in a clone, install its CUDA build with: pip install ".[{extra}]"'
    if len(plugins) > 1:
        return "it has two CUDA plugins"
    if not any(card.supports(plugins[0]) for card in in_view):
        return f"its CUDA plugin is too new for the card or the driver; {_reinstall(plugins)}"
    return (
        "its CUDA plugin is installed but cannot start, and a second would not help. The cause is "
        "in JAX's messages above, and TF_CPP_MIN_LOG_LEVEL=0 shows more; a usual one is other CUDA "
        "libraries on LD_LIBRARY_PATH"
    )


def _reinstall(plugins: list[str]) -> str:
    packages = " ".join(
        f"jax-{CUDAS[each]}-{kind}" for each in plugins for kind in ("plugin", "pjrt")
    )
    extra = extra_for(list(cards_in_view().values())) or plugins[0]
    return f'in a clone, run: pip uninstall {packages} && pip install ".[{extra}]"'


def cuda_plugins() -> list[str]:
    """Those that are installed, each by the name of our extra."""
    from importlib.metadata import distributions

    return [extra for extra, cuda in CUDAS.items() if any(distributions(name=f"jax-{cuda}-plugin"))]
