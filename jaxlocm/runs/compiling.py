"""Compiling a training program, and checking that it fits."""

from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxlocm.system.devices import memory_per_device
from jaxlocm.system.errors import JaxlocmError


def compile_quickly(program: Lowered) -> Compiled:
    """XLA's older CPU emitters, where it still has them, take a third less time on this program."""
    if jax.default_backend() == "cpu":
        try:
            return program.compile({"xla_cpu_use_fusion_emitters": False})
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return program.compile()


def memory_needed(compiled: Compiled) -> int:
    """Bytes on each device, by the compiler's own analysis."""
    memory: Any = compiled.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def require_memory(compiled: Compiled) -> Compiled:
    needed, available = memory_needed(compiled), memory_per_device()
    if needed > available:
        raise JaxlocmError(
            f"this config needs {needed / 2**30:.1f} GiB on each device, which has "
            f"{available / 2**30:.1f} GiB: lower num_envs, rollout_steps or width, "
            "or raise minibatches"
        )
    return compiled
