"""Names the settings that a run would never read, so that none is changed in vain."""

import warnings
from collections.abc import Container
from typing import Any

from jaxlocm.config.presets import is_stored
from jaxlocm.config.schema import FLAT_ENCODERS, READ, Config

OF_ALGORITHMS = """clip gae_lambda discount value_weight entropy_weight sample_share deck_lambda
    hand_weight shaping auto_pass replay_rollouts target_updates exploration resource_weight
    turn_penalty decompose_reward memory_turns turn_options"""
OF_DECKS = """deck_head deck_width deck_depth deck_curve deck_lambda deck_entropy_weight
    games_per_deck"""
OF_ACTIONS = "action_head outcome_features"
OF_COPIES = "refresh_games league_size"
OF_THE_RATE = "learning_rate learning_rate_decay"


def unread_settings(
    config: Config,
    *,
    algorithm_settings: Container[str],
    own_network: bool = False,
    own_optimizer: bool = False,
    own_opponent: bool = False,
    takes_learning_rate: bool = False,
) -> dict[str, str]:
    """Each with the reason. `algorithm_settings` are those that the learner reads.

    `takes_learning_rate` says that the user's optimiser is a function of the config's rate.
    """
    algorithm, encoder = config.algorithm, config.encoder
    is_flat = encoder in FLAT_ENCODERS
    has_opponent = own_opponent or config.fixed_opponent is not None
    has_critic = config.critic == "informed" and not (own_network or config.is_q_learning)
    embeds_cards = has_critic or config.learns_decks or not (is_flat or own_network)
    weighs_no_outcome = not config.outcome_features and config.action_head != "flat"
    has_own_rate = own_optimizer and not takes_learning_rate
    plays_itself = not has_opponent or config.fixed_share < 1
    foreign = " ".join(name for name in OF_ALGORITHMS.split() if name not in algorithm_settings)
    replaced = f"width depth deck_input relations lethal_features memory critic {OF_ACTIONS}"
    if encoder != "mlp-shuffled":  # for which it is the rollout that differs
        replaced += " encoder"
    rules = [  # the settings, whether they go unread, and why
        (foreign, True, f"not read by the algorithm {algorithm}"),
        ("critic", config.is_q_learning, f"not read by the algorithm {algorithm}"),
        (OF_ACTIONS, algorithm == "turn-dqn", "turn-dqn has no use for the action head"),
        (OF_DECKS, not config.learns_decks, "the decks are not learned"),
        (replaced, own_network, "your own network takes the place of ours"),
        (OF_ACTIONS, is_flat, f"the encoder {encoder} has a plain output for each action"),
        ("action_head", weighs_no_outcome, "outcome_features is off"),
        ("product_features", not embeds_cards, "no part of this network reads those features"),
        ("optimizer", own_optimizer, "your own optimiser takes the place of ours"),
        (OF_THE_RATE, has_own_rate, "your optimiser has a learning rate of its own"),
        ("frozen_share", config.refresh_games is None, "there are no copies without refresh_games"),
        (OF_COPIES, config.frozen_share == 0, "frozen_share is 0"),
        (f"{OF_COPIES} frozen_share", not plays_itself, "with a fixed_share of 1, no copy plays"),
        ("fixed_share", not has_opponent, "there is no fixed_opponent"),
        ("fixed_opponent", config.fixed_share == 0, "fixed_share is 0"),
        ("early_checkpoints", config.chunks_per_checkpoint == 1, "every chunk has a checkpoint"),
    ]
    reasons: dict[str, str] = {}
    for names, are_unread, reason in rules:
        for name in names.split() if are_unread else ():
            reasons.setdefault(name, reason)
    return reasons


def warn_of_unread(config: Config, **learner: Any) -> None:
    """Of those that were written, and are not the default. The keywords are as above."""
    if is_stored(config.model_fields_set):  # it lists every field, whether chosen or not
        return
    followed = {name: getattr(config, name) for name in ("rules", "encoder", "algorithm")}
    usual = dict(Config.model_construct(**followed)) | {"encoder": "deep-sets"}
    by_reason: dict[str, list[str]] = {}
    for name, reason in unread_settings(config, **learner).items():
        if name in config.model_fields_set and getattr(config, name) != usual[name]:
            by_reason.setdefault(reason, []).append(name)
    if findings := [f"{', '.join(names)} ({reason})" for reason, names in by_reason.items()]:
        warnings.warn(f"these settings have no effect: {'; '.join(findings)}", stacklevel=1)


def unread_options(config: Config) -> list[str]:
    """Call it once the program has been traced, since that is when most options are read."""
    return [name for name in config.options if name not in READ]
