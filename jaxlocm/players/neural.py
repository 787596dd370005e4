"""A trained network as a player."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from jaxlocm.arrays.ops import first_best
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import PASS
from jaxlocm.game.decks import DeckBuilder, Picks, Pool
from jaxlocm.game.state import Position
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Player
from jaxlocm.players.search import Advice

# The value is that of playing on as the policy would, so it overrates stopping where it would not.
DOUBT_OF_PASSING = 0.1


def neural_player(network: Network, params: Params) -> Player:
    """Plays its likeliest move."""
    return Player.from_policy(Partial(_LikeliestMove(network), params))


def likeliest_deck(network: Network, params: Params) -> DeckBuilder:
    return Partial(_LikeliestDeck(network), params)


def neural_guide(
    network: Network,
    params: Params,
    potential: Callable[[Position], Array] | None = None,
    doubt_of_passing: float = DOUBT_OF_PASSING,
) -> Partial:
    """For a search. A value learned with shaping lacks the `potential`, which is added back."""
    return Partial(_Advise(network, potential, doubt_of_passing), params)


# These are classes, not closures, so that equal networks share their compiled programs.
@dataclass(frozen=True)
class _LikeliestMove:
    network: Network

    def __call__(self, params: Params, key: PRNGKeyArray, observation: Observation) -> Array:
        return first_best(self.network.judge(params, observation).logits)


@dataclass(frozen=True)
class _Advise:
    network: Network
    potential: Callable[[Position], Array] | None
    doubt_of_passing: float

    def __call__(self, params: Params, key: PRNGKeyArray, observation: Observation) -> Advice:
        logits, value, _ = self.network.judge(params, observation)
        if self.potential is not None:
            value += self.potential(observation.position)
        return Advice(logits, value + self.doubt_of_passing * jax.nn.log_softmax(logits)[PASS])


@dataclass(frozen=True)
class _LikeliestDeck:
    network: Network

    def __call__(self, params: Params, key: PRNGKeyArray, pool: Pool) -> Picks:
        return self.network.build_deck(params, None, pool)[0]
