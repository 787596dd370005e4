"""Opening a saved agent."""

from pathlib import Path

import flax.linen as nn
import jax

from jaxlocm.agent.agent import Agent, shapes_of
from jaxlocm.agent.algorithms import BUILT_IN, factory_named
from jaxlocm.agent.factories import knowledge_of, network_for
from jaxlocm.arrays.keys import RAW_KEY
from jaxlocm.checkpoints.checkpoint import restore_agent
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.names import trained_agent
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.game.rules import is_builder_name
from jaxlocm.system.errors import JaxlocmError, located


def load_agent(name: str | Path, *, network: nn.Module | None = None) -> Agent:
    """A shipped agent, a saved one, a checkpoint, or a run folder's best checkpoint.

    An agent that was trained with `make_learner(config, network=...)` needs that `network` again.
    If an algorithm gave it a network or a class of its own, that algorithm must be registered.

    Raises:
        JaxlocmError: for an unknown name, a damaged checkpoint or one of a newer format, or a
            network or an algorithm that is missing or does not fit the weights.
    """
    path = trained_agent(name)
    manifest, config = read_manifest(path), config_of(path)
    lacking = manifest.agent or (manifest.network if network is None else None)
    if lacking is None:
        built = network_for(config, network)
        return restore_agent(path, Agent(config, built, shapes_of(built)), network is not None)
    has = f"{name} has {'a class' if manifest.agent else 'a network'} of its own, {lacking}"
    if config.algorithm in BUILT_IN:
        raise JaxlocmError(
            f"{has}: open it in Python with load_agent(path, network=...). "
            "Commands can open only a registered encoder or algorithm"
        )
    with located(has):
        return restore_agent(path, _as_its_algorithm_makes_it(config), of_user=True)


def _as_its_algorithm_makes_it(config: Config) -> Agent:
    """With shapes in place of weights. An agent must open without the files that it learned on."""
    files = dict.fromkeys(("init", "fixed_opponent", "cards", "generator"))
    decks = {} if is_builder_name(config.decks) else {"decks": "random"}
    learner = factory_named(config.algorithm)(config.model_copy(update=files | decks))
    agent = jax.eval_shape(lambda key: learner.agent(learner.init(key)), RAW_KEY)
    stored = {name: getattr(config, name) for name in files | decks}
    config = agent.config.model_copy(update=stored)
    return agent.replace(config=config, network=agent.network.clone(**knowledge_of(config)))
