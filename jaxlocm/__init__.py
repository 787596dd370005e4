"""Legends of Code and Magic as pure JAX functions, and an agent that learns to play it.

Names load on first use, so that the environment costs no training library and `--help` no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlocm.system.package import __version__ as __version__

if TYPE_CHECKING:
    from jaxlocm.agent.agent import Agent as Agent
    from jaxlocm.agent.algorithms import register_algorithm as register_algorithm
    from jaxlocm.agent.encoders import register_encoder as register_encoder
    from jaxlocm.agent.factories import make_network as make_network
    from jaxlocm.agent.loading import load_agent as load_agent
    from jaxlocm.algorithms.factory import make_learner as make_learner
    from jaxlocm.algorithms.factory import make_ppo as make_ppo
    from jaxlocm.algorithms.ppo import PPO as PPO
    from jaxlocm.catalog.environments import make as make
    from jaxlocm.catalog.ladder import rate as rate
    from jaxlocm.catalog.players import evaluate as evaluate
    from jaxlocm.catalog.players import load_player as load_player
    from jaxlocm.config.presets import load_config as load_config
    from jaxlocm.config.schema import Config as Config
    from jaxlocm.datasets.collect import collect_dataset as collect_dataset
    from jaxlocm.datasets.dataset import Dataset as Dataset
    from jaxlocm.datasets.dataset import load_dataset as load_dataset
    from jaxlocm.env.auto_reset import AutoReset as AutoReset
    from jaxlocm.env.environment import Env as Env
    from jaxlocm.env.observation import Observation as Observation
    from jaxlocm.env.sampling import sample_action as sample_action
    from jaxlocm.env.state import State as State
    from jaxlocm.game.cards import Card as Card
    from jaxlocm.learn.decks import DeckLearning as DeckLearning
    from jaxlocm.learn.learner import Learner as Learner
    from jaxlocm.learn.self_play import Policy as Policy
    from jaxlocm.learn.self_play import SelfPlay as SelfPlay
    from jaxlocm.learn.trajectory import Trajectory as Trajectory
    from jaxlocm.nets.encoder import Encoding as Encoding
    from jaxlocm.nets.features import board_features as board_features
    from jaxlocm.nets.features import card_features as card_features
    from jaxlocm.nets.features import hand_features as hand_features
    from jaxlocm.nets.features import player_features as player_features
    from jaxlocm.nets.network import Network as Network
    from jaxlocm.players.player import Player as Player
    from jaxlocm.protocol.positions import read_position as read_position
    from jaxlocm.protocol.replay import decisions as decisions
    from jaxlocm.protocol.replay import read_games as read_games
    from jaxlocm.protocol.words import action_from_words as action_from_words
    from jaxlocm.protocol.words import action_to_words as action_to_words
    from jaxlocm.runs.run import run_training as run_training
    from jaxlocm.runs.trainer import Trainer as Trainer
    from jaxlocm.studies.ablation import ablate as ablate
    from jaxlocm.system.devices import configure_jax as configure_jax
    from jaxlocm.system.errors import JaxlocmError as JaxlocmError

_HOMES = {
    "Agent": "agent.agent",
    "AutoReset": "env.auto_reset",
    "Card": "game.cards",
    "Config": "config.schema",
    "Dataset": "datasets.dataset",
    "DeckLearning": "learn.decks",
    "Encoding": "nets.encoder",
    "Env": "env.environment",
    "JaxlocmError": "system.errors",
    "Learner": "learn.learner",
    "Network": "nets.network",
    "Observation": "env.observation",
    "PPO": "algorithms.ppo",
    "Player": "players.player",
    "Policy": "learn.self_play",
    "SelfPlay": "learn.self_play",
    "State": "env.state",
    "Trainer": "runs.trainer",
    "Trajectory": "learn.trajectory",
    "ablate": "studies.ablation",
    "action_from_words": "protocol.words",
    "action_to_words": "protocol.words",
    "board_features": "nets.features",
    "card_features": "nets.features",
    "collect_dataset": "datasets.collect",
    "configure_jax": "system.devices",
    "decisions": "protocol.replay",
    "evaluate": "catalog.players",
    "hand_features": "nets.features",
    "load_agent": "agent.loading",
    "load_config": "config.presets",
    "load_dataset": "datasets.dataset",
    "load_player": "catalog.players",
    "make": "catalog.environments",
    "make_learner": "algorithms.factory",
    "make_network": "agent.factories",
    "make_ppo": "algorithms.factory",
    "player_features": "nets.features",
    "rate": "catalog.ladder",
    "read_games": "protocol.replay",
    "read_position": "protocol.positions",
    "register_algorithm": "agent.algorithms",
    "register_encoder": "agent.encoders",
    "run_training": "runs.run",
    "sample_action": "env.sampling",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
