"""Games between sets of draft values. Both sides of a game draft from the same offers."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxlocm.arena.duels import Duels, paired
from jaxlocm.arrays.chance import fold_in
from jaxlocm.game.cards import Card
from jaxlocm.game.draft import draft_cards, generate_offers
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.players.player import Player

Values = Float[np.ndarray, "*population cards"]
Drafts = Int[np.ndarray, "drafts 30 offer=3"]
"""Places in the list of cards."""

_offers = jax.jit(generate_offers, static_argnums=1)
_fold_in = jax.jit(fold_in)


@dataclass
class DraftGames:
    rules: Rules
    duels: Duels
    player: Player

    def __post_init__(self) -> None:
        self.cards = draft_cards(self.rules)

    def fresh_drafts(self, count: int) -> Drafts:
        keys = (_fold_in(self.duels.key, number) for number in self.duels.fresh_deals(count))
        ids = [jax.device_get(_offers(key, self.rules)).id for key in keys]
        return np.reshape(ids, (count, DECK_SIZE, OFFER_SIZE)) - 1

    def decks(self, values: Values, draft: np.ndarray) -> Shaped[Card, "*population 30"]:
        return self.cards[draft[np.arange(DECK_SIZE), values[..., draft].argmax(axis=-1)]]

    def scores(
        self, values: Values, pairs: Int[np.ndarray, "*pairs 2"], drafts: Drafts, games: int
    ) -> Float[np.ndarray, "*pairs"]:
        """The win rate of each pair's first member, over `games` games on each draft."""
        first, second = pairs.reshape(-1, 2).T
        rates = []
        for draft in drafts:
            decks, deals = self.decks(values, draft), self.duels.fresh_deals(games // 2)
            both = paired(decks[first], decks[second])
            rates.append(self.duels.scores(self.player, self.player, both, deals).mean(axis=1))
        return np.mean(rates, axis=0).reshape(pairs.shape[:-1])

    def round_robin(
        self, values: Values, groups: Int[np.ndarray, "*groups size"], drafts: Drafts, games: int
    ) -> Float[np.ndarray, "*groups size"]:
        """Each member's total score against the rest of its group."""
        size = groups.shape[-1]
        places = np.column_stack(np.triu_indices(size, k=1))
        scores = self.scores(values, groups[..., places], drafts, games)
        first, second = np.eye(size)[places.T]
        return scores @ first + (1 - scores) @ second
