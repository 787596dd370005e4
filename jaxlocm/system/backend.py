"""Which kind of device a command runs on. Importing this does not load JAX."""

import gc
import os
import sys
import types
import warnings

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.machine import cpu_name
from jaxlocm.system.nvidia import EXTRAS, all_cards, cards_in_view, extra_for


def stay_on_the_cpu() -> None:
    """For one game at a time, which would gain nothing from a GPU and take most of its memory."""
    if "jax" not in sys.modules:
        # JAX loads an installed CUDA plugin whatever the platform, and has no switch for that.
        for version in (12, 13):
            plugin = types.ModuleType(f"jax_plugins.xla_cuda{version}")
            vars(plugin)["initialize"] = lambda: None
            sys.modules[plugin.__name__] = plugin
            sys.modules[f"jax_cuda{version}_plugin"] = None  # type: ignore[assignment]
    import jax

    # Not by JAX_PLATFORMS, which an outside bot would inherit.
    jax.config.update("jax_platforms", "cpu")


def start_in_a_hurry() -> None:
    """As `stay_on_the_cpu`, for a bot, most of whose first second goes to importing JAX."""
    # JAX does without this slow import if it fails. Orbax needs it, but only to compile.
    is_hidden = sys.modules.setdefault("etils.epath", None) is None  # type: ignore[arg-type]
    gc.disable()
    try:
        stay_on_the_cpu()
    finally:
        gc.freeze()  # so that no later turn waits for a collection of the modules
        gc.enable()
        if is_hidden:
            del sys.modules["etils.epath"]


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


def has_bfloat16() -> bool:
    """NVIDIA's cards emulate it before compute capability 8."""
    import jax

    capability = str(getattr(jax.devices()[0], "compute_capability", ""))
    major, dot, _ = capability.partition(".")
    return not (dot and major.isdecimal() and int(major) < 8)


def warn_of_an_unused_card() -> None:
    if on_accelerator() or not (cards := all_cards()):
        return
    in_view = list(cards_in_view().values())
    card = (in_view or cards)[0]
    if os.environ.get("JAX_PLATFORMS") == "cpu":
        cause = "JAX_PLATFORMS is set to cpu"
    elif not in_view:
        cause = "CUDA_VISIBLE_DEVICES hides it"
    elif (extra := extra_for(in_view)) is None:
        driver, capability = EXTRAS["cuda12"]
        cause = f"JAX needs driver {driver} and compute capability {capability}, or newer"
    else:
        cause = f'in a clone, install its CUDA build with: pip install ".[{extra}]"'
    warnings.warn(
        f"JAX is not using this machine's {card.name} (driver {card.driver}); {cause}", stacklevel=1
    )
