"""Compiling a training program, and checking that it fits."""

from typing import Any

from jax.stages import Compiled, Lowered

from jaxlocm.system.devices import memory_per_device, quick_compiler_options
from jaxlocm.system.errors import JaxlocmError


def compile_quickly(program: Lowered) -> Compiled:
    return program.compile(quick_compiler_options())


def memory_needed(compiled: Compiled) -> int:
    """Bytes on each device, by the compiler's own analysis."""
    memory: Any = compiled.memory_analysis()
    results = memory.output_size_in_bytes - memory.alias_size_in_bytes  # beyond those donated
    return memory.argument_size_in_bytes + results + memory.temp_size_in_bytes


def require_memory(compiled: Compiled, seeds: int = 1) -> Compiled:
    needed, available = memory_needed(compiled), memory_per_device()
    if needed > available:
        what, remedy = "this config needs", "lower num_envs, rollout_steps or width"
        if seeds > 1:
            what, remedy = f"{seeds} seeds at once need", f"use --no-vmap or fewer seeds, {remedy}"
        raise JaxlocmError(
            f"{what} {needed / 2**30:.1f} GiB on each device, which has "
            f"{available / 2**30:.1f} GiB: {remedy}, or raise minibatches"
        )
    return compiled
