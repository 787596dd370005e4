"""Networks that look back: at the cards played, at recent turns, or through a carry."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.env.observation import ObservationWithPlays
from jaxlocm.env.state import MOST_PLAYS
from jaxlocm.game.battle import Position
from jaxlocm.game.cards import Card
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import card_features, player_features

PLAY_WIDTH, POOL_WIDTH = 12, 4


class HistoryInput(nn.Module):
    """Each player's plays, embedded with how recent they are and summed; and the pool's mean."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: ObservationWithPlays) -> Float[Array, " features"]:
        cards, turns = observation.plays
        turns_ago = observation.position.turn - turns
        plays_ago = jnp.maximum(cards.present.sum() - np.arange(MOST_PLAYS), 1)
        is_own = turns_ago % 2 == 0
        features = card_features(cards, is_own, turns_ago / 8, 2 / plays_ago, products=False)
        plays = nn.relu(dense(PLAY_WIDTH, self.dtype, "play")(features))
        sides = [jnp.where(side[:, None], plays, 0).sum(axis=0) / 8 for side in (is_own, ~is_own)]

        # Given decks have no pool. Its weights are there all the same, so that fine-tuning fits.
        pool = Card.empty(1) if observation.pool is None else observation.pool
        offered = dense(POOL_WIDTH, self.dtype, "pool")(card_features(pool, products=False))
        return jnp.concatenate([*sides, nn.relu(offered).mean(axis=0)])


TURN_FEATURES = 30
WIDTH = 16


def turn_features(position: Position) -> Float[Array, "30"]:
    """The players' numbers, and each side's total creatures, attack and defense."""
    board = position.board
    totals = jnp.stack([board.present / 3, board.attack / 12, board.defense / 12]).sum(axis=(2, 3))
    return jnp.concatenate([player_features(position), totals.ravel()], dtype=jnp.float32)


class TurnMemory(nn.Module):
    turns: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: Any) -> Float[Array, " features"]:
        # An observation without any is that of a player who remembers nothing.
        recent = getattr(observation, "recent_turns", jnp.zeros((self.turns, TURN_FEATURES)))
        weights = nn.initializers.lecun_uniform()
        cell = nn.GRUCell(
            WIDTH, kernel_init=weights, recurrent_kernel_init=weights, dtype=self.dtype
        )
        state = jnp.zeros(WIDTH, self.dtype)
        for turn in jnp.unstack(recent):
            state, _ = cell(state, turn)
        return state


class GRU(nn.Module):
    """It reads the summary. Unlike flax's cell, it leaves one product to the loop over time."""

    size: int
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        self.from_summary = dense(3 * self.size, self.dtype, "from_summary", gain=0.7, bias=True)
        self.from_carry = dense(3 * self.size, self.dtype, "from_carry", gain=0.7)
        self.recall = Recall(self.dtype)

    def inputs(self, summary: Array) -> Float[Array, " 3*size"]:
        return self.from_summary(summary).astype(jnp.float32)

    def __call__(
        self, carry: Float[Array, " size"], inputs: Float[Array, " 3*size"]
    ) -> Float[Array, " size"]:
        new, old = jnp.split(inputs, 3), jnp.split(self.from_carry(carry), 3)
        # The 1 makes a new network keep most of its carry, so that gradients reach back a turn.
        reset, keep = nn.sigmoid(new[0] + old[0]), nn.sigmoid(new[1] + old[1] + 1)
        return keep * carry + (1 - keep) * jnp.tanh(new[2] + reset * old[2])


class Recall(nn.Module):
    """Adds what is remembered to each embedding. All slots get the same, which is equivariant."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, carry: Float[Array, " size"]) -> Encoding:
        def recalled(name: str, part: Array) -> Array:
            return part + dense(part.shape[-1], self.dtype, name, gain=0.3)(carry)

        parts = encoding._asdict().items()
        return Encoding(**{name: recalled(name, part) for name, part in parts if part is not None})
