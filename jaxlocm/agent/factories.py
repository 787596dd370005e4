"""The network, the environment and the Q-function that a config describes."""

import flax.linen as nn
import jax.numpy as jnp

from jaxlocm.agent.encoders import encoder_of
from jaxlocm.config.schema import Config
from jaxlocm.env.builders import builder_named
from jaxlocm.env.environment import Env
from jaxlocm.files.custom_rules import customised
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.custom_network import CustomNetwork
from jaxlocm.nets.deck_input import DeckInput
from jaxlocm.nets.network import Network
from jaxlocm.nets.turn_memory import TurnMemory
from jaxlocm.players.q_values import QFunction
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError


def make_network(config: Config) -> Network:
    """The network that `config` describes, without weights: `init_params(key)` makes those.

    Raises:
        JaxlocmError: if the config's encoder is not registered.
    """
    require_type("config", config, Config, "a Config, from load_config")
    rules, dtype = rules_named(config.rules), jnp.dtype(config.precision)
    deck_input = DeckInput(
        rules, config.deck_input != "mean", config.deck_input == "undrawn-set", dtype
    )
    is_privileged = config.critic == "informed" and config.algorithm == "ppo"
    return Network(
        rules,
        encoder_of(config),
        config.learns_decks,
        dtype,
        deck_input=None if config.deck_input == "none" else deck_input,
        attends_to_pool=config.encoder == "set-transformer" and not rules.draft,
        uses_outcomes=config.outcome_features,
        informs_critic=is_privileged,
        bounds_value=is_privileged and config.shaping == "none",
        guesses_hand=config.hand_weight > 0,
        deck_width=config.deck_width,
        sees_curve=config.deck_curve,
        values_creatures=config.action_head == "creatures",
        products=config.product_features,
        learns_card_values=config.deck_head == "values",
        turn_memory=TurnMemory(config.memory_turns, dtype) if config.memory_turns else None,
    )


def network_for(config: Config, given: nn.Module | None) -> Network:
    """The config's network, or a user's, which must be able to do what the config asks."""
    if given is None:
        return make_network(config)
    if not isinstance(given, nn.Module):
        raise JaxlocmError(f"network must be an instance of a flax.linen module, not {given!r}")
    if not isinstance(given, Network):
        given = CustomNetwork(
            rules_named(config.rules),
            given,
            config.learns_decks,
            jnp.dtype(config.precision),
            deck_width=config.deck_width,
            sees_curve=config.deck_curve,
            products=config.product_features,
            learns_card_values=config.deck_head == "values",
        )
    if given.rules.version != config.rules:
        raise JaxlocmError(f"the network is for LOCM {given.rules.version}, not {config.rules}")
    if config.learns_decks and not given.builds_decks:
        raise JaxlocmError("the network has no deck head; set decks to a builder or a file")
    if config.hand_weight and not given.guesses_hand:
        raise JaxlocmError("the network has no head that guesses the hand; set hand_weight to 0")
    return given


def training_env(config: Config) -> Env:
    rules = customised(rules_named(config.rules), [config.decks], config.cards, config.generator)
    builder = None if config.learns_decks else builder_named(config.decks, rules)
    # DQN is paid for a turn when it passes.
    return Env(rules, builder, config.auto_pass and config.algorithm == "ppo")


def q_function_of(config: Config, network: Network) -> QFunction:
    turn_options = config.turn_options if config.algorithm == "turn-dqn" else 0
    return QFunction(network, turn_options, config.decompose_reward)
