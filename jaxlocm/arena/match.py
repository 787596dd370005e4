"""A match between any two players, and a tournament among several."""

import contextlib
import functools
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxlocm.arena.games import Games, play_games
from jaxlocm.arena.outside import Contestant, Fault, Referee, require_known_cards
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
KINDS = ("pass", "summon", "use", "attack")
ILLEGAL = Fault("illegal", "the action is not legal")


class Match(NamedTuple):
    a_won: Bool[np.ndarray, " games"]  # A is first in the even-numbered games
    faults: tuple[Counter[str], Counter[str]]  # games that A and B lost outside the rules, by kind
    tally: Counter[str]  # of rounds, and of A's actions by kind
    skipped: list[int]  # illegal actions of A and of B, which only an outside bot survives
    is_repeated: Bool[np.ndarray, " deals"]  # its second game is its first, move for move

    @property
    def result(self) -> WinRate:
        return win_rate(self.a_won)._replace(faults=(dict(self.faults[0]), dict(self.faults[1])))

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


class _Deals(NamedTuple):
    """Some of a match's deals, each played from both seats."""

    a_won: Bool[np.ndarray, " games"]
    is_repeated: Bool[np.ndarray, " deals"]
    tally: Counter[str]
    skipped: Sequence[int]
    faults: dict[int, Fault]  # the losers', by the games' places here
    record: Callable[[int], Record]  # likewise

    def distinct_records(self, names: Sequence[str]) -> Iterator[Record]:
        for at in range(len(self.a_won)):
            if not (at % 2 and self.is_repeated[at // 2]):
                yield replayed(self.record(at)) | {"players": [names[at % 2], names[1 - at % 2]]}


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
    if isinstance(a, Player) and isinstance(b, Player):
        parts = _in_batches(rules, a, b, key, games, keep_steps=on_record is not None)
    else:
        parts = _refereed(Referee(rules, (a, b), key), games, jobs)

    won, is_repeated = np.zeros(games, bool), np.zeros(games // 2, bool)
    match = Match(won, (Counter(), Counter()), Counter(), [0, 0], is_repeated)
    first_faults: dict[int, Fault] = {}
    played = 0
    with contextlib.closing(parts):  # which ends the bots that still run
        for part in parts:
            first, played = played, played + len(part.a_won)
            won[first:played] = part.a_won
            is_repeated[first // 2 : played // 2] = part.is_repeated
            match.tally.update(part.tally)
            match.skipped[:] = np.add(match.skipped, part.skipped).tolist()
            for at, fault in part.faults.items():
                loser = int(part.a_won[at])
                match.faults[loser][fault.kind] += 1
                first_faults.setdefault(loser, fault)
            if on_record is not None:
                for record in part.distinct_records(names):
                    on_record(record)
            on_progress(played)

    for side, fault in sorted(first_faults.items()):
        warnings.warn(
            f"{names[side]} lost {match.faults[side].total():,} of {games:,} games against "
            f"{names[1 - side]} by a fault ({faults_in_words(match.faults[side])}); "
            f"the first was {fault}",
            stacklevel=4,
        )
    for name, count in zip(names, match.skipped, strict=True):
        if count:
            warnings.warn(f"{count:,} illegal actions of {name} were skipped", stacklevel=4)
    return match


def _in_batches(
    rules: Rules, a: Player, b: Player, key: PRNGKeyArray, count: int, keep_steps: bool
) -> Generator[_Deals, None, None]:
    if keep_steps:
        require_known_cards(rules)
    for batch in play_games(rules, a, b, key, count, keep_steps=keep_steps):
        same_picks = (batch.picks[::2] == batch.picks[1::2]).all(axis=(1, 2))
        actions = dict(zip(KINDS, batch.tally.sum(axis=0).tolist(), strict=True))
        yield _Deals(
            a_won=batch.a_won,
            is_repeated=same_picks & (batch.digest[::2] == batch.digest[1::2]),
            tally=Counter(actions, rounds=int(batch.rounds.sum())),
            skipped=(0, 0),
            faults=dict.fromkeys(np.flatnonzero(batch.forfeited).tolist(), ILLEGAL),
            record=functools.partial(_record, rules, batch),
        )


def _record(rules: Rules, batch: Games, at: int) -> Record:
    """Puts one game of a batch into words, with the forced passes that the batch skipped."""
    game = take(batch, at)
    assert game.actions is not None
    record = new_record(
        rules, lines_of(game.deal.pool), game.picks.tolist(), game.deal.draw_order.tolist()
    )
    table, actions = table_for(definition_of(record)), iter(game.actions.tolist())
    starts_turn = True
    while not table.is_over:
        action = PASS if len(table.legal) == 1 and not starts_turn else next(actions)
        if (command := table.command_for(action)) is None:
            return record | {"forfeit": {"seat": table.seat, "reason": str(ILLEGAL)}}
        if starts_turn:
            record["turns"].append({"actions": []})
        table.perform(command)
        record["turns"][-1]["actions"].append(str(command))
        starts_turn = command == PASS_COMMAND
    return record


def _refereed(referee: Referee, count: int, jobs: int) -> Generator[_Deals, None, None]:
    with contextlib.closing(referee.games(range(count), jobs)) as games:
        for pair in zip(games, games, strict=True):
            records = [game.record for game in pair]
            yield _Deals(
                a_won=np.array([game.a_won for game in pair]),
                is_repeated=np.array([records[0] == records[1]]),
                tally=_tally(records[0], seat=0) + _tally(records[1], seat=1),
                skipped=np.add(pair[0].skipped, pair[1].skipped).tolist(),
                faults={at: game.fault for at, game in enumerate(pair) if game.fault},
                record=records.__getitem__,
            )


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
