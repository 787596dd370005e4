"""The players and the weights that a config or a command names."""

import functools

import jax
import numpy as np

from jaxlocm.agent.loading import load_agent
from jaxlocm.checkpoints.locations import AGENTS
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.names import checkpoint_named, trained_agent, without_search
from jaxlocm.config.schema import INHERITED, Config
from jaxlocm.config.stored import config_for_rules
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Player
from jaxlocm.players.resources import scripted_player
from jaxlocm.system.errors import JaxlocmError, located

OPTIONAL_HEADS = {"deck_head", "hand_head"}


def player_named(player: str, version: str) -> Player:
    name, search = without_search(player)
    if (checkpoint := checkpoint_named(name)) is None:
        return scripted_player(rules_named(version), name, search)
    config_for_rules(checkpoint, name, version)
    if search is None:
        return load_agent(name).player()
    return load_agent(name).player(search=search.width, reply=search.determinizations or False)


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
        wanted = jax.eval_shape(network.init_params, jax.random.key(0))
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
