"""Legends of Code and Magic as pure JAX functions, and an agent that learns to play it.

Names load on first use, so that the environment costs no training library and `--help` no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlocm.system.package import __version__ as __version__

if TYPE_CHECKING:
    from jaxlocm.env.auto_reset import AutoReset as AutoReset
    from jaxlocm.env.environment import Env as Env
    from jaxlocm.env.observation import Observation as Observation
    from jaxlocm.env.registry import make as make
    from jaxlocm.env.state import State as State
    from jaxlocm.nets.encoder import Encoding as Encoding
    from jaxlocm.players.player import Player as Player
    from jaxlocm.protocol.replay import decisions as decisions
    from jaxlocm.protocol.replay import read_games as read_games
    from jaxlocm.roster import evaluate as evaluate
    from jaxlocm.roster import load_player as load_player
    from jaxlocm.studies.ablation import ablate as ablate
    from jaxlocm.system.devices import configure_jax as configure_jax
    from jaxlocm.system.errors import JaxlocmError as JaxlocmError
    from jaxlocm.train.config import Config as Config
    from jaxlocm.train.encoders import register_encoder as register_encoder
    from jaxlocm.train.presets import load_config as load_config
    from jaxlocm.train.run import run_training as run_training
    from jaxlocm.train.trainer import Trainer as Trainer

_HOMES = {
    "AutoReset": "env.auto_reset",
    "Config": "train.config",
    "Encoding": "nets.encoder",
    "Env": "env.environment",
    "JaxlocmError": "system.errors",
    "Observation": "env.observation",
    "Player": "players.player",
    "State": "env.state",
    "Trainer": "train.trainer",
    "ablate": "studies.ablation",
    "configure_jax": "system.devices",
    "decisions": "protocol.replay",
    "evaluate": "roster",
    "load_config": "train.presets",
    "load_player": "roster",
    "make": "env.registry",
    "read_games": "protocol.replay",
    "register_encoder": "train.encoders",
    "run_training": "train.run",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
