"""A trained network as a player."""

from dataclasses import dataclass

from jax import Array
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from jaxlocm.arrays.ops import first_best
from jaxlocm.env.observation import Observation
from jaxlocm.game.decks import DeckBuilder, Picks, Pool
from jaxlocm.nets.network import Network, Params
from jaxlocm.players.player import Player


def neural_player(network: Network, params: Params, builder: DeckBuilder | None = None) -> Player:
    """Plays its likeliest move, with decks from `builder` or else its likeliest picks."""
    builder = builder or Partial(_LikeliestDeck(network), params)
    return Player.from_policy(Partial(_LikeliestMove(network), params), builder)


# These are classes, not closures, so that equal networks share their compiled programs.
@dataclass(frozen=True)
class _LikeliestMove:
    network: Network

    def __call__(self, params: Params, key: PRNGKeyArray, observation: Observation) -> Array:
        return first_best(self.network.judge(params, observation).logits)


@dataclass(frozen=True)
class _LikeliestDeck:
    network: Network

    def __call__(self, params: Params, key: PRNGKeyArray, pool: Pool) -> Picks:
        return self.network.build_deck(params, None, pool)[0]
