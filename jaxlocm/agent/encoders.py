"""Encoders by name: ours, and those that users register.

A config holds only the name, so opening a checkpoint can never import anything.
"""

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points

import flax.linen as nn
import jax.numpy as jnp

from jaxlocm.config.schema import Config
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.deep_sets import DeepSets
from jaxlocm.nets.features import Features
from jaxlocm.nets.former import PlainFeatures
from jaxlocm.nets.mlp import MLP, SlotMLP
from jaxlocm.nets.set_transformer import SetTransformer
from jaxlocm.system.arguments import require_type
from jaxlocm.system.errors import JaxlocmError, unknown_name

EncoderFactory = Callable[[Config], nn.Module]
ENTRY_POINTS = "jaxlocm.encoders"


def features_of(config: Config) -> Features:
    return Features() if config.product_features else PlainFeatures()


def _of_cards(encoder: Callable[..., nn.Module], config: Config) -> nn.Module:
    return encoder(config.width, config.depth, jnp.dtype(config.precision), features_of(config))


def _mlp(config: Config) -> nn.Module:
    return MLP(rules_named(config.rules), config.width, config.depth, jnp.dtype(config.precision))


BUILT_IN: dict[str, EncoderFactory] = {
    "deep-sets": partial(_of_cards, DeepSets),
    "set-transformer": partial(_of_cards, SetTransformer),
    "mlp": _mlp,
    "mlp-shuffled": _mlp,  # it is the rollout that shuffles
    "mlp-slots": partial(_of_cards, SlotMLP),
}
_registered: dict[str, EncoderFactory] = {}


def register_encoder(name: str, factory: EncoderFactory) -> None:
    """Makes `encoder = name` mean `factory(config)`, a flax module that returns an `Encoding`.

    Raises:
        JaxlocmError: if `name` is that of a built-in encoder.
    """
    require_type("name", name, str, "a string")
    require_type("factory", factory, Callable, "a function from a config to a flax module")
    if name in BUILT_IN:
        raise JaxlocmError(f"{name} is a built-in encoder; choose another name")
    _registered[name] = factory


def encoder_of(config: Config) -> nn.Module:
    if factory := (BUILT_IN | _registered).get(config.encoder):
        return factory(config)
    installed = entry_points(group=ENTRY_POINTS)
    if config.encoder in installed.names:
        return installed[config.encoder].load()(config)
    error = unknown_name("encoder", config.encoder, [*BUILT_IN, *_registered, *installed.names])
    raise JaxlocmError(
        f"{error} (your own needs jaxlocm.register_encoder, which a command runs with --import)"
    )
