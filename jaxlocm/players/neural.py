"""A trained network as a player."""

from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxlocm.arrays.chance import sample
from jaxlocm.arrays.ops import first_best
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import PASS
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import DeckBuilder, Picks, Pool
from jaxlocm.nets.masking import masked
from jaxlocm.nets.network import Carry, Network, Params
from jaxlocm.players.belief import any_card
from jaxlocm.players.player import Player, bound
from jaxlocm.players.search import PolicyValue, PolicyValueFn, if_any

# The value is that of playing on as the policy would, so it overrates stopping where it would not.
DOUBT_OF_PASSING = 0.1
# Another builder is taken for a noisy copy of the deck head, which likes what it has played.
TEMPERATURE_OF_OTHERS, BONUS_OF_PLAYED = 3.0, 3.0


def neural_player(network: Network, params: Params) -> Player:
    """Plays its likeliest move."""
    return Player(bound(_likeliest_move, (network,), params), memory=network.first_carry())


def sampling_player(policy_value_fn: Partial, temperature: ArrayLike, carry: Carry = ()) -> Player:
    return Player(Partial(_sampled_move, policy_value_fn, temperature), memory=carry)


def neural_builder(network: Network, params: Params, temperature: ArrayLike | None) -> DeckBuilder:
    """Without a temperature, it makes its likeliest picks."""
    return bound(_build_deck, (network,), params, temperature)


def neural_policy_value(network: Network, params: Params, ends_turn: bool = True) -> Partial:
    """For a search, its value is that of ending the turn."""
    return bound(_policy_value, (network, DOUBT_OF_PASSING * ends_turn), params)


def neural_critic(network: Network, params: Params) -> Partial:
    """The privileged critic, which sees the other hand, for a search that has sampled one."""
    return bound(_privileged_value, (network,), params)


def neural_deck_prior(network: Network, params: Params) -> Partial:
    """For a belief: what another player is expected to take from a pool."""
    prior = bound(_expected_copies, (network,), params)
    return prior if network.builds_decks else Partial(any_card)


@usual_settings()
def _sampled_move(
    policy_value_fn: PolicyValueFn, temperature: Array, key: Array, seen: Observation, carry: Carry
) -> tuple[Array, Carry]:
    logits, _, carry = policy_value_fn(key, seen, *if_any(carry))
    logits = masked(logits, seen.legal_action_mask)
    return sample(key, jax.nn.softmax((logits - logits.max()) / temperature)), carry


def _likeliest_move(
    network: Network, params: Params, key: Array, seen: Observation, carry: Carry
) -> tuple[Array, Carry]:
    carry, output = network.step(params, carry, seen)
    return first_best(output.logits), carry


def _policy_value(
    network: Network, doubt: float, params: Params, _: Any, seen: Observation, carry: Carry = ()
) -> PolicyValue:
    carry, (logits, value, _) = network.step(params, carry, seen)
    return PolicyValue(logits, value + doubt * jax.nn.log_softmax(logits)[PASS], carry)


def _privileged_value(
    network: Network, params: Params, seen: Observation, enemy_hand: Card, carry: Carry = ()
) -> Array:
    return network.step(params, carry, seen, enemy_hand)[1].informed_value


def _build_deck(
    network: Network, params: Params, temperature: Array | None, key: PRNGKeyArray, pool: Pool
) -> Picks:
    if temperature is None:
        return network.build_deck(params, None, pool)[0]
    return network.build_deck(params, key, pool, temperature)[0]


def _expected_copies(network: Network, params: Params, pool: Pool, is_taken: Array) -> Array:
    return network.expected_copies(params, pool, TEMPERATURE_OF_OTHERS, BONUS_OF_PLAYED * is_taken)
