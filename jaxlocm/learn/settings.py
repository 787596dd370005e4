"""A config's settings in a learner: as data to its program, and checked against what it reads."""

import collections
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlocm.config.presets import with_overrides
from jaxlocm.config.schema import HYPERPARAMETER, PROGRAM, Config, fields_that_shape
from jaxlocm.config.unread import warn_of_unread
from jaxlocm.learn.optimizers import Optimizer, has_own_learning_rate
from jaxlocm.nets.network import Network
from jaxlocm.system.errors import JaxlocmError, unknown_name

Hyperparameters: Any = collections.namedtuple(  # type: ignore[misc]
    "Hyperparameters", fields_that_shape(HYPERPARAMETER)
)


def hyperparameters_of(config: Config) -> Any:
    def number(name: str) -> Any:
        value = getattr(config, name)
        dtype = np.float32 if Config.model_fields[name].annotation is float else np.int32
        # A copy of a config that is made under `vmap` may hold a tracer.
        return value.astype(dtype) if isinstance(value, Array) else dtype(value or 0)

    return Hyperparameters(*map(number, fields_that_shape(HYPERPARAMETER)))


def with_values(
    config: Config, hyper: Any, optimizer: Optimizer, values: Mapping[str, ArrayLike]
) -> Any:
    for name, value in values.items():
        if name not in Hyperparameters._fields:
            raise unknown_name("hyperparameter", name, Hyperparameters._fields)
        if np.ndim(value):
            raise JaxlocmError(f"{name} is one number; for several, call this under jax.vmap")
        if name in fields_that_shape(PROGRAM) and not getattr(config, name):
            raise JaxlocmError(f"{name} is switched off in the config; set it there first")
        if name.startswith("learning_rate") and has_own_learning_rate(optimizer):
            raise JaxlocmError(
                f"{name} has no effect on an optimiser with a learning rate of its own; "
                "give make_learner a function of the rate, such as optax.adam"
            )
    with jax.ensure_compile_time_eval():  # a plain number stays one, for the config to record
        typed = {name: jnp.asarray(values[name], getattr(hyper, name).dtype) for name in values}
    plain = {name: _setting(name, x) for name, x in typed.items() if _is_number(x)}
    with_overrides(Config.model_validate({}), plain)  # refuses one that is out of range
    return hyper._replace(**typed)


def recorded_in(
    config: Config, hyper: Any, names: Collection[str], with_tracers: bool = True
) -> Config:
    """The config with these hyperparameters. An agent's is static, and so can hold no tracer."""
    values = {name: getattr(hyper, name) for name in names}
    plain = {name: _setting(name, value) for name, value in values.items() if _is_number(value)}
    return config.model_copy(update=values | plain if with_tracers else plain) if names else config


def _is_number(value: Any) -> bool:
    return not (isinstance(value, jax.core.Tracer) or np.ndim(value))


def _setting(name: str, value: ArrayLike) -> float:
    """0.1, and not 0.10000000149. A config has no infinity, and no learning rate of just 0."""
    if Config.model_fields[name].annotation is not float:
        return int(np.asarray(value))
    number = min(float(str(np.asarray(value))), 1e6)
    return number or (1e-30 if name in ("learning_rate", "max_grad_norm", "clip") else 0.0)


def check_settings(
    config: Config,
    settings: Collection[str],
    optimizer: Optimizer | None,
    network: object,
    has_opponents: bool,
    has_env: bool,
) -> None:
    """Names those that a learner would not read, and refuses the papers' methods that it lacks."""
    lacking = {
        "shaping": config.shaping != "none" and not has_env,
        "encoder = 'mlp-shuffled'": config.encoder == "mlp-shuffled" and not has_env,
        "refresh_games": config.refresh_games and "refresh_games" not in settings,
        "hand_weight": config.hand_weight and "hand_weight" not in settings,
        "memory_turns": config.memory_turns and "memory_turns" not in settings,
    }
    for name in (name for name in lacking if lacking[name]):
        raise JaxlocmError(f"the algorithm {config.algorithm} does not support {name}")
    if any(isinstance(value, Array) for _, value in config):
        return  # a sweep's tracer cannot be compared with a default
    warn_of_unread(
        config,
        algorithm_settings=(*settings, "shaping"),
        own_network=network is not None and not isinstance(network, Network),
        own_optimizer=optimizer is not None,
        own_opponent=has_opponents,
        takes_learning_rate=callable(optimizer),
    )
