"""What the design tools need to know of a game."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxlocm.catalog.environments import make
from jaxlocm.catalog.players import rules_for
from jaxlocm.env.base import Environment
from jaxlocm.env.environment import Env
from jaxlocm.files.cards import Deck, read_deck, stat_ranges
from jaxlocm.game.rules import MINI, GivenCard, version_named
from jaxlocm.mini import rules as mini
from jaxlocm.system.spelling import as_path

LARGEST_CHANGE = 3  # to one stat of a LOCM card


class Game(NamedTuple):
    name: str  # as `load_player` takes it
    env: Environment
    usual_player: str
    deck_named: Callable[[str], Deck]
    bounds: Callable[[GivenCard, str], tuple[int, int]]  # what balancing may make of a card's stat


def game_for(name: str | None, players: Sequence[str] = ()) -> Game:
    """Without a name, the version of the first trained player, or else 1.5."""
    if version_named(name) == MINI:
        return Game(MINI, make(MINI), "aggro", mini.deck_named, _as_in_the_paper)
    rules = rules_for(players, name)

    def near_its_value(card: GivenCard, stat: str) -> tuple[int, int]:
        value, (low, high) = getattr(card, stat), stat_ranges(card.kind, rules.card_limits)[stat]
        return max(low, value - LARGEST_CHANGE), min(high, value + LARGEST_CHANGE)

    def deck_in(file: str) -> Deck:
        return read_deck(as_path(file), rules.card_limits)

    return Game(rules.version, Env(rules, auto_pass=True), "greedy", deck_in, near_its_value)


def _as_in_the_paper(card: GivenCard, stat: str) -> tuple[int, int]:
    return min(1, getattr(card, stat)), max(5, getattr(card, stat))
