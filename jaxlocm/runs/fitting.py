"""A preset, adjusted to the devices that will run it. What a user has set is never changed."""

import sys
from collections.abc import Container
from typing import Any

import jax

from jaxlocm.config.documents import is_preset
from jaxlocm.config.presets import with_overrides
from jaxlocm.config.schema import Config
from jaxlocm.system.backend import has_bfloat16


def fitted(config: Config, source: str, given: Container[str] = ()) -> Config:
    """`config` is that of `source`, with the fields that were `given` laid over it."""
    if not is_preset(source):
        return config
    devices = jax.devices()
    changes: dict[str, Any] = {}
    if "precision" not in given and config.precision == "bfloat16" and not has_bfloat16(devices):
        changes["precision"] = "float32"
    share, left_over = divmod(config.num_envs, len(devices))
    if "num_envs" not in given and (left_over or share * config.rollout_steps % config.minibatches):
        unit = len(devices) * config.minibatches
        changes["num_envs"] = unit * max(round(config.num_envs / unit), 1)
    for name, value in changes.items():
        print(f"Using {name} = {value}, which suits these devices.", file=sys.stderr)
    return with_overrides(config, changes) if changes else config
