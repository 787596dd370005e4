"""Algorithms by name: those that users register, and the kind of agent that each of ours makes.

A config holds only the name, so opening a checkpoint can never import anything.
"""

import pkgutil
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from jaxlocm.config.schema import NAMES, Config
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError, unknown_name

Factory = Callable[[Config], Any]
BUILT_IN, ENTRY_POINTS = NAMES["algorithm"], "jaxlocm.algorithms"

_registered: dict[str, Factory] = {}


def register_algorithm(name: str, factory: Factory) -> None:
    """Makes `algorithm = name` mean `factory(config)`, which returns a `Learner`.

    Raises:
        JaxlocmError: if `name` is that of a built-in algorithm.
    """
    require_type("name", name, str, "a string")
    require_type("factory", factory, Callable, "a function from a config to a Learner")
    if name.lower() in BUILT_IN:
        raise JaxlocmError(f"{name} is a built-in algorithm; choose another name")
    _registered[name] = factory


def factory_named(name: str) -> Factory:
    if name in _registered:
        return _registered[name]
    installed = entry_points(group=ENTRY_POINTS)
    if name in installed.names:
        return installed[name].load()
    error = unknown_name("algorithm", name, [*BUILT_IN, *_registered, *installed.names])
    raise JaxlocmError(
        f"{error} (your own needs jaxlocm.register_algorithm, which a command runs with --import)"
    )


def agent_class(config: Config) -> Any:
    """Found by name, as a plug-in is, since the algorithms are built on `Agent`."""
    if config.is_q_learning:
        return pkgutil.resolve_name("jaxlocm.algorithms.dqn.agent:QAgent")
    if config.shaping != "none":
        return pkgutil.resolve_name("jaxlocm.algorithms.papers.shaping:ShapedAgent")
    return pkgutil.resolve_name("jaxlocm.agent.agent:Agent")
