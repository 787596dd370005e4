"""A match between any two players, and a tournament among several."""

import contextlib
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxlocm.arena.games import KINDS, NO_ACTION, Games, play_games
from jaxlocm.arena.outside import Contestant, Fault, Referee, require_recordable
from jaxlocm.arena.statistics import WinRate, bradley_terry, faults_in_words, win_rate
from jaxlocm.game.arrays import take
from jaxlocm.game.battle import PASS
from jaxlocm.game.rules import Rules
from jaxlocm.player import Player
from jaxlocm.referee.messages import PASS_COMMAND
from jaxlocm.referee.records import Record, definition_of, new_record, table_for
from jaxlocm.referee.replay import replayed
from jaxlocm.referee.table import lines_of
from jaxlocm.system.errors import JaxlocmError, whole_number
from jaxlocm.xla.guards import compiled_run

MOST_GAMES = 10**8
ILLEGAL = Fault("illegal", "the action is not legal")

Playing = Generator[tuple[int, Record | None], None, None]
"""Fills a match in, and yields the number of a game that has ended, perhaps with its record."""


class Match(NamedTuple):
    a_won: Bool[np.ndarray, " games"]  # A is first in the even-numbered games
    is_repeated: Bool[np.ndarray, " deals"]  # its second game is its first, move for move
    forfeits: dict[int, Fault]  # the loser's, by the game's number
    tally: Counter[str]  # of rounds, and of A's actions by kind
    skipped: list[int]  # illegal actions of A and of B, which only an outside bot survives

    @property
    def result(self) -> WinRate:
        of_a, of_b = (Counter(fault.kind for fault in self.faults_of(side)) for side in (0, 1))
        return win_rate(self.a_won)._replace(faults=(dict(of_a), dict(of_b)))

    def faults_of(self, side: int) -> list[Fault]:
        return [fault for game, fault in self.forfeits.items() if self.a_won[game] == side]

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
    on_progress: Callable[[int], object] = lambda played: None,
    names: Sequence[str] = ("the player", "the opponent"),
) -> Match:
    """Plays each of `games / 2` deals from both seats, and warns of games that a fault decided.

    `on_record` gets each distinct game once. `jobs` only matters with an outside bot.
    """
    games = whole_number("games", games, least=None)
    if games % 2 or not 2 <= games <= MOST_GAMES:
        raise JaxlocmError(
            f"games must be even, as each deal is played from both seats, and from 2 to "
            f"{MOST_GAMES:,}; got {games}"
        )
    match = Match(np.zeros(games, bool), np.zeros(games // 2, bool), {}, Counter(), [0, 0])
    if isinstance(a, Player) and isinstance(b, Player):
        playing = _in_batches(match, rules, a, b, key, records=on_record is not None)
    else:
        playing = _refereed(match, Referee(rules, (a, b), key), jobs)
    with contextlib.closing(playing):  # which ends the bots that still run
        for game, record in playing:
            if on_record and record and not (game % 2 and match.is_repeated[game // 2]):
                on_record(replayed(record) | {"players": [names[game % 2], names[1 - game % 2]]})
            on_progress(game + 1)

    for side, name in enumerate(names):
        if faults := match.faults_of(side):
            warnings.warn(
                f"{name} lost {len(faults):,} of {games:,} games against {names[1 - side]} by a "
                f"fault ({faults_in_words(match.result.faults[side])}); the first was {faults[0]}",
                stacklevel=4,
            )
        if skipped := match.skipped[side]:
            warnings.warn(f"{skipped:,} illegal actions of {name} were skipped", stacklevel=4)
    return match


def _in_batches(
    match: Match, rules: Rules, a: Player, b: Player, key: PRNGKeyArray, records: bool
) -> Playing:
    if records:
        require_recordable(rules)
    played = 0
    for batch in play_games(rules, a, b, key, len(match.a_won), keep_moves=records):
        first, played = played, played + len(batch.a_won)
        same_picks = (batch.picks[::2] == batch.picks[1::2]).all(axis=(1, 2))
        same_moves = batch.digest[::2] == batch.digest[1::2]
        match.a_won[first:played] = batch.a_won
        match.is_repeated[first // 2 : played // 2] = same_picks & same_moves
        match.forfeits.update(dict.fromkeys(first + np.flatnonzero(batch.forfeited), ILLEGAL))
        actions = dict(zip(KINDS, batch.tally.sum(axis=0).tolist(), strict=True))
        match.tally.update(actions, rounds=int(batch.rounds.sum()))
        if records:
            for game in range(first, played):
                yield game, _record(rules, batch, game - first)
        yield played - 1, None


def _record(rules: Rules, batch: Games, at: int) -> Record:
    """Puts one game of a batch into words, with the forced passes that the batch skipped."""
    assert batch.moves is not None
    actions = iter(batch.moves.action[batch.moves.game == at].tolist())
    dealt, picks = take((batch.deal, batch.picks), at)
    record = new_record(rules, lines_of(dealt.pool), picks.tolist(), dealt.draw_order.tolist())
    table = table_for(definition_of(record))
    starts_turn = True
    while not table.is_over:
        action = PASS if len(table.legal) == 1 and not starts_turn else next(actions, NO_ACTION)
        if (command := table.command_for(action)) is None:
            return record | {"forfeit": {"seat": table.seat, "reason": str(ILLEGAL)}}
        if starts_turn:
            record["turns"].append({"actions": []})
        table.perform(command)
        record["turns"][-1]["actions"].append(str(command))
        starts_turn = command == PASS_COMMAND
    return record


def _refereed(match: Match, referee: Referee, jobs: int) -> Playing:
    before = None
    with contextlib.closing(referee.games(range(len(match.a_won)), jobs)) as games:
        for number, game in enumerate(games):
            match.a_won[number] = game.a_won
            match.is_repeated[number // 2] = game.record == before
            if game.fault is not None:
                match.forfeits[number] = game.fault
            match.tally.update(_tally(game.record, seat=number % 2))
            match.skipped[:] = np.add(match.skipped, game.skipped).tolist()
            before = game.record
            yield number, game.record


def _tally(record: Record, seat: int) -> Counter[str]:
    turns = record["turns"]
    verbs = (action.split()[0].lower() for turn in turns[seat::2] for action in turn["actions"])
    # A pass that leads to a death by fatigue has begun a turn that is not recorded.
    turns_passed = sum(turn["actions"][-1] == str(PASS_COMMAND) for turn in turns)
    return Counter(verbs) + Counter(rounds=turns_passed // 2 + 1)


@compiled_run()
def one_game(rules: Rules, a: Contestant, b: Contestant, key: PRNGKeyArray, number: int) -> Record:
    """On the deal and seats of that game of a match. It may end in a fault, but not start so."""
    game = Referee(rules, (a, b), key).play(number)
    if game.fault is not None:
        loser = "AB"[game.a_won]
        if len(game.record["turns"]) < 2:
            raise JaxlocmError(f"{loser} never finished a turn ({game.fault})")
        warnings.warn(f"{loser} lost by a fault ({game.fault})", stacklevel=2)
    return game.record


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
    for row, column in itertools.combinations(range(len(names)), 2):
        match = play_match(
            rules,
            players[row],
            players[column],
            games,
            key,
            jobs=jobs,
            on_progress=lambda played: on_progress(len(won) // 2 * games + played),
            names=(names[row], names[column]),
        )
        won[row, column], won[column, row] = match.a_won, ~match.a_won
        faults[row].update(match.result.faults[0])
        faults[column].update(match.result.faults[1])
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
