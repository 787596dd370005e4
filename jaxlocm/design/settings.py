"""What the design tools can be asked for. Loads without JAX."""

import re
from typing import NamedTuple

from jaxlocm.system.errors import unknown_name

BALANCE_METHODS = ("priority", "ga", "nsga2")
DRAFT_METHODS = (
    "active",
    "active-weighted",
    "active-all",
    "evolution",
    "random-all",
    "random-tournament",
)


class BalanceSettings(NamedTuple):
    method: str = "priority"
    k: int = 5  # the cards that "priority" may change
    population: int = 50
    generations: int = 50
    games: int = 500  # for each deck tried, against each opponent
    test_games: int = 10_000  # the same, for the finalists and the result
    by_seat: bool = False  # as the paper: each seat's rate apart, and the deck against itself too
    seed: int = 0


class DraftMethod(NamedTuple):
    name: str
    drafts: int = 1  # in a generation: the K of /Kd
    repeats: int = 1  # generations on the same draft: the K of /Kg

    @staticmethod
    def named(text: str) -> "DraftMethod":
        if form := re.fullmatch("(active.*)/([1-9]|10)([dg])", text):
            name, k = form[1], int(form[2])
            method = DraftMethod(name, drafts=k) if form[3] == "d" else DraftMethod(name, repeats=k)
        else:
            method = DraftMethod(text)
        if method.name not in DRAFT_METHODS:
            forms = "active-weighted/2d", "active-weighted/2g"
            raise unknown_name("method", text, [*DRAFT_METHODS, *forms])
        return method
