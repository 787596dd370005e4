"""Games in which an outside program plays, refereed one action at a time."""

import collections
import contextlib
import functools
import os
import secrets
import selectors
import shlex
import shutil
import signal
import subprocess
import threading
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, NamedTuple, Protocol, cast

import jax
import numpy as np
import psutil
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxlocm.arena.games import GameKeys, game_keys
from jaxlocm.config.names import OUTSIDE_2022
from jaxlocm.env.builders import default_builder
from jaxlocm.env.observation import observe_battle
from jaxlocm.env.state import State
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.decks import Deal, Picks, Pool, deal, public_pool
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.player import Memory, Player, shown_to, wants_plays
from jaxlocm.referee import messages as answers
from jaxlocm.referee.messages import (
    PASS_COMMAND,
    Command,
    deck_turn,
    ids_of_2022,
    renumbered_command,
    renumbered_turn,
)
from jaxlocm.referee.records import Record, definition_of, new_record, table_for
from jaxlocm.referee.table import Table, lines_of
from jaxlocm.system.errors import JaxlocmError

MOST_UNREAD = 2**15  # bytes; the longest real answer is a fiftieth of this
MARK = "JAXLOCM_BOT_MARK"


class Fault(Exception):
    """Why a player loses a game outside the rules."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class BotProcess:
    def __init__(self, command: Sequence[str]) -> None:
        if not hasattr(os, "killpg"):  # Windows, which cannot wait on a pipe either
            raise JaxlocmError("an outside bot needs Linux or macOS; on Windows, use WSL2")
        self._mark = secrets.token_hex(8)
        self._unread = b""
        self._output_ended = False
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
                env=os.environ | {MARK: self._mark},
            )
        except OSError as error:
            raise JaxlocmError(f"cannot start {command[0]!r}: {error.strerror}") from None
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)
        os.set_blocking(self._input.fileno(), False)
        os.set_blocking(self._output.fileno(), False)

    def ask(self, message: str, seconds: float) -> str:
        """Sends the message, and returns the next line of output."""
        deadline, unsent = time.monotonic() + seconds, message.encode()
        with selectors.DefaultSelector() as selector:
            selector.register(self._output, selectors.EVENT_READ)
            selector.register(self._input, selectors.EVENT_WRITE)
            while True:
                if unsent and not (unsent := self._send(unsent)):
                    selector.unregister(self._input)
                self._receive()
                if b"\n" in self._unread and not unsent:
                    line, self._unread = self._unread.split(b"\n", 1)
                    return line.decode(errors="replace").removesuffix("\r")
                if self._output_ended:
                    raise Fault("crash", "its output ended before it answered")
                if time.monotonic() >= deadline:
                    raise Fault("timeout", f"no answer within {seconds * 1000:.0f} ms")
                selector.select(deadline - time.monotonic())

    def _send(self, data: bytes) -> bytes:
        try:
            return data[self._input.write(data) or 0 :]
        except BrokenPipeError:  # it reads no more, and may still answer or turn out to be dead
            return b""

    def _receive(self) -> None:
        while received := self._output.read(MOST_UNREAD):
            self._unread += received
            if len(self._unread) > MOST_UNREAD:
                raise Fault("flood", f"over {MOST_UNREAD} bytes of output that nobody asked for")
        self._output_ended = received is not None  # None only says that nothing is there yet

    def kill(self) -> None:
        """Ends the program and all that it started. Safe from any thread, and more than once."""
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        # A child that left the process group still carries the mark in its environment.
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(MARK) == self._mark:
                    process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._input.close()
        self._output.close()


# The official limits, in seconds. A program's start counts against its first answer.
CONSTRUCTED_TURN = 4.0
FIRST_TURN = 1.0  # of the draft, and of the battle
DRAFT_TURN = 0.1
BATTLE_TURN = 0.2


class OutsideBot(NamedTuple):
    """A program that speaks the referee's protocol. Each game starts it afresh."""

    command: tuple[str, ...]
    time_scale: float = 1.0  # multiplies the official time limits
    numbers_as_in_2022: bool = False

    @staticmethod
    def parse(name: str, time_scale: float = 1.0) -> "OutsideBot":
        command_line = name.partition(":")[2]
        try:
            command = tuple(shlex.split(command_line))
        except ValueError as error:
            raise JaxlocmError(f"cannot read the command {command_line!r}: {error}") from None
        if not command or not shutil.which(command[0]):
            raise JaxlocmError(f"{name} does not start with a program that can be run")
        return OutsideBot(command, time_scale, name.startswith(OUTSIDE_2022))


class Seat(Protocol):
    """A player in one game. Either method may raise a `Fault`."""

    def build_deck(self, key: PRNGKeyArray, pool: Pool) -> list[int]: ...

    def commands(self, table: Table) -> Iterator[Command]:
        """Its turn. Each command is performed, if it is legal, before the next is asked for."""
        ...


class OwnSeat:
    def __init__(self, rules: Rules, player: Player, key: PRNGKeyArray) -> None:
        self._rules, self._player, self._key = rules, player, key
        self._memory, self._steps = player.memory, 0
        self._pool: Pool | None = None

    def build_deck(self, key: PRNGKeyArray, pool: Pool) -> list[int]:
        self._pool = public_pool(self._rules, pool)
        return np.asarray(_build_deck(self._rules, self._player, key, pool)).tolist()

    def act(self, state: State) -> int:
        self._steps += 1
        action, self._memory = _act(
            self._player, self._key, self._steps, state, self._pool, self._memory
        )
        return int(action)

    def commands(self, table: Table) -> Iterator[Command]:
        while True:
            if (command := table.command_for(action := self.act(table.state))) is None:
                raise Fault("illegal", f"action {action} is not legal")
            if command == PASS_COMMAND:
                return
            yield command


@functools.partial(jax.jit, static_argnums=0)
def _build_deck(rules: Rules, player: Player, key: PRNGKeyArray, pool: Pool) -> Picks:
    return (player.build_deck or default_builder(rules))(key, pool)


@jax.jit
def _act(
    player: Player, key: PRNGKeyArray, step: int, state: State, pool: Pool | None, memory: Memory
) -> tuple[Array, Memory]:
    observation = observe_battle(state.battle, state.legal_action_mask)
    return player.act(fold_in(key, step), shown_to(player, observation, state.battle, pool), memory)


class OutsideSeat:
    def __init__(self, rules: Rules, seat: int, process: BotProcess, bot: OutsideBot) -> None:
        self._rules, self._seat, self._process, self._bot = rules, seat, process, bot

    def build_deck(self, key: PRNGKeyArray, pool: Pool) -> list[int]:
        cards = lines_of(pool)
        if not self._rules.draft:
            with self._answer(
                deck_turn(self._rules, cards, self._seat, 0).message(), CONSTRUCTED_TURN
            ) as answer:
                return answers.parse_constructed_answer(answer)
        picks = []
        for made in range(DECK_SIZE):
            offer = cards[OFFER_SIZE * made :][:OFFER_SIZE]
            message = deck_turn(self._rules, offer, self._seat, made).message()
            with self._answer(message, DRAFT_TURN if made else FIRST_TURN) as answer:
                picks.append(
                    OFFER_SIZE * made
                    + answers.parse_draft_answer(answer, [card.id for card in offer])
                )
        return picks

    def commands(self, table: Table) -> Iterator[Command]:
        seconds = FIRST_TURN if table.position.turn < 2 else BATTLE_TURN
        turn, is_renumbered = table.turn(), self._bot.numbers_as_in_2022 and self._rules.areas
        if is_renumbered:
            turn = renumbered_turn(turn, ids_of_2022(table.copies))
        with self._answer(turn.message(), seconds) as answer:
            commands = answers.parse_battle_answer(answer)
        for command in commands:
            if is_renumbered:  # anew for each, since the one before may have placed a copy
                ours = {theirs: ours for ours, theirs in ids_of_2022(table.copies).items()}
                command = renumbered_command(command, ours)
            yield command

    @contextlib.contextmanager
    def _answer(self, message: str, seconds: float) -> Iterator[str]:
        try:
            yield self._process.ask(message, seconds * self._bot.time_scale)
        except JaxlocmError as error:
            raise Fault("unparsable", str(error)) from None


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
