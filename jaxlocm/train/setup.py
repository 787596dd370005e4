"""A config, split into what shapes the compiled program and what is only data to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlocm.env.builders import builder_named
from jaxlocm.env.environment import Env
from jaxlocm.env.potentials import SHAPINGS, Shaping
from jaxlocm.game.custom import customised
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.deck_input import DeckInput
from jaxlocm.nets.network import Network
from jaxlocm.nets.turn_memory import TurnMemory
from jaxlocm.players.q_values import QFunction, Rewards
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.train.config import Config
from jaxlocm.train.encoders import encoder_of

DEVICE_AXIS = "envs"
# The reserve of new games is sized for games of this mean length.
SHORT_GAME_STEPS, SHORT_GAME_TURNS = 40, 10


class Hyperparameters(NamedTuple):
    """Changing these compiles nothing."""

    games: ArrayLike
    refresh_games: ArrayLike
    learning_rate: ArrayLike
    learning_rate_decay: ArrayLike
    max_grad_norm: ArrayLike
    clip: ArrayLike
    discount: ArrayLike
    gae_lambda: ArrayLike
    value_weight: ArrayLike
    entropy_weight: ArrayLike
    deck_lambda: ArrayLike
    deck_entropy_weight: ArrayLike
    hand_weight: ArrayLike
    exploration: ArrayLike
    resource_weight: ArrayLike
    turn_penalty: ArrayLike

    @property
    def rewards(self) -> Rewards:
        return Rewards(self.resource_weight, self.turn_penalty)

    @staticmethod
    def of(config: Config) -> "Hyperparameters":
        floats = (np.float32(getattr(config, name)) for name in Hyperparameters._fields[2:])
        return Hyperparameters(np.int32(config.games), np.int32(config.refresh_games or 1), *floats)


@dataclass(frozen=True)
class Setup:
    """The work of one device."""

    env: Env
    network: Network
    num_envs: int
    rollout_steps: int
    minibatches: int
    epochs: int
    shares: tuple[float, float, float]  # as in the config
    league_size: int  # 0 without frozen copies
    shaping: Shaping | None
    shuffles: bool
    algorithm: str
    q_function: QFunction  # this and the rest are DQN's
    replay_steps: int  # of each environment
    target_updates: int
    memory_turns: int

    @staticmethod
    def of(config: Config, devices: int) -> "Setup":
        num_envs, left_over = divmod(config.num_envs, devices)
        if left_over or num_envs * config.rollout_steps % config.minibatches:
            raise JaxlocmError(
                f"num_envs ({config.num_envs}) does not divide evenly over {devices} devices "
                f"and {config.minibatches} minibatches"
            )
        return Setup(
            env_of(config),
            network_of(config),
            num_envs,
            config.rollout_steps,
            config.minibatches,
            config.epochs,
            config.shares,
            league_size=config.league_size if config.shares[1] else 0,
            shaping=SHAPINGS.get(config.shaping),
            shuffles=config.encoder == "mlp-shuffled",
            algorithm=config.algorithm,
            q_function=q_function_of(config),
            replay_steps=config.replay_rollouts * config.rollout_steps,
            target_updates=config.target_updates,
            memory_turns=config.memory_turns,
        )

    @property
    def has_rivals(self) -> bool:
        return self.shares[0] < 1

    @property
    def sample_count(self) -> int:
        """The learner's own steps in a rollout, on average."""
        return self._for_minibatches(self.num_envs * self.rollout_steps * (1 + self.shares[0]) / 2)

    @property
    def reserve_size(self) -> int:
        """New games dealt for each rollout."""
        length = SHORT_GAME_TURNS if self.algorithm == "turn-dqn" else SHORT_GAME_STEPS
        return self._for_minibatches(self.num_envs * self.rollout_steps / length)

    def _for_minibatches(self, wanted: float) -> int:
        return math.ceil(wanted / self.minibatches) * self.minibatches


def env_of(config: Config) -> Env:
    rules = customised(rules_named(config.rules), [config.decks], config.cards, config.generator)
    builder = None if config.learns_decks else builder_named(config.decks, rules)
    # DQN is paid for a turn when it passes.
    return Env(rules, builder, config.auto_pass and config.algorithm == "ppo")


def network_of(config: Config) -> Network:
    rules, dtype = rules_named(config.rules), jnp.dtype(config.precision)
    deck_input = DeckInput(
        rules, config.deck_input != "mean", config.deck_input == "undrawn-set", dtype
    )
    is_informed = config.critic == "informed" and config.algorithm == "ppo"
    return Network(
        rules,
        encoder_of(config),
        config.learns_decks,
        dtype,
        deck_input=None if config.deck_input == "none" else deck_input,
        attends_to_pool=config.encoder == "set-transformer" and not rules.draft,
        uses_outcomes=config.outcome_features,
        informs_critic=is_informed,
        bounds_value=is_informed and config.shaping == "none",
        guesses_hand=config.hand_weight > 0,
        deck_width=config.deck_width,
        sees_curve=config.deck_curve,
        turn_memory=TurnMemory(config.memory_turns, dtype) if config.memory_turns else None,
    )


def q_function_of(config: Config) -> QFunction:
    turn_options = config.turn_options if config.algorithm == "turn-dqn" else 0
    return QFunction(network_of(config), turn_options, config.decompose_reward)
