"""The players and the weights that a config or a command names."""

import functools
import inspect
from typing import Any

import jax
import numpy as np

from jaxlocm.agent.agent import Agent, shapes_of
from jaxlocm.agent.loading import load_agent
from jaxlocm.checkpoints.locations import AGENTS
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.names import (
    Search,
    Temperature,
    checkpoint_named,
    trained_agent,
    without_search,
)
from jaxlocm.config.schema import INHERITED, Config
from jaxlocm.config.stored import config_for_rules
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Player
from jaxlocm.players.resources import scripted_player
from jaxlocm.system.errors import JaxlocmError, located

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
