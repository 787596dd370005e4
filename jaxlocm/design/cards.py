"""What the design tools know of a game, and each card's power in it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxlocm.arena.duels import Duels, paired
from jaxlocm.arena.players import load_player, rules_for
from jaxlocm.arena.statistics import mean_interval
from jaxlocm.card_files.cards import Deck, every_copy, read_deck, stat_ranges
from jaxlocm.env import mini
from jaxlocm.env.environment import Env, Environment
from jaxlocm.env.names import make
from jaxlocm.game.cards import as_cards
from jaxlocm.game.rules import MINI, OPENING_HAND, GivenCard, version_named
from jaxlocm.player import Player
from jaxlocm.system.errors import JaxlocmError, as_path

LARGEST_CHANGE = 3  # to one stat of a LOCM card


class Game(NamedTuple):
    name: str  # as `load_player` takes it
    sizes: dict[str, int]  # likewise; the small game has none to choose
    env: Environment
    usual_player: str
    deck_named: Callable[[str], Deck]
    bounds: Callable[[GivenCard, str], tuple[int, int]]  # what balancing may make of a card's stat

    def player(self, name: str) -> Player:
        return load_player(name, self.name, None, **self.sizes)

    def __str__(self) -> str:
        return self.env.rules.name if isinstance(self.env, Env) else self.name


def game_for(name: str | None, players: Sequence[str], sizes: Mapping[str, Any]) -> Game:
    """What is left open is as the trained players learned it, or else as in the official 1.5."""
    if version_named(name) == MINI:
        return Game(MINI, {}, make(MINI, **sizes), "aggro", mini.deck_named, _as_in_the_paper)
    rules = rules_for(players, name, sizes=sizes)

    def near_its_value(card: GivenCard, stat: str) -> tuple[int, int]:
        value, (low, high) = getattr(card, stat), stat_ranges(card.kind, rules.card_limits)[stat]
        return max(low, value - LARGEST_CHANGE), min(high, value + LARGEST_CHANGE)

    def deck_in(file: str) -> Deck:
        return read_deck(as_path(file), rules.card_limits)

    env = Env(rules, auto_pass=True)
    return Game(rules.version, rules.sizes._asdict(), env, "greedy", deck_in, near_its_value)


def _as_in_the_paper(card: GivenCard, stat: str) -> tuple[int, int]:
    return min(1, getattr(card, stat)), max(5, getattr(card, stat))


NONE = -1  # the matrix's last row and column, in which no card is left out
FEWEST_CARDS = OPENING_HAND + 2  # a hand and a draw


class Rank(NamedTuple):
    name: str
    power: float  # the win rate lost without it, over both seats and all the opposing decks
    ci95: tuple[float, float]


class CardPower(NamedTuple):
    matrix: Float[np.ndarray, "first second"]  # the first seat's win rate, by the card each lacks
    ranking: list[Rank]  # strongest first
    priority: list[int]  # places in the deck, the first to change first


def card_power(duels: Duels, player: Player, deck: Deck, games: int) -> CardPower:
    """The player meets itself for `games` games in each cell, on the same deals in all."""
    for name, _, copies in deck:
        if len(every_copy(deck)) - copies < FEWEST_CARDS:
            raise JaxlocmError(f"the deck has too few cards left without its {copies} of {name!r}")
    duels.planned += (len(deck) + 1) ** 2 * games
    entry = np.repeat(np.arange(len(deck)), [entry.copies for entry in deck])
    is_kept = entry != np.arange(len(deck) + 1)[:, None]
    decks = jax.tree.map(lambda words: words * is_kept, as_cards(every_copy(deck)))
    deals = duels.fresh_deals(games)

    matrix, lead = np.zeros((len(deck) + 1,) * 2), np.zeros((len(deck) + 1, games))
    for row in range(len(matrix)):
        won = duels.first_won(player, player, paired(decks[row], decks), deals)
        matrix[row] = won.mean(axis=1)
        lead[row] += won.sum(axis=0)
        lead -= won
    losses = (lead[NONE] - lead[:NONE]) / (2 * len(matrix))
    ranks = (
        Rank(entry.name, float(lost.mean()), mean_interval(lost, (-1, 1)))
        for entry, lost in zip(deck, losses, strict=True)
    )
    return CardPower(matrix, sorted(ranks, key=lambda rank: -rank.power), priority(matrix))


def priority(matrix: Float[np.ndarray, "first second"]) -> list[int]:
    """The paper's order: the most extreme card, then the others by what they change against it."""
    cells = matrix[:NONE, :NONE]
    strongest, weakest = (int(at) // len(cells) for at in (cells.argmin(), cells.argmax()))
    top = max(strongest, weakest, key=lambda card: abs(cells[card, card] - matrix[NONE, NONE]))
    effects = np.abs(cells[top] - matrix[top, NONE])
    return [top, *(card for card in np.argsort(-effects, kind="stable").tolist() if card != top)]
