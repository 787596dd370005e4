"""The network and the environment that a config describes."""

import dataclasses
import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxlocm.card_files.rules import customised
from jaxlocm.config.schema import FLAT_ENCODERS, Config
from jaxlocm.env.builders import builder_named
from jaxlocm.env.environment import Env
from jaxlocm.game.rules import is_deck_file, rules_named
from jaxlocm.methods.former import PlainFeatures, PolicyDeckHead, TotalsHead
from jaxlocm.methods.hand_head import HandHead
from jaxlocm.methods.memory import GRU, HistoryInput, TurnMemory
from jaxlocm.methods.mlp import MLP, SlotHead, SlotMLP
from jaxlocm.methods.set_transformer import SetTransformer
from jaxlocm.nets.custom import CustomNetwork, vetted
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.encoder import DeckInput, DeepSets
from jaxlocm.nets.features import Features
from jaxlocm.nets.heads import CreatureHead, Critic, FlatHead, LethalHead
from jaxlocm.nets.network import Network
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.system.user_code import Registry

EncoderFactory = Callable[[Config], nn.Module]


def features_of(config: Config) -> Features:
    return Features() if config.product_features else PlainFeatures()


def _of_cards(encoder: Callable[..., nn.Module], config: Config) -> nn.Module:
    dtype = jnp.dtype(config.precision)
    return encoder(config.width, config.depth, dtype, features_of(config), config.relations)


def _slots(config: Config) -> nn.Module:
    return _of_cards(SlotMLP, config).clone(embeds_slots=config.action_head != "flat")


def _mlp(config: Config) -> nn.Module:
    return MLP(rules_named(config.rules), config.width, config.depth, jnp.dtype(config.precision))


BUILT_IN: dict[str, EncoderFactory] = {
    "deep-sets": partial(_of_cards, DeepSets),
    "set-transformer": partial(_of_cards, SetTransformer),
    "mlp": _mlp,
    "mlp-shuffled": _mlp,  # it is the rollout that shuffles
    "mlp-slots": _slots,
}
ENCODERS = Registry("encoder", BUILT_IN, "a flax module")


def register_encoder(name: str, factory: EncoderFactory) -> None:
    """Makes `encoder = name` mean `factory(config)`, a flax module that returns an `Encoding`.

    Raises:
        JaxlocmError: if `name` is that of a built-in encoder.
    """
    ENCODERS.add(name, factory)


def encoder_of(config: Config) -> nn.Module:
    return (BUILT_IN.get(config.encoder) or ENCODERS[config.encoder].factory)(config)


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


Module = TypeVar("Module", bound=nn.Module)
HALVES = "bfloat16", "float16"


def in_float32(module: Module) -> Module:
    """With float32 in every field that names half precision, in its submodules too."""
    changes = {}
    for field in dataclasses.fields(module):
        if field.init and field.name not in ("parent", "name", "param_dtype"):
            leaves, structure = jax.tree.flatten(getattr(module, field.name))
            widened = list(map(_widened, leaves))
            if any(new is not old for new, old in zip(widened, leaves, strict=True)):
                changes[field.name] = jax.tree.unflatten(structure, widened)
    return module.clone(**changes) if changes else module


def _widened(value: Any) -> Any:
    if isinstance(value, nn.Module):
        return in_float32(value)
    if isinstance(value, Config) and value.precision in HALVES:
        return value.model_copy(update={"precision": "float32"})
    if isinstance(value, str):
        return "float32" if value in HALVES else value
    name = value.name if isinstance(value, np.dtype) else isinstance(value, type) and value.__name__
    return jnp.dtype("float32") if name in HALVES else value
