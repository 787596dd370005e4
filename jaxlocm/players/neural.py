"""A trained network as a player."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxlocm.arrays.chance import sample
from jaxlocm.arrays.ops import first_best
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import PASS
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import DeckBuilder, Picks, Pool
from jaxlocm.game.state import Position
from jaxlocm.nets.masking import masked
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.belief import any_card
from jaxlocm.players.player import Player
from jaxlocm.players.search import PolicyValue, PolicyValueFn

# The value is that of playing on as the policy would, so it overrates stopping where it would not.
DOUBT_OF_PASSING = 0.1
# Another builder is taken for a noisy copy of the deck head, which likes what it has played.
TEMPERATURE_OF_OTHERS, BONUS_OF_PLAYED = 3.0, 3.0


def neural_player(network: Network, params: Params) -> Player:
    """Plays its likeliest move."""
    return Player.from_policy(Partial(_LikeliestMove(network), params))


def sampling_player(policy_value_fn: Partial, temperature: ArrayLike) -> Player:
    return Player.from_policy(Partial(_sampled_move, policy_value_fn, temperature))


def neural_builder(network: Network, params: Params, temperature: ArrayLike | None) -> DeckBuilder:
    """Without a temperature, it makes its likeliest picks."""
    return Partial(_BuildDeck(network), params, temperature)


def neural_policy_value(
    network: Network,
    params: Params,
    potential: Callable[[Position], Array],
    doubt_of_passing: float = DOUBT_OF_PASSING,
) -> Partial:
    """For a search. A value learned with shaping lacks the `potential`, which is added back."""
    return Partial(_PolicyValue(network, potential, doubt_of_passing), params)


def neural_critic(
    network: Network, params: Params, potential: Callable[[Position], Array]
) -> Partial:
    """The privileged critic, which sees the other hand, for a search that has sampled one."""
    return Partial(_PrivilegedValue(network, potential), params)


def neural_deck_prior(network: Network, params: Params) -> Partial:
    """For a belief: what another player is expected to take from a pool."""
    return Partial(_ExpectedCopies(network), params) if network.builds_decks else Partial(any_card)


def _sampled_move(
    policy_value_fn: PolicyValueFn, temperature: Array, key: PRNGKeyArray, observation: Observation
) -> Array:
    logits = masked(policy_value_fn(key, observation).logits, observation.legal_action_mask)
    return sample(key, jax.nn.softmax((logits - logits.max()) / temperature))


# These are classes, not closures, so that equal networks share their compiled programs.
@dataclass(frozen=True)
class _LikeliestMove:
    network: Network

    def __call__(self, params: Params, key: PRNGKeyArray, observation: Observation) -> Array:
        return first_best(self.network.forward(params, observation).logits)


@dataclass(frozen=True)
class _PolicyValue:
    network: Network
    potential: Callable[[Position], Array]
    doubt_of_passing: float

    def __call__(self, params: Params, key: PRNGKeyArray, observation: Observation) -> PolicyValue:
        logits, value, _ = self.network.forward(params, observation)
        value += self.potential(observation.position)
        return PolicyValue(logits, value + self.doubt_of_passing * jax.nn.log_softmax(logits)[PASS])


@dataclass(frozen=True)
class _PrivilegedValue:
    network: Network
    potential: Callable[[Position], Array]

    def __call__(self, params: Params, observation: Observation, enemy_hand: Card) -> Array:
        value = self.network.forward(params, observation, enemy_hand).informed_value
        return value + self.potential(observation.position)


@dataclass(frozen=True)
class _BuildDeck:
    network: Network

    def __call__(
        self, params: Params, temperature: Array | None, key: PRNGKeyArray, pool: Pool
    ) -> Picks:
        if temperature is None:
            return self.network.build_deck(params, None, pool)[0]
        return self.network.build_deck(params, key, pool, temperature)[0]


@dataclass(frozen=True)
class _ExpectedCopies:
    network: Network

    def __call__(self, params: Params, pool: Pool, is_taken: Array) -> Array:
        bonus = BONUS_OF_PLAYED * is_taken
        return self.network.expected_copies(params, pool, TEMPERATURE_OF_OTHERS, bonus)
