"""Games in which an outside program plays, refereed one action at a time."""

import collections
import contextlib
import functools
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from jaxlocm.arena.games import GameKeys, game_keys
from jaxlocm.arena.process import BotProcess, Fault
from jaxlocm.arena.seats import OutsideBot, OutsideSeat, OwnSeat, Seat
from jaxlocm.game.decks import Deal, deal
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.players.player import Player, wants_plays
from jaxlocm.protocol.answers import PASS_COMMAND
from jaxlocm.protocol.records import Record, definition_of, new_record, table_for
from jaxlocm.protocol.table import Table
from jaxlocm.protocol.translate import lines_of

Contestant = Player | OutsideBot


class RefereedGame(NamedTuple):
    record: Record  # without its derived fields
    a_won: bool
    fault: Fault | None  # the loser's
    skipped: tuple[int, int]  # illegal actions of A and of B


def referee_games(
    rules: Rules, a: Contestant, b: Contestant, key: PRNGKeyArray, count: int, jobs: int
) -> Generator[RefereedGame, None, None]:
    """Plays `jobs` games at a time, on the deals of `play_games`, and yields them in order."""
    referee = Referee(rules, (a, b), key)
    pending: collections.deque[Future[RefereedGame]] = collections.deque()
    with ThreadPoolExecutor(jobs) as pool:
        try:
            for number in range(count):
                pending.append(pool.submit(referee.play, number))
                if len(pending) > 4 * jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            referee.stop()


@functools.partial(jax.jit, static_argnums=0)
def deal_game(rules: Rules, key: PRNGKeyArray, number: int) -> tuple[Deal, GameKeys]:
    keys = game_keys(key, number)
    return deal(rules, keys.deal), keys


class Referee:
    def __init__(
        self, rules: Rules, contestants: tuple[Contestant, Contestant], key: PRNGKeyArray
    ) -> None:
        self._rules, self._contestants, self._key = rules, contestants, key
        self._running: set[BotProcess] = set()
        self._lock, self._stopped = threading.Lock(), False
        if rules.given_decks and any(isinstance(each, OutsideBot) for each in contestants):
            warnings.warn(
                "the protocol cannot give an outside bot a deck: it builds its own, from a pool "
                "that shows it every card of the given decks",
                stacklevel=1,
            )
        self._warm_up()

    def _warm_up(self) -> None:
        """Compiles everything first, so that no bot has to share its time with the compiler."""
        dealt, keys = deal_game(self._rules, self._key, 0)
        table = self._table(self._record(dealt, []))
        table.perform(PASS_COMMAND)
        for contestant in self._contestants:
            if isinstance(contestant, Player):
                seat = OwnSeat(self._rules, contestant, keys.moves)
                seat.build_deck(keys.decks[0], dealt.pool)
                with contextlib.suppress(Fault):
                    next(seat.commands(table), None)

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for process in self._running:
                process.kill()

    def play(self, number: int) -> RefereedGame:
        dealt, keys = deal_game(self._rules, self._key, number)
        seat_of_a = number % 2
        seats: list[Seat] = []
        picks: list[list[int]] = []
        skipped, table, record, fault = [0, 0], None, None, None
        with contextlib.ExitStack() as processes:
            try:
                for seat in (0, 1):
                    seats.append(
                        self._sit(self._contestants[seat ^ seat_of_a], seat, keys, processes)
                    )
                    picks.append(seats[seat].build_deck(keys.decks[seat], dealt.pool))
                record = self._record(dealt, picks)
                table = self._table(record)
                _battle(table, seats, record["turns"], skipped)
                winner = table.winner
            except Fault as error:
                fault, loser = error, len(picks) if table is None else table.seat
                record = record or self._record(dealt, picks)
                record["turns"] = [turn for turn in record["turns"] if turn["actions"]]
                record["forfeit"], winner = {"seat": loser, "reason": str(fault)}, 1 - loser
        return RefereedGame(
            record, winner == seat_of_a, fault, (skipped[seat_of_a], skipped[1 - seat_of_a])
        )

    def _table(self, record: Record) -> Table:
        table = table_for(definition_of(record))
        if wants_plays(*(each for each in self._contestants if isinstance(each, Player))):
            table.keep_plays()
        return table

    def _sit(
        self, contestant: Contestant, seat: int, keys: GameKeys, processes: contextlib.ExitStack
    ) -> Seat:
        if isinstance(contestant, Player):
            return OwnSeat(self._rules, contestant, keys.moves)
        process = processes.enter_context(self._started(contestant))
        return OutsideSeat(self._rules, seat, process, contestant)

    @contextlib.contextmanager
    def _started(self, bot: OutsideBot) -> Iterator[BotProcess]:
        with self._lock:
            if self._stopped:
                raise Fault("stopped", "the match is over")
            self._running.add(process := BotProcess(bot.command))
        try:
            yield process
        finally:
            with self._lock:
                self._running.remove(process)
            process.close()

    def _record(self, dealt: Deal, picks: list[list[int]]) -> Record:
        """A deck that was never built is recorded as if its player had passed."""
        passed = [
            OFFER_SIZE * pick if self._rules.draft else pick // 2 for pick in range(DECK_SIZE)
        ]
        dealt = jax.device_get(dealt)
        return new_record(
            self._rules,
            lines_of(dealt.pool),
            [*picks, passed, passed][:2],
            dealt.draw_order.tolist(),
        )


def _battle(table: Table, seats: Sequence[Seat], turns: list[Record], skipped: list[int]) -> None:
    """As the official referee does, skips illegal commands and a PASS in the middle of a line."""
    while not table.is_over:
        performed: list[str] = []
        turns.append({"actions": performed})
        for command in seats[table.seat].commands(table):
            if command != PASS_COMMAND and command in table.legal:
                table.perform(command)
                performed.append(str(command))
            elif command != PASS_COMMAND:
                skipped[table.seat] += 1
            if table.is_over:
                return
        table.perform(PASS_COMMAND)
        performed.append(str(PASS_COMMAND))
