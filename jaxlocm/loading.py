"""Opening saved agents, and the players and weights that a config names."""

import functools
import inspect
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxlocm.agent import BUILT_IN, Agent, factory_named, shapes_of
from jaxlocm.config.names import (
    Search,
    Temperature,
    checkpoint_named,
    trained_agent,
    without_search,
)
from jaxlocm.config.schema import INHERITED, Config
from jaxlocm.config.stored import config_for_rules, config_of
from jaxlocm.game.rules import is_builder_name, rules_named
from jaxlocm.nets.building import knowledge_of, network_for
from jaxlocm.nets.network import Network, Params
from jaxlocm.player import Player
from jaxlocm.search.beam import scripted_player
from jaxlocm.storage.checkpoints import restore_agent
from jaxlocm.storage.locations import AGENTS
from jaxlocm.storage.manifest import read_manifest
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.xla.guards import RAW_KEY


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


OPTIONAL_HEADS = {"deck_head", "hand_head"}


def player_named(player: str, version: str) -> Player:
    name, suffix = without_search(player)
    search = suffix if isinstance(suffix, Search) else None
    if (checkpoint := checkpoint_named(name)) is None:
        return scripted_player(rules_named(version), name, search)
    config_for_rules(checkpoint, name, version)
    agent = load_agent(name)
    if search:
        return agent.player(search=search.width, reply=search.determinizations or False)
    if isinstance(suffix, Temperature) and suffix.value:
        with located(player):
            return _sampling(agent, suffix.value)
    return agent.player()


def _sampling(agent: Agent, temperature: float) -> Player:
    """An algorithm's own kind of agent may have no use for a temperature."""
    if any(
        each.name == "temperature" or each.kind is each.VAR_KEYWORD
        for each in inspect.signature(agent.player).parameters.values()
    ):
        player = agent.player(temperature=temperature)
        both: list[Any] = [jax.tree.flatten(each) for each in (player, agent.player())]
        (leaves, structure), (usual, as_usual) = both
        if structure != as_usual or not all(map(np.array_equal, leaves, usual)):
            return player
    raise JaxlocmError(f"a temperature has no effect on the player of a {type(agent).__name__}")


def opponent_of(config: Config) -> Player:
    with located("opponent"):
        return player_named(config.opponent, config.rules)


def champion_of(config: Config) -> Player | None:
    return None if config.champion_name is None else _shipped(config.champion_name)


@functools.cache
def _shipped(name: str) -> Player:
    """By its path, since a folder of the user's with that name would be found first."""
    return load_agent(AGENTS / name).player()


def fixed_opponents_of(config: Config) -> list[Player]:
    with located("fixed_opponent"):
        name = config.fixed_opponent
        return [] if name is None else [player_named(name, config.rules)]


def inherited_params(config: Config, network: Network) -> Params:
    """The weights that `init` gives. A head that only one of the two has is new, or left out."""
    if config.init is None:
        return {}
    with located("init"):
        is_custom = read_manifest(trained_agent(config.init)).network is not None
        agent = load_agent(config.init, network=network if is_custom else None)
        wanted = shapes_of(network)
        kept = {part: agent.params[part] for part in wanted if part in agent.params}
        needed = {part: wanted[part] for part in wanted.keys() - (OPTIONAL_HEADS - kept.keys())}
        if jax.tree.map(np.shape, kept) != jax.tree.map(np.shape, needed):
            differences = ", ".join(
                f"{name} = {getattr(agent.config, name)!r}"
                for name in INHERITED
                if getattr(agent.config, name) != getattr(config, name)
            )
            raise JaxlocmError(
                f"the weights of {config.init} do not fit: it has "
                f"{differences or 'another network'}"
            )
    return kept
