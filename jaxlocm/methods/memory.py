"""What a network can know beyond the position: its deck, the plays, its last turns, a carry."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.config.schema import Config
from jaxlocm.env.observation import Observation, flat_cards
from jaxlocm.game.battle import Position
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import Rules, rules_named
from jaxlocm.nets.building import fields_of
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import card_features, player_features
from jaxlocm.nets.network import Carry, Network, Output, Plugin, RecurrentNetwork

DECK_WIDTH, PLAY_WIDTH, POOL_WIDTH, TURN_WIDTH = 16, 12, 4, 16
TURN_FEATURES = 30


def with_deck_input(network: Network, config: Config) -> Network:
    undrawn_only, learned = config.deck_input != "mean", config.deck_input == "undrawn-set"
    module = DeckInput(rules_named(config.rules), undrawn_only, learned, network.dtype)
    return network.clone(inputs=(*network.inputs, module))


def with_history_input(network: Network, config: Config) -> Network:
    return network.clone(inputs=(*network.inputs, HistoryInput(network.dtype)))


def with_turn_memory(network: Network, config: Config) -> Network:
    return network.clone(inputs=(*network.inputs, TurnMemory(config.memory_turns, network.dtype)))


def with_gru(network: Network, config: Config) -> Network:
    return GRUNetwork(**fields_of(network), memory=GRU(2 * config.width, network.dtype))


class DeckInput(Plugin):
    """The mean card, of the whole deck or of what is left: in the papers' coding, or learned."""

    rules: Rules
    undrawn_only: bool
    learned: bool
    dtype: DTypeLike = jnp.float32

    stored_as = "deck_input"

    @nn.compact
    def __call__(self, observation: Observation) -> Float[Array, " features"]:
        deck = observation.deck
        if self.undrawn_only:
            deck = deck.only(observation.undrawn)
        if self.learned:
            features = card_features(deck, products=False)
            cards = nn.relu(dense(DECK_WIDTH, self.dtype, "card")(features))
        else:
            cards = flat_cards(self.rules, deck)
        return cards.sum(axis=0) / jnp.maximum(deck.present.sum(), 1)


class HistoryInput(Plugin):
    """Each player's plays, embedded with how recent they are and summed; and the pool's mean."""

    dtype: DTypeLike = jnp.float32

    stored_as = "history_input"

    @nn.compact
    def __call__(self, observation: Observation) -> Float[Array, " features"]:
        assert observation.plays is not None
        cards, turns = observation.plays
        turns_ago = observation.position.turn - turns
        plays_ago = jnp.maximum(cards.present.sum() - np.arange(len(cards)), 1)
        is_own = turns_ago % 2 == 0
        features = card_features(cards, is_own, turns_ago / 8, 2 / plays_ago, products=False)
        plays = nn.relu(dense(PLAY_WIDTH, self.dtype, "play")(features))
        sides = [jnp.where(side[:, None], plays, 0).sum(axis=0) / 8 for side in (is_own, ~is_own)]

        # Given decks have no pool. Its weights are there all the same, so that fine-tuning fits.
        pool = Card.empty(1) if observation.pool is None else observation.pool
        offered = dense(POOL_WIDTH, self.dtype, "pool")(card_features(pool, products=False))
        return jnp.concatenate([*sides, nn.relu(offered).mean(axis=0)])


def turn_features(position: Position) -> Float[Array, "30"]:
    """The players' numbers, and each side's total creatures, attack and defense."""
    board = position.board
    totals = jnp.stack([board.present / 3, board.attack / 12, board.defense / 12]).sum(axis=(2, 3))
    return jnp.concatenate([player_features(position), totals.ravel()], dtype=jnp.float32)


class TurnMemory(Plugin):
    turns: int
    dtype: DTypeLike = jnp.float32

    stored_as = "turn_memory"

    @nn.compact
    def __call__(self, observation: Observation) -> Float[Array, " features"]:
        recent = observation.recent_turns
        if recent is None:  # the player remembers nothing
            recent = jnp.zeros((self.turns, TURN_FEATURES))
        weights = nn.initializers.lecun_uniform()
        cell = nn.GRUCell(
            TURN_WIDTH, kernel_init=weights, recurrent_kernel_init=weights, dtype=self.dtype
        )
        state = jnp.zeros(TURN_WIDTH, self.dtype)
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


class GRUNetwork(RecurrentNetwork):
    memory: GRU = dataclasses.field(kw_only=True)

    @nn.nowrap
    def first_carry(self) -> Carry:
        return np.zeros(self.memory.size, np.float32)

    def perceive(self, observation: Observation) -> tuple[Encoding, Array]:
        encoding = self.encode(observation)
        return encoding, self.memory.inputs(encoding.summary)

    def recur(self, carry: Carry, inputs: Array) -> tuple[Carry, Array]:
        carry = self.memory(carry, inputs)
        return carry, carry

    def decide(
        self, encoding: Encoding, recalled: Array, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        return self.read_out(self.memory.recall(encoding, recalled), observation, enemy_hand)
