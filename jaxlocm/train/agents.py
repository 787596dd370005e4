"""Trained agents, from their checkpoints."""

from pathlib import Path

import jax

from jaxlocm.nets.network import Params
from jaxlocm.players.player import Player
from jaxlocm.players.scripted import SCRIPTED
from jaxlocm.system.errors import located
from jaxlocm.train.checkpoints import restore_params
from jaxlocm.train.config import Config
from jaxlocm.train.locations import checkpoint_named
from jaxlocm.train.manifest import config_for_rules, read_manifest
from jaxlocm.train.setup import network_of, player_of


def saved_params(checkpoint: Path) -> Params:
    network = network_of(read_manifest(checkpoint).config)
    return restore_params(checkpoint, jax.eval_shape(network.initial_params, jax.random.key(0)))


def saved_player(checkpoint: Path) -> Player:
    return player_of(read_manifest(checkpoint).config, saved_params(checkpoint))


def fixed_opponent_of(config: Config) -> Player | None:
    if (name := config.fixed_opponent) is None:
        return None
    with located("fixed_opponent"):
        if (checkpoint := checkpoint_named(name)) is None:
            return Player.from_policy(SCRIPTED[name])
        config_for_rules(checkpoint, name, config.rules)
        return saved_player(checkpoint)
