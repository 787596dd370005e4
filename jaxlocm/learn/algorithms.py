"""The learner that a config asks for."""

from collections.abc import Sequence

import flax.linen as nn

from jaxlocm.agent import BUILT_IN, Agent, factory_named
from jaxlocm.config.schema import Config
from jaxlocm.learn.learner import Learner
from jaxlocm.learn.losses import ExtraLoss
from jaxlocm.learn.optimizers import Optimizer
from jaxlocm.learn.ppo import PPO
from jaxlocm.methods.papers import PapersPPO, papers_env
from jaxlocm.player import Player
from jaxlocm.system.errors import JaxlocmError, require_type


def make_learner(
    config: Config,
    *,
    optimizer: Optimizer | None = None,
    network: nn.Module | None = None,
    extra_loss: ExtraLoss | None = None,
) -> Learner:
    """The config's algorithm, with `init(key)`, `update(state)` and `agent(state)`.

    The arguments are those of `make_ppo`. A registered algorithm takes only the config.

    Raises:
        JaxlocmError: for an unknown algorithm, encoder or player, a file that is wrong, or a
            network that cannot do what the config asks.
    """
    if not isinstance(config, Config):
        raise JaxlocmError(f"make_learner takes a Config, from load_config, not {config!r}")
    if config.is_q_learning:
        from jaxlocm.methods.dqn import make_dqn  # needs an extra

        return make_dqn(config, optimizer=optimizer, network=network, extra_loss=extra_loss)
    if config.algorithm in BUILT_IN:
        return make_ppo(config, optimizer=optimizer, network=network, extra_loss=extra_loss)
    name, factory = config.algorithm, factory_named(config.algorithm)
    if any(part is not None for part in (optimizer, network, extra_loss)):
        raise JaxlocmError(f"{name} is made from the config alone; in its factory, call make_ppo")
    learner = factory(config)
    require_type(f"what the factory of {name} returns", learner, Learner, "a Learner")
    if (learner.config.games, learner.config.rules) != (config.games, config.rules):
        raise JaxlocmError(f"the factory of {name} must keep the config's games and rules")
    return learner


def make_ppo(
    config: Config,
    *,
    optimizer: Optimizer | None = None,
    network: nn.Module | None = None,
    extra_loss: ExtraLoss | None = None,
    opponents: Sequence[Player | Agent] = (),
) -> Learner:
    """Our PPO, whatever the config's `algorithm` says.

    Args:
        config: from `load_config`. Any files that it names are read now, and never again.
        optimizer: an optax optimiser, or a function from a learning rate to one, which then gets
            the config's schedule. Gradients reach it clipped to `max_grad_norm`.
        network: a `Network`, or any flax module from one observation to its logits [145] and its
            value []. The learner masks the logits, and adds a deck head if decks are learned.
        extra_loss: `(params, batch, output) -> (loss, metrics)`, which is added to the loss.
            `batch` has a row of `observation`, `action` and `weight` for each sample, and in PPO
            of `log_prob`, `advantage` and `target`. `output` has their `logits` and `value`.
            Return means over the batch, weighted by `batch.weight`, which is 0 for padding.
        opponents: players or agents to train against. With any `fixed_opponent`, they divide the
            config's `fixed_share` of the games evenly.

    Raises:
        JaxlocmError: for an unknown encoder or player, a file that is wrong, or a network that
            cannot do what the config asks.
    """
    require_type("config", config, Config, "a Config, from load_config")
    if config.is_q_learning:
        config = config.model_copy(update={"algorithm": PPO.name})
    return (PapersPPO if config.refresh_games or config.hand_weight else PPO).create(
        config,
        optimizer=optimizer,
        network=network,
        extra_loss=extra_loss,
        opponents=opponents,
        env=papers_env(config),
    )
