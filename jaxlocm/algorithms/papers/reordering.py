"""The same game with its cards in another order, for networks that cannot tell it is the same."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.arrays.chance import split, uniform
from jaxlocm.arrays.ops import Tree, ranks, select
from jaxlocm.env.state import State
from jaxlocm.game.actions import legal_action_mask
from jaxlocm.game.rules import LANE_SIZE


def reordered(key: PRNGKeyArray, state: State) -> State:
    """Shuffles the hand of the player to move and each lane, and may swap the lanes."""
    hand_key, board_key, swap_key = split(key, 3)
    position = state.battle.position
    hand = _moved(position.hand, _new_places(hand_key, position.hand.present))
    lanes = position.board.reshape(-1, LANE_SIZE)
    places = jax.vmap(_new_places)(split(board_key, lanes.shape[0]), lanes.present)
    board = jax.vmap(_moved)(lanes, places).reshape(*position.board.shape)
    position = position._replace(
        hand=hand, board=select(uniform(swap_key) < 0.5, board[:, ::-1], board)
    )
    return state._replace(
        legal_action_mask=legal_action_mask(position) | state.terminated,
        battle=state.battle._replace(position=position),
    )


def _new_places(key: PRNGKeyArray, present: Bool[Array, " slots"]) -> Int[Array, " slots"]:
    """Empty slots stay at the end, where the rules keep them."""
    return ranks(jnp.where(present, uniform(key, present.shape), 1))


def _moved(slots: Tree, places: Int[Array, " slots"]) -> Tree:
    arrives = places[:, None] == jnp.arange(len(places))
    return jax.tree.map(lambda word: jnp.where(arrives, word[:, None], 0).sum(axis=0), slots)
