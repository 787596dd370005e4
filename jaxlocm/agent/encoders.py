"""Encoders by name: ours, and those that users register."""

from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax.numpy as jnp

from jaxlocm.config.schema import Config
from jaxlocm.game.rules import rules_named
from jaxlocm.nets.deep_sets import DeepSets
from jaxlocm.nets.features import Features
from jaxlocm.nets.former import PlainFeatures
from jaxlocm.nets.mlp import MLP, SlotMLP
from jaxlocm.nets.set_transformer import SetTransformer
from jaxlocm.system.registry import Registry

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
