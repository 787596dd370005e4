"""A match between any two players, and its result."""

import contextlib
import functools
import operator
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxlocm.arena.games import Games, play_games
from jaxlocm.arena.outside import Contestant, Fault, Referee, referee_games
from jaxlocm.arena.statistics import WinRate, bradley_terry, win_rate
from jaxlocm.game.battle import PASS
from jaxlocm.game.rules import Rules
from jaxlocm.player import Player, fingerprinted
from jaxlocm.referee.messages import PASS_COMMAND
from jaxlocm.referee.records import Record, definition_of, new_record, table_for
from jaxlocm.referee.replay import replayed
from jaxlocm.referee.table import lines_of
from jaxlocm.system.errors import JaxlocmError, whole_number
from jaxlocm.xla.guards import compiled_run

MOST_GAMES = 10**8
KINDS = ("pass", "summon", "use", "attack")
ILLEGAL = Fault("illegal", "the action is not legal")


class Result(WinRate):
    """What it adds to a win rate is not in the tuple, which callers unpack."""

    faults: tuple[Mapping[str, int], Mapping[str, int]] = ({}, {})

    def __str__(self) -> str:
        lost = [
            f"; games that {side} lost by a fault: {faults_in_words(faults)}"
            for side, faults in zip("AB", self.faults, strict=True)
            if faults
        ]
        return super().__str__() + "".join(lost)

    def __repr__(self) -> str:
        plain = repr(WinRate(*self))
        return f"{plain[:-1]}, faults={self.faults})" if any(self.faults) else plain


class Match(NamedTuple):
    a_won: Bool[np.ndarray, " games"]  # A is first in the even-numbered games
    faults: tuple[Counter[str], Counter[str]]  # games that A and B lost outside the rules, by kind
    tally: Counter[str]  # of rounds, and of A's actions by kind
    skipped: list[int]  # illegal actions of A and of B, which only an outside bot survives
    is_repeated: Bool[np.ndarray, " deals"]  # its second game is its first, move for move

    @property
    def distinct_games(self) -> int:
        return len(self.a_won) - int(self.is_repeated.sum())

    @property
    def repeats_in_words(self) -> str:
        return (
            f"only {self.distinct_games:,} of the {len(self.a_won):,} games are distinct, since "
            "players that choose alike play the same game from both seats; a temperature, as in "
            "AGENT@0.5, makes them differ"
        )

    @property
    def result(self) -> Result:
        result = Result(*win_rate(self.a_won))
        result.faults = dict(self.faults[0]), dict(self.faults[1])
        return result

    @property
    def statistics(self) -> dict[str, float]:
        """The papers': a battle's mean length in rounds and in A's actions, and their shares."""
        games, actions = len(self.a_won), sum(self.tally[kind] for kind in KINDS)
        shares = {kind: self.tally[kind] / max(actions, 1) for kind in KINDS}
        return {"rounds": self.tally["rounds"] / games, "actions": actions / games, **shares}


def match_key(seed: int, stream: int = 0) -> PRNGKeyArray:
    """Matches of different streams never share deals, whatever their seeds. Users get stream 0."""
    if not 0 <= (seed := whole_number("seed", seed, least=None)) < 2**32:
        raise JaxlocmError(f"the seed must be from 0 to {2**32 - 1}, not {seed}")
    return jax.random.wrap_key_data(
        jax.device_put(np.array([0x5EED0000 + (stream << 8), seed], np.uint32)), impl="threefry2x32"
    )


@compiled_run()
def play_match(
    rules: Rules,
    a: Contestant,
    b: Contestant,
    games: int,
    key: PRNGKeyArray,
    *,
    jobs: int = 1,
    on_record: Callable[[Record], object] | None = None,
    on_progress: Callable[[int], object] | None = None,
    names: Sequence[str] | None = None,
    in_parts: bool = False,
) -> Match:
    """Plays each of `games / 2` deals from both seats, and warns of games that a fault decided.

    `on_record` gets each distinct game once, with the `names` by seat if there are any. `jobs` only
    matters with an outside bot, and `in_parts` is as in `play_games`.
    """
    games = whole_number("games", games, least=None)
    if games % 2 or not 2 <= games <= MOST_GAMES:
        raise JaxlocmError(
            f"games must be even, as each deal is played from both seats, and from 2 to "
            f"{MOST_GAMES:,}; got {games}"
        )
    if on_record is not None or not (isinstance(a, Player) and isinstance(b, Player)):
        require_known_cards(rules)
    a, b = (fingerprinted(x, rules) if isinstance(x, Player) else x for x in (a, b))
    won, is_repeated, played = np.zeros(games, bool), np.zeros(games // 2, bool), 0
    match = Match(won, (Counter(), Counter()), Counter(), [0, 0], is_repeated)
    first_faults: dict[int, Fault] = {}

    def note(at: int, fault: Fault | None, record: Callable[[], Record]) -> None:
        if fault is not None:
            match.faults[int(won[at])][fault.kind] += 1
            first_faults.setdefault(int(won[at]), fault)
        if on_record is not None and not (at % 2 and is_repeated[at // 2]):
            seated = {"players": [names[at % 2], names[1 - at % 2]]} if names else {}
            on_record(replayed(record()) | seated)

    if isinstance(a, Player) and isinstance(b, Player):
        for batch in play_games(rules, a, b, key, games, on_record is not None, in_parts=in_parts):
            first, played = played, played + len(batch.a_won)
            won[first:played], is_repeated[first // 2 : played // 2] = batch.a_won, _repeats(batch)
            actions = dict(zip(KINDS, batch.tally.sum(axis=0).tolist(), strict=True))
            match.tally.update(actions, rounds=int(batch.rounds.sum()))
            for at in np.flatnonzero(batch.forfeited | (on_record is not None)).tolist():
                fault = ILLEGAL if batch.forfeited[at] else None
                note(first + at, fault, functools.partial(_record, rules, batch, at))
            if on_progress is not None:
                on_progress(played)
    else:
        before = None
        with contextlib.closing(referee_games(rules, a, b, key, games, jobs)) as refereed:
            for at, game in enumerate(refereed):
                won[at], is_repeated[at // 2] = game.a_won, game.record == before
                match.tally.update(_tally(game.record, seat=at % 2))
                match.skipped[:] = map(operator.add, match.skipped, game.skipped)
                note(at, game.fault, (before := game.record).copy)
                if on_progress is not None:
                    on_progress(at + 1)

    _warn_of_faults(match, first_faults, names or ("the player", "the opponent"))
    return match


def _warn_of_faults(match: Match, first_faults: Mapping[int, Fault], names: Sequence[str]) -> None:
    for side, fault in sorted(first_faults.items()):
        warnings.warn(
            f"{names[side]} lost {match.faults[side].total():,} of {len(match.a_won):,} games "
            f"against {names[1 - side]} by a fault ({faults_in_words(match.faults[side])}); "
            f"the first was {fault}",
            stacklevel=5,
        )


def faults_in_words(faults: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in Counter(faults).most_common())


def _repeats(batch: Games) -> Bool[np.ndarray, " deals"]:
    same_picks = (batch.picks[::2] == batch.picks[1::2]).all(axis=(1, 2))
    return np.asarray(same_picks & (batch.digest[::2] == batch.digest[1::2]))


@compiled_run()
def one_game(rules: Rules, a: Contestant, b: Contestant, key: PRNGKeyArray, number: int) -> Record:
    """On the deal and seats of that game of a match, without a batch."""
    require_known_cards(rules)
    game = Referee(rules, (a, b), key).play(number)
    if game.fault is not None:
        warnings.warn(f"{'AB'[game.a_won]} lost by a fault ({game.fault})", stacklevel=2)
    return game.record


def require_known_cards(rules: Rules) -> None:
    if rules.draft and (rules.given_decks or rules.card_set):
        raise JaxlocmError("records and outside bots of LOCM 1.2 know only its own 160 cards")


def _tally(record: Record, seat: int) -> Counter[str]:
    turns = record["turns"]
    verbs = (action.split()[0].lower() for turn in turns[seat::2] for action in turn["actions"])
    # A pass that leads to a death by fatigue has begun a turn that is not recorded.
    turns_passed = sum(turn["actions"][-1] == str(PASS_COMMAND) for turn in turns)
    return Counter(verbs) + Counter(rounds=turns_passed // 2 + 1)


def _record(rules: Rules, batch: Games, at: int) -> Record:
    """Puts one game of a batch into words, with the forced passes that the batch skipped."""
    game = jax.tree.map(lambda leaf: leaf[at], batch)
    record = new_record(
        rules, lines_of(game.deal.pool), game.picks.tolist(), game.deal.draw_order.tolist()
    )
    table, actions = table_for(definition_of(record)), iter(game.actions.tolist())
    command = PASS_COMMAND
    while not table.is_over:
        starts_turn = command == PASS_COMMAND
        action = PASS if len(table.legal) == 1 and not starts_turn else next(actions, None)
        if action is None:
            raise JaxlocmError(f"a game of over {len(game.actions):,} actions cannot be recorded")
        if (legal := table.command_for(action)) is None:
            return record | {"forfeit": {"seat": table.seat, "reason": str(ILLEGAL)}}
        if starts_turn:
            record["turns"].append({"actions": []})
        table.perform(command := legal)
        record["turns"][-1]["actions"].append(str(command))
    return record


def play_tournament(
    rules: Rules,
    contestants: Mapping[str, Contestant],
    games: int,
    key: PRNGKeyArray,
    jobs: int = 1,
    on_progress: Callable[[int], object] = lambda played: None,
) -> dict[str, Any]:
    """Every pair plays `games` games, all on the same deals. The report is plain JSON data.

    In the matrices, a row's player is A and a column's is B.
    """
    names, players = list(contestants), list(contestants.values())
    won: dict[tuple[int, int], np.ndarray] = {}
    faults: list[Counter[str]] = [Counter() for _ in names]
    skipped = np.zeros(len(names), int)
    for done, (row, column) in enumerate(combinations(range(len(names)), 2)):
        match = play_match(
            rules,
            players[row],
            players[column],
            games,
            key,
            jobs=jobs,
            on_progress=lambda played, done=done: on_progress(done * games + played),  # type: ignore[misc]
            names=(names[row], names[column]),
            in_parts=len(names) > 2,
        )
        won[row, column], won[column, row] = match.a_won, ~match.a_won
        faults[row] += match.faults[0]
        faults[column] += match.faults[1]
        skipped[[row, column]] += match.skipped

    def matrix(entry: Callable[[np.ndarray], Any], diagonal: Any = None) -> list[list[Any]]:
        places = range(len(names))
        return [[diagonal if r == c else entry(won[r, c]) for c in places] for r in places]

    by_deal = matrix(lambda results: results.reshape(-1, 2).sum(axis=1), np.zeros(games // 2))
    ratings = bradley_terry(np.array(by_deal))
    return {
        "rules": rules.version,
        "games_per_pair": games,
        "players": names,
        "win_matrix": matrix(lambda results: win_rate(results).win_rate),
        "win_matrix_ci95": matrix(lambda results: win_rate(results).ci95),
        "ratings_relative_to": "the mean of these players",
        "ratings": [
            {
                "name": names[at],
                "rating": float(ratings.ratings[at]),
                "ci95": ratings.ci95[at].tolist(),
                "faults": dict(faults[at]),
                "skipped_actions": int(skipped[at]),
            }
            for at in np.argsort(-ratings.ratings, kind="stable")
        ],
    }
