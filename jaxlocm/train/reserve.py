"""New games for a rollout: their cards, who plays each seat, and the decks that they build."""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import by_weight, split, uniform
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.env.builders import default_builder
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.decks import Pool, battle_with, deal
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.nets.network import Params
from jaxlocm.players.player import Player
from jaxlocm.train.setup import Setup


class Role:
    LEARNER: Final = 0
    FROZEN: Final = 1
    FIXED: Final = 2


class Cast(NamedTuple):
    """Everyone who plays in a rollout."""

    learner: Params
    frozen: Params | None = None
    frozen_is_learner: Array | None = None
    fixed: Player | None = None


class Build(NamedTuple):
    """How a game's two decks were built, and what each card has earned so far."""

    pool: Pool
    picks: Int[Array, "seat=2 30"]
    log_probs: Float[Array, "seat=2 30"]
    draw_order: Int[Array, "seat=2 30"]
    credit: Float[Array, "seat=2 30"]  # in draw order


class Notes(NamedTuple):
    """What some configs must know of a game, and its state does not say."""

    roles: Int[Array, "seat=2"] | None = None  # None if the learner always has both seats
    pool: Pool | None = None  # for guessing the other hand


def new_games(setup: Setup, cast: Cast, key: PRNGKeyArray) -> tuple[State, Build | None, Notes]:
    env, network = setup.env, setup.network

    def new_game(key: PRNGKeyArray) -> tuple[State, Build | None, Notes]:
        keys = split(key, 4)
        dealt, seat_keys = deal(env.rules, keys[0]), keys[1:3]
        roles = _roles(setup, keys[3]) if setup.has_rivals else None
        notes = Notes(roles, dealt.pool if network.guesses_hand else None)
        if env.builder is not None:
            picks, build = jax.vmap(env.builder, (0, None))(seat_keys, dealt.pool), None
        else:
            build_deck = jax.vmap(network.build_deck, (None, 0, None))
            picks, log_probs = build_deck(cast.learner, seat_keys, dealt.pool)
            if roles is not None:
                picks = _with_rivals_deck(setup, cast, seat_keys[0], dealt.pool, roles, picks)
            build = Build(dealt.pool, picks, log_probs, dealt.draw_order, jnp.zeros((2, DECK_SIZE)))
        return at_battle_start(battle_with(env.rules, dealt, picks)), build, notes

    return in_tiles(jax.vmap(new_game))(split(key, setup.reserve_size))


def _roles(setup: Setup, key: PRNGKeyArray) -> Int[Array, "seat=2"]:
    for_rival, for_seat = uniform(key, (2,))
    return by_weight(for_rival, setup.shares) * (jnp.arange(2) == (for_seat < 0.5))


def _with_rivals_deck(
    setup: Setup, cast: Cast, key: PRNGKeyArray, pool: Pool, roles: Array, picks: Array
) -> Int[Array, "seat=2 30"]:
    key, _ = split(key)  # apart from the learner's, who may have this seat
    if cast.frozen is not None:
        theirs, _ = setup.network.build_deck(cast.frozen, key, pool)
        picks = jnp.where(roles[:, None] == Role.FROZEN, theirs, picks)
    if cast.fixed is not None:
        theirs = (cast.fixed.build_deck or default_builder(setup.env.rules))(key, pool)
        picks = jnp.where(roles[:, None] == Role.FIXED, theirs, picks)
    return picks
