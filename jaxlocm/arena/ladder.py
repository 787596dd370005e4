"""The benchmark of each version of the game: frozen deals, and frozen players with fixed ratings.

Nothing here may follow a default of this release or look in the user's folder. A ladder that
changes in any way is another benchmark, with another name.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import BaseModel

from jaxlocm.arena.match import Match, match_key, play_match
from jaxlocm.arena.players import OFFICIAL, Lineup, as_contestant, line_up
from jaxlocm.arena.statistics import anchored_elo, expected_score
from jaxlocm.config.conditions import player_digest
from jaxlocm.env.builders import builder_named
from jaxlocm.game.rules import is_deck_file, rules_named
from jaxlocm.player import Player
from jaxlocm.search.beam import scripted_player
from jaxlocm.storage.formats import read_document
from jaxlocm.storage.locations import AGENTS
from jaxlocm.system.errors import JaxlocmError, as_text

if TYPE_CHECKING:
    from jaxlocm.agent import Agent

LADDERS = Path(__file__).with_name("ladders")
STREAM = 4  # of deals, which no training, validation or other match shares


class Rung(BaseModel, frozen=True):
    player: str  # a script, or a shipped agent
    weights: str | None = None  # the digest of that agent
    decks: str = "its own"
    temperature: float = 0.0
    search: int = 0  # the width of its beam
    elo: float = 0.0

    @property
    def name(self) -> str:
        suffix = f"@{self.temperature:g}" if self.temperature else ""
        return self.player + (f"+search:{self.search}" if self.search else suffix)


class Ladder(BaseModel):
    format: int = 1
    name: str
    rules: str
    seed: int
    games: int  # against each rung, unless the user asks for another number
    rungs: list[Rung]  # the weakest first
    measured: dict[str, Any] = {}  # the round robin that gave the rungs their ratings

    @staticmethod
    def of(version: str) -> "Ladder":
        return read_document(LADDERS / f"locm-{version}-v1.json", Ladder)

    @property
    def key(self) -> PRNGKeyArray:
        return match_key(self.seed, STREAM)

    def players(self) -> dict[str, Player]:
        return {rung.name: _player(rung, self.rules) for rung in self.rungs}

    def rate(
        self,
        entry: Lineup,
        games: int | None = None,
        jobs: int = 1,
        imports: Iterable[Path] = (),
        on_progress: Callable[[float], object] = lambda share: None,
    ) -> dict[str, Any]:
        """One player meets every rung on the same deals. The report is plain JSON data."""
        games = self.games if games is None else games
        conditions = entry.conditions(imports)
        (name,), (decks,) = conditions.pop("players"), conditions.pop("decks")
        matches: list[Match] = []
        for rung, opponent in self.players().items():
            match = play_match(
                entry.rules,
                entry.contestants[0],
                opponent,
                games,
                self.key,
                jobs=jobs,
                on_progress=lambda done: on_progress(
                    (len(matches) + done / games) / len(self.rungs)
                ),
                names=(name, rung),
            )
            matches.append(match)
        anchors = np.array([rung.elo for rung in self.rungs])
        elo, (low, high) = anchored_elo(np.array([match.a_won for match in matches]), anchors)
        is_below = high is not None and high < anchors.min()
        is_above = low is not None and low > anchors.max()
        results = zip(self.rungs, matches, expected_score(elo, anchors).tolist(), strict=True)
        return {
            "player": name,
            "benchmark": self.name,
            "elo": elo,
            "ci95": [low, high],
            "beyond_ladder": "below" if is_below else "above" if is_above else None,
            "games": sum(len(match.a_won) for match in matches),
            "faults": dict(Counter(fault.kind for each in matches for fault in each.faults_of(0))),
            "skipped_actions": sum(match.skipped[0] for match in matches),
            "rungs": [
                {"name": rung.name, **rung.model_dump(include={"elo", "decks", "weights"})}
                | match.result._asdict()
                | {"expected": expected, "distinct_games": match.distinct_games}
                for rung, match, expected in results
            ],
            "seed": self.seed,
            "decks": decks,
            **conditions,
        }


@functools.cache
def _player(rung: Rung, version: str) -> Player:
    rules = rules_named(version)
    if rung.weights is None:
        return scripted_player(rules, rung.player).with_decks(builder_named(rung.decks, rules))
    from jaxlocm.loading import load_agent  # slow to import

    if player_digest(AGENTS / rung.player) != rung.weights:
        raise JaxlocmError(f"{AGENTS / rung.player} is not the agent that we ship; install again")
    agent = load_agent(AGENTS / rung.player)
    return agent.player(search=rung.search or False, temperature=rung.temperature)


def entry_for(
    player: str | Player, rules: str | None, decks: str | Path | None, time_scale: float = 1.0
) -> Lineup:
    """A player alone, with the official cards."""
    if decks is not None and is_deck_file(as_text(decks, "decks")):
        raise JaxlocmError(f"a benchmark's deals are frozen, so a deck such as {decks} cannot play")
    entry = line_up([player], rules, decks, cards=OFFICIAL, time_scale=time_scale)
    entry.rules.require_official_sizes("the benchmark")
    return entry


def rate(
    player: "Player | Agent | str | Path",
    games: int | None = None,
    *,
    rules: str | None = None,
    decks: str | Path | None = None,
) -> dict[str, Any]:
    """A player's Elo rating on the frozen benchmark of its version of the game.

    Args:
        player: as in `evaluate`.
        games: against each rung of the ladder; an even number. By default it is the benchmark's.
        rules: "1.5" or "1.2". By default it is the player's own version, or else 1.5.
        decks: a builder's name or a file of draft values, for this player alone.

    Returns:
        What `jaxlocm rate --json` prints, as a dict: `elo`, its 95% interval `ci95`, the name of
        the `benchmark`, and the result against each of the `rungs`.

    Raises:
        JaxlocmError: for an unknown player, a player of another version or other sizes, an agent
            that learned with a deck's file and is given no `decks`, or an odd count.
    """
    entry = entry_for(as_contestant(player, "player"), rules, decks)
    return Ladder.of(entry.rules.version).rate(entry, games)
