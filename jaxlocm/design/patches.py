"""Changes to a deck's stats, and the paper's measures of them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxlocm.files.cards import Deck

STATS = ("attack", "defense", "cost")
Stats = Int[np.ndarray, "*decks cards stat=3"]


class Change(NamedTuple):
    name: str
    stat: str
    before: int
    after: int


class Patch(NamedTuple):
    changes: list[Change]
    size: int  # the paper's p: the points changed, over all copies
    cards: int  # its c: the distinct cards changed

    @property
    def f_p(self) -> float:
        return math.exp(-self.size / 200)

    @property
    def f_c(self) -> float:
        return math.exp(-self.cards / 15)


def stats_of(deck: Deck) -> Stats:
    return np.array([[getattr(entry.card, stat) for stat in STATS] for entry in deck])


def with_stats(deck: Deck, stats: Stats) -> Deck:
    return tuple(
        entry._replace(card=entry.card._replace(**dict(zip(STATS, values, strict=True))))
        for entry, values in zip(deck, stats.tolist(), strict=True)
    )


def patch_sizes(deck: Deck, stats: Stats) -> Int[np.ndarray, "*decks"]:
    return np.abs(stats - stats_of(deck)).sum(axis=-1) @ [entry.copies for entry in deck]


def patch_to(deck: Deck, stats: Stats) -> Patch:
    before = stats_of(deck)
    changes = [
        Change(deck[card].name, STATS[stat], int(before[card, stat]), int(stats[card, stat]))
        for card, stat in np.argwhere(stats != before)
    ]
    return Patch(changes, int(patch_sizes(deck, stats)), int((stats != before).any(axis=1).sum()))
