"""The network and the environment that a config describes."""

import reprlib
from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from jaxlocm.agent.encoders import encoder_of, features_of
from jaxlocm.config.schema import FLAT_ENCODERS, Config
from jaxlocm.env.builders import builder_named
from jaxlocm.env.environment import Env
from jaxlocm.files.custom_rules import customised
from jaxlocm.game.rules import is_deck_file, rules_named
from jaxlocm.nets.action_heads import CreatureHead, FlatHead
from jaxlocm.nets.critic import Critic
from jaxlocm.nets.custom_network import CustomNetwork
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.deck_input import DeckInput
from jaxlocm.nets.former import PolicyDeckHead, TotalsHead
from jaxlocm.nets.gru import GRU
from jaxlocm.nets.hand_head import HandHead
from jaxlocm.nets.history_input import HistoryInput
from jaxlocm.nets.lethal_head import LethalHead
from jaxlocm.nets.mlp import SlotHead
from jaxlocm.nets.network import Network
from jaxlocm.nets.turn_memory import TurnMemory
from jaxlocm.nets.vetting import vetted
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError


def make_network(config: Config) -> Network:
    """The network that `config` describes, without weights: `init_params(key)` makes those.

    Raises:
        JaxlocmError: if the config's encoder is not registered, or has state or chance.
    """
    require_type("config", config, Config, "a Config, from load_config")
    return vetted(_assembled(config))


def is_described_by(config: Config, network: Network) -> bool:
    """Whether `make_network` would build it again."""
    built = _assembled(config)
    if network.clone(fingerprint=None) == built:
        return True
    # A factory may define a class or a function anew at each call.
    is_alike = type(network.encoder).__qualname__ == type(built.encoder).__qualname__
    return is_alike and network.fingerprint == (vetted(built).fingerprint or "")


def _assembled(config: Config) -> Network:
    rules, dtype = rules_named(config.rules), jnp.dtype(config.precision)
    deck_input = DeckInput(
        rules, config.deck_input != "mean", config.deck_input == "undrawn-set", dtype
    )
    is_privileged = config.critic == "informed" and not config.is_q_learning
    by_creature = config.action_head == "creatures" and config.outcome_features
    attends_to_pool = config.encoder == "set-transformer" and not rules.draft
    is_bounded = is_privileged and config.shaping == "none"
    asks_policy = config.relations and not config.is_q_learning
    lethal_head = LethalHead(shares_weights=config.action_head != "flat")
    return Network(
        rules,
        encoder_of(config),
        config.learns_decks,
        dtype,
        deck_input=None if config.deck_input == "none" else deck_input,
        turn_memory=TurnMemory(config.memory_turns, dtype) if config.memory_turns else None,
        creature_head=CreatureHead(relations=config.relations) if by_creature else None,
        action_head=FlatHead() if by_creature else _action_head(config),
        critic=Critic(features_of(config), is_privileged, is_bounded, asks_policy=asks_policy),
        deck_head=_deck_head(config, attends_to_pool),
        hand_head=HandHead() if config.hand_weight else None,
        history_input=HistoryInput(dtype) if config.history else None,
        memory=GRU(2 * config.width, dtype) if config.memory == "gru" else None,
        lethal_head=lethal_head if config.lethal_features else None,
        **knowledge_of(config),
    )


def knowledge_of(config: Config) -> dict[str, Any]:
    """The fields of a network that say what it must be shown."""
    has_pool = not is_deck_file(config.decks)
    return {"sees_history": config.history, "sees_pool": config.history and has_pool}


def _action_head(config: Config) -> nn.Module:
    if config.action_head == "flat" and config.encoder not in FLAT_ENCODERS:
        return SlotHead() if config.outcome_features else FlatHead()
    return TotalsHead(uses_outcomes=config.outcome_features)


def _deck_head(config: Config, attends_to_pool: bool = False) -> DeckHead:
    kind = DeckHead if config.deck_head == "values" else PolicyDeckHead
    inputs = features_of(config), config.deck_width, config.deck_curve, attends_to_pool
    return kind(*inputs, depth=config.deck_depth)


def network_for(config: Config, given: nn.Module | None) -> Network:
    """The config's network, or a user's, which must be able to do what the config asks."""
    if given is None:
        return make_network(config)
    if not isinstance(given, nn.Module):
        raise JaxlocmError(
            "network must be an instance of a flax.linen module, or an NNX class through "
            f"nnx.bridge.to_linen, not {reprlib.repr(given)}"
        )
    if not isinstance(given, Network):
        rules, dtype = rules_named(config.rules), jnp.dtype(config.precision)
        parts = {"deck_head": _deck_head(config), **knowledge_of(config)}
        given = CustomNetwork(rules, given, config.learns_decks, dtype, **parts)
    if config.memory != "none" and not given.is_recurrent:
        raise JaxlocmError("the network has no carry; give it first_carry, or set memory to none")
    if config.history != given.sees_history:
        raise JaxlocmError(f"the network was made with history = {given.sees_history}; set that")
    if given.rules.version != config.rules:
        raise JaxlocmError(f"the network is for LOCM {given.rules.version}, not {config.rules}")
    if config.learns_decks and not given.builds_decks:
        raise JaxlocmError("the network has no deck head; set decks to a builder or a file")
    if config.hand_weight and not given.guesses_hand:
        raise JaxlocmError("the network has no head that guesses the hand; set hand_weight to 0")
    return vetted(given)


def training_env(config: Config) -> Env:
    rules = customised(rules_named(config.rules), [config.decks], config.cards, config.generator)
    builder = None if config.learns_decks else builder_named(config.decks, rules)
    # DQN is paid for a turn when it passes.
    return Env(rules, builder, config.auto_pass and not config.is_q_learning)
