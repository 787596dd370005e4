"""The environment that a learner trains in: the config's, or a user's, which is checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxlocm.card_files.rules import customised
from jaxlocm.config.presets import is_stored
from jaxlocm.config.schema import Config
from jaxlocm.env.builders import BUILDERS, builder_named, default_builder, resized
from jaxlocm.env.environment import Env, State, in_32_bits
from jaxlocm.game.arrays import fold_in, sample, split
from jaxlocm.game.rules import POOL_SIZE
from jaxlocm.learn.self_play import require_usual_start
from jaxlocm.nets.building import CustomNetwork
from jaxlocm.nets.network import Network
from jaxlocm.system.errors import JaxlocmError

TRIAL_GAMES = 64
TRIAL_STEPS = 256  # nearly every game of random moves is over by then
ROUNDING = 1e-4


def training_env(config: Config) -> Env:
    rules = customised(config.game, [config.decks], config.cards, config.generator, config.pools)
    if config.pools and rules.card_set and not rules.draft and POOL_SIZE % len(rules.card_set) == 0:
        raise JaxlocmError(f"pools: with {len(rules.card_set)} cards, every game has the same pool")
    builder = None if config.learns_decks else builder_named(config.decks, rules)
    # DQN is paid for a turn when it passes.
    return Env(rules, builder, config.auto_pass and not config.is_q_learning)


def check_own_env(env: Env, config: Config, network: Network) -> str:
    """Refuses one that self-play cannot honour. Else says how its game is not the config's."""
    require_usual_start(env)
    usual = training_env(config)
    has_other_decks = not _are_equal(env.builder, usual.builder)
    # No config can name a user's function, so any builder that it does name may stand for one.
    named = (resized(builder, config.sizes) for builder in BUILDERS[config.rules].values())
    is_named = env.builder is None or env.builder in named
    written = config.model_fields_set  # a stored config lists them all, and shows no one's choice
    is_chosen = "auto_pass" in written and not is_stored(written)
    is_displaced = {
        "rules": env.rules.version != config.rules,
        **{name: size != getattr(config, name) for name, size in env.rules.sizes._asdict().items()},
        "pools": env.rules.pools != config.pools,
        "cards": config.cards and env.rules != usual.rules,
        "generator": config.generator and env.rules != usual.rules,
        "decks": (config.learns_decks or is_named) and has_other_decks,
        "auto_pass": is_chosen and env.auto_pass != config.auto_pass,
        "shaping": config.shaping != "none",
    }
    if names := [name for name in is_displaced if is_displaced[name]]:
        setting = f"{names[0]} = {getattr(config, names[0])!r}"
        raise JaxlocmError(f"env: it does not follow the config's {setting}; make the two agree")
    if type(env) is not Env:
        rewards, is_usual = jax.device_get(_random_games(env))
        is_bounded = config.critic == "informed" and not isinstance(network, CustomNetwork)
        _refuse_unfit_rewards(rewards, is_bounded)
        if not is_usual.all():
            return "a step or an observe that changes more than the rewards"
    return "other cards or decks" if env.rules != usual.rules or has_other_decks else ""


def _refuse_unfit_rewards(rewards: Float[np.ndarray, "game step seat=2"], is_bounded: bool) -> None:
    if rewards.shape[2:] != (2,) or not np.allclose(rewards.sum(axis=-1), 0, atol=ROUNDING):
        raise JaxlocmError("env: self-play needs rewards for the two seats that sum to 0")
    largest = np.abs(rewards[:, ::-1].cumsum(axis=1)).max()
    if is_bounded and largest > 1 + ROUNDING:
        raise JaxlocmError(
            f"env: its returns reach {largest:.3g}, but the critic's values lie between -1 and 1; "
            "scale the rewards down, or set critic = 'plain'"
        )


@in_32_bits
def _random_games(env: Env) -> tuple[Float[Array, "game step seat=2"], Bool[Array, "game step"]]:
    """Their rewards, and whether all else is as in the official game."""
    usual = Env(env.rules, env.builder or default_builder(env.rules), env.auto_pass)

    def step(state: State, key: PRNGKeyArray) -> tuple[State, tuple]:
        action = sample(key, state.legal_action_mask)
        after, expected = env.step(state, action, fold_in(key, 1)), usual.step(state, action)
        is_usual = _match(after._replace(rewards=expected.rewards), expected)
        is_usual &= _match(env.observe(state), usual.observe(state))
        found = after.rewards * ~state.terminated, is_usual | state.terminated
        return after._replace(rewards=state.rewards), found

    def game(key: PRNGKeyArray) -> tuple:
        deal_key, play_key = split(key)
        return jax.lax.scan(step, usual.init(deal_key), split(play_key, TRIAL_STEPS))[1]

    return jax.jit(lambda key: jax.vmap(game)(split(key, TRIAL_GAMES)))(jax.random.key(0))


def _match(a: Any, b: Any) -> Bool[Array, ""]:
    if len(set(map(jax.tree.structure, (a, b)))) > 1:
        return jnp.array(False)
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))).all()


def _are_equal(a: Any, b: Any) -> bool:
    """Of two builders, which may hold arrays of draft values."""
    is_alike = len(set(map(jax.tree.structure, (a, b)))) == 1
    return is_alike and jax.tree.all(jax.tree.map(np.array_equal, a, b))
