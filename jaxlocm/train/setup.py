"""A config, split into what shapes the compiled program and what is only data to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlocm.env.builders import builder_named
from jaxlocm.env.environment import Env
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.deep_sets import DeepSets
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.neural import neural_player
from jaxlocm.players.player import Player
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.train.config import Config

DEVICE_AXIS = "envs"
SHORT_GAME = 40  # steps; the reserve of new games is sized for games of this mean length


class Hyperparameters(NamedTuple):
    """Changing these compiles nothing."""

    games: ArrayLike
    learning_rate: ArrayLike
    max_grad_norm: ArrayLike
    clip: ArrayLike
    discount: ArrayLike
    gae_lambda: ArrayLike
    value_weight: ArrayLike
    entropy_weight: ArrayLike
    deck_lambda: ArrayLike
    deck_entropy_weight: ArrayLike

    @staticmethod
    def of(config: Config) -> "Hyperparameters":
        floats = (np.float32(getattr(config, name)) for name in Hyperparameters._fields[1:])
        return Hyperparameters(np.int32(config.games), *floats)


@dataclass(frozen=True)
class Setup:
    """The work of one device."""

    env: Env
    network: Network
    num_envs: int
    rollout_steps: int
    minibatches: int
    epochs: int

    @staticmethod
    def of(config: Config, devices: int) -> "Setup":
        num_envs, left_over = divmod(config.num_envs, devices)
        if left_over or num_envs * config.rollout_steps % config.minibatches:
            raise JaxlocmError(
                f"num_envs ({config.num_envs}) does not divide evenly over {devices} devices "
                f"and {config.minibatches} minibatches"
            )
        shapes = num_envs, config.rollout_steps, config.minibatches, config.epochs
        return Setup(env_of(config), network_of(config), *shapes)

    @property
    def reserve_size(self) -> int:
        """New games dealt for each rollout: a whole number for each minibatch."""
        wanted = self.num_envs * self.rollout_steps / SHORT_GAME
        return math.ceil(wanted / self.minibatches) * self.minibatches


def env_of(config: Config) -> Env:
    rules = rules_named(config.rules)
    builder = None if config.learns_decks else builder_named(config.decks, rules)
    return Env(rules, builder, auto_pass=True)


def network_of(config: Config) -> Network:
    dtype = jnp.dtype(config.precision)
    encoder = DeepSets(config.width, dtype)
    return Network(rules_named(config.rules), encoder, config.learns_decks, dtype)


def player_of(config: Config, params: Params) -> Player:
    return neural_player(network_of(config), params, env_of(config).builder)
