"""Puts a learner together from the parts that a config asks for."""

from typing import Any

import flax.linen as nn

from jaxlocm.agent.factories import network_for, training_env
from jaxlocm.agent.named import fixed_opponent_of, inherited_params
from jaxlocm.config.schema import Config
from jaxlocm.config.unread import warn_of_unread
from jaxlocm.env.potentials import SHAPINGS
from jaxlocm.env.reordering import reordered
from jaxlocm.learn.learner import Learner, hyperparameters_of
from jaxlocm.learn.losses import ExtraLoss, no_loss
from jaxlocm.learn.muon import muon
from jaxlocm.learn.optimizers import Optimizer, adam, at_learning_rate
from jaxlocm.learn.ppo.auxiliary import HandGuess
from jaxlocm.learn.ppo.decks import GivenDecks, LearnedDecks
from jaxlocm.learn.ppo.learner import PPO
from jaxlocm.learn.ppo.opponents import Rivals, SelfPlay
from jaxlocm.learn.ppo.rematches import NoRematches, Rematches
from jaxlocm.learn.ppo.sampling import ByAdvantage, every_move
from jaxlocm.learn.reserve import unchanged
from jaxlocm.learn.shard import Shard
from jaxlocm.system.errors import JaxlocmError

OPTIMIZERS = {"adam": adam, "muon": muon}
SETTINGS = {
    "ppo": "clip gae_lambda discount value_weight entropy_weight sample_share deck_lambda "
    "hand_weight shaping auto_pass",
    "dqn": "discount replay_rollouts target_updates exploration resource_weight turn_penalty "
    "decompose_reward memory_turns",
}
SETTINGS["turn-dqn"] = f"{SETTINGS['dqn']} turn_options"


def make_learner(
    config: Config,
    *,
    optimizer: Optimizer | None = None,
    network: nn.Module | None = None,
    extra_loss: ExtraLoss | None = None,
) -> Learner:
    """The config's algorithm, with `init(key)`, `update(state)` and `agent(state)`.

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

    Raises:
        JaxlocmError: for an unknown encoder or player, a file that is wrong, or a network that
            cannot do what the config asks.
    """
    if not isinstance(config, Config):
        raise JaxlocmError(f"make_learner takes a Config, from load_config, not {config!r}")
    if extra_loss is not None and not callable(extra_loss):
        raise JaxlocmError(f"extra_loss must be a function, not {extra_loss!r}")
    optimizer = OPTIMIZERS[config.optimizer] if optimizer is None else optimizer
    at_learning_rate(optimizer, config.learning_rate)  # refuses a wrong one now
    own_network = network is not None
    env, network = training_env(config), network_for(config, network)
    warn_of_unread(
        config,
        algorithm_settings=SETTINGS.get(config.algorithm, "").split(),
        own_network=own_network,
        own_optimizer=optimizer not in OPTIMIZERS.values(),
        takes_learning_rate=callable(optimizer),
    )
    common: dict[str, Any] = {
        "config": config,
        "env": env,
        "network": network,
        "optimizer": optimizer,
        "extra_loss": extra_loss or no_loss,
        "augment": reordered if config.encoder == "mlp-shuffled" else unchanged,
        "shard": Shard(),
        "hyper": hyperparameters_of(config),
        "inherited_params": inherited_params(config, network),
    }
    if config.algorithm != "ppo":
        from jaxlocm.learn.dqn.learner import DQN  # needs an extra

        return DQN(**common)
    rivals = Rivals(config.shares, config.league_size, fixed_opponent_of(config))
    repeats, share = config.games_per_deck if config.learns_decks else 1, config.sample_share
    has_rivals = config.shares[0] != 1
    learned = LearnedDecks(network, repeats, has_rivals)
    return PPO(
        **common,
        decks=learned if env.builder is None else GivenDecks(env.builder),
        rematches=Rematches(env.rules, repeats) if repeats > 1 else NoRematches(),
        opponents=rivals if has_rivals else SelfPlay(),
        shaping=SHAPINGS[config.shaping],
        subsample=ByAdvantage(share, config.minibatches) if share < 1 else every_move,
        auxiliary_losses=(HandGuess(network),) if config.hand_weight else (),
    )
