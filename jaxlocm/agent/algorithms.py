"""Algorithms by name: those that users register, and the kind of agent that each of ours makes."""

import pkgutil
from collections.abc import Callable
from typing import Any

from jaxlocm.config.schema import NAMES, Config
from jaxlocm.system.registry import Registry

Factory = Callable[[Config], Any]
BUILT_IN = NAMES["algorithm"]
ALGORITHMS = Registry("algorithm", BUILT_IN, "a Learner")


def register_algorithm(name: str, factory: Factory) -> None:
    """Makes `algorithm = name` mean `factory(config)`, which returns a `Learner`.

    Raises:
        JaxlocmError: if `name` is that of a built-in algorithm.
    """
    ALGORITHMS.add(name, factory)


def factory_named(name: str) -> Factory:
    return ALGORITHMS[name].factory


def agent_class(config: Config) -> Any:
    """Found by name, as a plug-in is, since the algorithms are built on `Agent`."""
    if config.is_q_learning:
        return pkgutil.resolve_name("jaxlocm.algorithms.dqn.agent:QAgent")
    if config.shaping != "none":
        return pkgutil.resolve_name("jaxlocm.algorithms.papers.shaping:ShapedAgent")
    return pkgutil.resolve_name("jaxlocm.agent.agent:Agent")
