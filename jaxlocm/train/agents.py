"""Players from weights, from checkpoints and from names."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxlocm.env.builders import builder_named
from jaxlocm.env.potentials import SHAPINGS
from jaxlocm.game.rules import is_builder_name, rules_named
from jaxlocm.game.state import Position
from jaxlocm.nets.network import Params
from jaxlocm.players.history import remembering
from jaxlocm.players.neural import likeliest_deck, neural_guide, neural_player
from jaxlocm.players.player import Player
from jaxlocm.players.q_values import Rewards
from jaxlocm.players.resources import scripted_player
from jaxlocm.players.search import searching_player
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.train.checkpoints import restore_params
from jaxlocm.train.config import INHERITED, Config
from jaxlocm.train.locations import checkpoint_named, trained_agent, without_search
from jaxlocm.train.manifest import config_for_rules, read_manifest
from jaxlocm.train.setup import network_of, q_function_of

OPTIONAL_HEADS = {"deck_head", "hand_head"}


def player_of(config: Config, params: Params, search_width: int | None = None) -> Player:
    network = network_of(config)
    if config.algorithm == "ppo":
        player = neural_player(network, params)
        guide = neural_guide(network, params, _potential(config))
    else:
        q, rewards = q_function_of(config), _rewards(config)
        player, guide = q.player(params, rewards), q.guide(params, rewards)
    if search_width is not None:
        player = searching_player(network.rules, guide, search_width)
    if config.learns_decks:
        player = player.with_decks(likeliest_deck(network, params))
    elif is_builder_name(config.decks):  # an agent must open without the files that it learned on
        player = player.with_decks(builder_named(config.decks, network.rules))
    return remembering(player, config.memory_turns)


def appraiser_of(config: Config, params: Params) -> Partial:
    """As a search's guide, but its value is that of playing on, and not of ending the turn."""
    if config.algorithm == "ppo":
        return neural_guide(network_of(config), params, _potential(config), doubt_of_passing=0)
    return q_function_of(config).appraiser(params, _rewards(config))


def _potential(config: Config) -> Callable[[Position], Array] | None:
    return SHAPINGS[config.shaping].potential if config.shaping in SHAPINGS else None


def _rewards(config: Config) -> Rewards:
    return Rewards(np.float32(config.resource_weight), np.float32(config.turn_penalty))


def saved_params(checkpoint: Path) -> Params:
    return restore_params(checkpoint, _weight_shapes(read_manifest(checkpoint).config))


def _weight_shapes(config: Config) -> Params:
    return jax.eval_shape(network_of(config).initial_params, jax.random.key(0))


def player_named(player: str, version: str) -> Player:
    name, search_width = without_search(player)
    if (checkpoint := checkpoint_named(name)) is None:
        return scripted_player(rules_named(version), name, search_width)
    config = config_for_rules(checkpoint, name, version)
    return player_of(config, saved_params(checkpoint), search_width)


def opponent_of(config: Config) -> Player:
    with located("opponent"):
        return player_named(config.opponent, config.rules)


def fixed_opponent_of(config: Config) -> Player | None:
    if (name := config.fixed_opponent) is None:
        return None
    with located("fixed_opponent"):
        if (checkpoint := checkpoint_named(name)) and read_manifest(checkpoint).config.memory_turns:
            raise JaxlocmError(f"{name} remembers earlier turns, which training cannot keep")
        return player_named(name, config.rules)


def starting_from(config: Config) -> Params:
    """The weights that `init` gives. A head that only one of the two has is new, or left out."""
    if config.init is None:
        return {}
    with located("init"):
        checkpoint = trained_agent(config.init)
        saved, wanted = saved_params(checkpoint), _weight_shapes(config)
        kept = {part: saved[part] for part in wanted if part in saved}
        needed = {part: wanted[part] for part in wanted.keys() - (OPTIONAL_HEADS - kept.keys())}
        if jax.tree.map(np.shape, kept) != jax.tree.map(np.shape, needed):
            theirs = read_manifest(checkpoint).config
            differences = ", ".join(
                f"{name} = {getattr(theirs, name)!r}"
                for name in INHERITED
                if getattr(theirs, name) != getattr(config, name)
            )
            raise JaxlocmError(f"the weights of {config.init} do not fit: it has {differences}")
    return kept
