"""What the attacks share: the victim in its game, their budget, and how a result is measured."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Bool
from pydantic import BaseModel

from jaxlocm.agent import Agent
from jaxlocm.arena.duels import Journal
from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.players import Lineup
from jaxlocm.arena.statistics import win_rate
from jaxlocm.config.names import Search
from jaxlocm.game.arrays import fold_in
from jaxlocm.loading import load_agent
from jaxlocm.player import Player
from jaxlocm.storage.locations import AGENTS, newest_champion

TEST, CHOICE, DECKS = 6, 7, 8  # streams of deals. Nothing is chosen by the games of the first.
GAMES_OF_A_BEAM = 8192  # test games against a search, times about what each costs


class Point(BaseModel):
    """What an attack won on fresh games, once it had spent so much."""

    budget: int
    attacker: str
    games: int
    win_rate: float
    ci95: tuple[float, float]
    by_pool: list[float] | None = None

    @classmethod
    def of(cls, budget: int, attacker: str, won: Bool[np.ndarray, " games"]) -> "Point":
        games, _, rate, interval, *_ = win_rate(won)
        return cls(budget=budget, attacker=attacker, games=games, win_rate=rate, ci95=interval)


Curve = Iterator[Point]


@dataclass
class Target:
    lineup: Lineup  # of the victim alone
    bare: str | Player  # the victim without any search, which is too slow to learn from
    search: Search | None
    agent: Agent | None  # whose network it plays by, if that is known
    budget: float
    seed: int
    deck_pools: int
    init: tuple[str, Agent] | None
    folder: Path = Path()
    journal: Journal = field(default_factory=Journal)
    on_progress: Callable[[float], object] = lambda share: None

    def seated(self, player: str | Player) -> Player:
        """With the game's sizes, and with its decks if those are given."""
        (contestant,) = dataclasses.replace(self.lineup, players=[player]).contestants
        assert isinstance(contestant, Player)
        return contestant

    @functools.cached_property
    def victim(self) -> Player:
        return self.seated(self.lineup.players[0])

    @functools.cached_property
    def bare_victim(self) -> Player:
        return self.seated(self.bare) if self.search else self.victim

    @functools.cached_property
    def champion(self) -> tuple[str, Agent]:
        name = newest_champion(self.lineup.rules.version)
        return name, load_agent(AGENTS / name).resized(self.lineup.rules.sizes)

    def test_games(self, usual: int) -> int:
        """An even number. It grows more slowly than the budget, and a search plays fewer."""
        if self.search:
            cost = max(self.search.width, 16) + 6 * (self.search.determinizations or 0)
            usual = min(usual, GAMES_OF_A_BEAM // cost)
        return 2 * max(round(usual * math.sqrt(self.budget) / 2), 16)

    def match(
        self, label: str, attacker: Player, games: int, stream: int = TEST, part: int = 0
    ) -> Bool[np.ndarray, " games"]:
        """The attacker's wins. Only a test is against the victim as it was named."""
        victim = self.victim if stream == TEST else self.bare_victim
        key = fold_in(match_key(self.seed, stream), part)

        def play() -> np.ndarray:
            players, names = (self.seated(attacker), victim), (label, self.lineup.names[0])
            return play_match(self.lineup.rules, *players, games, key, names=names).a_won

        return self.recalled(f"{label} {games} {stream} {part}".encode(), games, play)

    def recalled(
        self, question: bytes, games: int, play: Callable[[], np.ndarray]
    ) -> Bool[np.ndarray, " games"]:
        """From the journal, if these games were played before the command was stopped."""
        if (answer := self.journal.recall(question)) is not None:
            return np.unpackbits(np.frombuffer(answer, np.uint8), count=games).astype(bool)
        won = play()
        self.journal.note(question, np.packbits(won).tobytes())
        return won
