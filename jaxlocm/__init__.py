"""Legends of Code and Magic as pure JAX functions, and an agent that learns to play it.

Names load on first use, so that the environment costs no training library and `--help` no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlocm.system.package import __version__ as __version__

if TYPE_CHECKING:
    from jaxlocm.agent import Agent as Agent
    from jaxlocm.agent import register_algorithm as register_algorithm
    from jaxlocm.arena.dataset import Dataset as Dataset
    from jaxlocm.arena.dataset import collect_dataset as collect_dataset
    from jaxlocm.arena.dataset import load_dataset as load_dataset
    from jaxlocm.arena.ladder import rate as rate
    from jaxlocm.arena.players import evaluate as evaluate
    from jaxlocm.arena.players import load_player as load_player
    from jaxlocm.attacks.exploit import exploit as exploit
    from jaxlocm.config.presets import load_config as load_config
    from jaxlocm.config.schema import Config as Config
    from jaxlocm.env.batches import AutoReset as AutoReset
    from jaxlocm.env.batches import sample_action as sample_action
    from jaxlocm.env.environment import Env as Env
    from jaxlocm.env.environment import State as State
    from jaxlocm.env.names import make as make
    from jaxlocm.env.observation import Observation as Observation
    from jaxlocm.game.cards import Card as Card
    from jaxlocm.learn.learner import DeckLearning as DeckLearning
    from jaxlocm.learn.learner import Learner as Learner
    from jaxlocm.learn.learner import make_learner as make_learner
    from jaxlocm.learn.ppo import PPO as PPO
    from jaxlocm.learn.ppo import make_ppo as make_ppo
    from jaxlocm.learn.self_play import Policy as Policy
    from jaxlocm.learn.self_play import SelfPlay as SelfPlay
    from jaxlocm.learn.self_play import Trajectory as Trajectory
    from jaxlocm.loading import load_agent as load_agent
    from jaxlocm.nets.building import make_network as make_network
    from jaxlocm.nets.building import register_encoder as register_encoder
    from jaxlocm.nets.encoder import Encoding as Encoding
    from jaxlocm.nets.features import board_features as board_features
    from jaxlocm.nets.features import card_features as card_features
    from jaxlocm.nets.features import hand_features as hand_features
    from jaxlocm.nets.features import player_features as player_features
    from jaxlocm.nets.network import Network as Network
    from jaxlocm.player import Player as Player
    from jaxlocm.referee.positions import action_from_words as action_from_words
    from jaxlocm.referee.positions import action_to_words as action_to_words
    from jaxlocm.referee.positions import read_position as read_position
    from jaxlocm.referee.replay import decisions as decisions
    from jaxlocm.referee.replay import read_games as read_games
    from jaxlocm.runs.run import run_training as run_training
    from jaxlocm.runs.trainer import Trainer as Trainer
    from jaxlocm.studies.ablation import ablate as ablate
    from jaxlocm.studies.metrics import register_metric as register_metric
    from jaxlocm.system.devices import configure_jax as configure_jax
    from jaxlocm.system.errors import JaxlocmError as JaxlocmError

_HOMES = {
    "Agent": "agent",
    "AutoReset": "env.batches",
    "Card": "game.cards",
    "Config": "config.schema",
    "Dataset": "arena.dataset",
    "DeckLearning": "learn.learner",
    "Encoding": "nets.encoder",
    "Env": "env.environment",
    "JaxlocmError": "system.errors",
    "Learner": "learn.learner",
    "Network": "nets.network",
    "Observation": "env.observation",
    "PPO": "learn.ppo",
    "Player": "player",
    "Policy": "learn.self_play",
    "SelfPlay": "learn.self_play",
    "State": "env.environment",
    "Trainer": "runs.trainer",
    "Trajectory": "learn.self_play",
    "ablate": "studies.ablation",
    "action_from_words": "referee.positions",
    "action_to_words": "referee.positions",
    "board_features": "nets.features",
    "card_features": "nets.features",
    "collect_dataset": "arena.dataset",
    "configure_jax": "system.devices",
    "decisions": "referee.replay",
    "evaluate": "arena.players",
    "exploit": "attacks.exploit",
    "hand_features": "nets.features",
    "load_agent": "loading",
    "load_config": "config.presets",
    "load_dataset": "arena.dataset",
    "load_player": "arena.players",
    "make": "env.names",
    "make_learner": "learn.learner",
    "make_network": "nets.building",
    "make_ppo": "learn.ppo",
    "player_features": "nets.features",
    "rate": "arena.ladder",
    "read_games": "referee.replay",
    "read_position": "referee.positions",
    "register_algorithm": "agent",
    "register_encoder": "nets.building",
    "register_metric": "studies.metrics",
    "run_training": "runs.run",
    "sample_action": "env.batches",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
