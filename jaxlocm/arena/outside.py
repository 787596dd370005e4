"""Games in which an outside program plays, refereed one action at a time."""

import contextlib
import functools
import io
import itertools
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
from concurrent.futures import ThreadPoolExecutor
from typing import IO, NamedTuple, cast

import jax
import numpy as np
import psutil
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxlocm.arena.games import GameKeys, deal_game
from jaxlocm.config.names import OUTSIDE_2022
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import State
from jaxlocm.env.observation import observe_battle
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.decks import Deal, Picks, Pool, public_pool
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.player import Memory, Player, Sees, fingerprinted, first_memory, shown_to
from jaxlocm.referee import messages
from jaxlocm.referee.messages import PASS_COMMAND, Command
from jaxlocm.referee.records import Record, definition_of, new_record, table_for
from jaxlocm.referee.table import Table, lines_of
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.guards import full_precision

MOST_UNREAD = 2**15  # bytes; the longest real answer is a fiftieth of this
LONGEST_REMARK = 400  # bytes of a line of standard error
OUR_WARNING = "jaxlocm: warning: "  # from our own bot, such as of a move that it had no time for
MARK = "JAXLOCM_BOT_MARK"
QUEUED_GAMES = 1024
TRIAL_GAMES = 8  # a bot that loses all of its first games by a fault is broken, and not beaten

# The official limits, in seconds. A program's start counts against its first answer.
CONSTRUCTED_TURN = 4.0
FIRST_TURN = 1.0  # of the draft, and of the battle
DRAFT_TURN = 0.1
BATTLE_TURN = 0.2


class Fault(Exception):
    """Why a player loses a game outside the rules."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class BotProcess:
    def __init__(self, command: Sequence[str], time_scale: float = 1.0) -> None:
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
                stderr=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,
                env=os.environ | {MARK: self._mark, "JAXLOCM_TIME_SCALE": str(time_scale)},
            )
        except OSError as error:
            raise JaxlocmError(f"cannot start {command[0]!r}: {error.strerror}") from None
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)
        os.set_blocking(self._input.fileno(), False)
        os.set_blocking(self._output.fileno(), False)
        self._last_words = ""
        self.warning = ""
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        with io.BufferedReader(cast(io.RawIOBase, self._process.stderr)) as errors:
            while received := errors.readline(LONGEST_REMARK):
                line = received.decode(errors="replace").strip()
                self._last_words = line or self._last_words
                if line.startswith(OUR_WARNING):
                    self.warning = self.warning or line.removeprefix(OUR_WARNING)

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
                    self._listener.join(timeout=1)
                    said = f", after it wrote {self._last_words!r}" if self._last_words else ""
                    raise Fault("crash", f"it ended without an answer{said}")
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
        self._listener.join(timeout=1)
        self._input.close()
        self._output.close()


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


class OwnSeat:
    """One of our players in one game."""

    def __init__(self, rules: Rules, player: Player, key: PRNGKeyArray) -> None:
        self._rules, self._player, self._key = rules, player, key
        self._memory, self._steps = player.memory, 0
        self._pool: Pool | None = None

    def build_deck(self, key: PRNGKeyArray, pool: Pool) -> list[int]:
        self._pool = public_pool(self._rules, pool)
        self._memory = first_memory(self._player.memory, key)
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
@full_precision()
def _build_deck(rules: Rules, player: Player, key: PRNGKeyArray, pool: Pool) -> Picks:
    return (player.build_deck or default_builder(rules))(key, pool)


@jax.jit
@full_precision()
def _act(
    player: Player, key: PRNGKeyArray, step: int, state: State, pool: Pool | None, memory: Memory
) -> tuple[Array, Memory]:
    observation = observe_battle(state.battle, state.legal_action_mask)
    return player.act(fold_in(key, step), shown_to(player, observation, state.battle, pool), memory)


class OutsideSeat:
    """A bot in one game. Each of its commands is performed before the next is asked for."""

    def __init__(self, rules: Rules, seat: int, process: BotProcess, bot: OutsideBot) -> None:
        self._rules, self._seat, self._process, self._bot = rules, seat, process, bot

    def build_deck(self, key: PRNGKeyArray, pool: Pool) -> list[int]:
        cards = lines_of(pool)
        if not self._rules.draft:
            message = messages.deck_turn(self._rules, cards, self._seat, 0).message()
            with self._answer(message, CONSTRUCTED_TURN) as answer:
                return messages.parse_constructed_answer(answer)
        picks = []
        for made in range(DECK_SIZE):
            offer = cards[OFFER_SIZE * made :][:OFFER_SIZE]
            message = messages.deck_turn(self._rules, offer, self._seat, made).message()
            with self._answer(message, DRAFT_TURN if made else FIRST_TURN) as answer:
                choice = messages.parse_draft_answer(answer, [card.id for card in offer])
            picks.append(OFFER_SIZE * made + choice)
        return picks

    def commands(self, table: Table) -> Iterator[Command]:
        seconds = FIRST_TURN if table.position.turn < 2 else BATTLE_TURN
        is_renumbered = self._bot.numbers_as_in_2022 and self._rules.areas
        turn = table.turn()
        if is_renumbered:
            turn = messages.renumbered_turn(turn, messages.ids_of_2022(table.copies))
        with self._answer(turn.message(), seconds) as answer:
            commands = messages.parse_battle_answer(answer)
        for command in commands:
            if is_renumbered:  # anew for each, since the one before may have placed a copy
                ours = {theirs: ours for ours, theirs in messages.ids_of_2022(table.copies).items()}
                command = messages.renumbered_command(command, ours)
            yield command

    @contextlib.contextmanager
    def _answer(self, message: str, seconds: float) -> Iterator[str]:
        try:
            yield self._process.ask(message, seconds * self._bot.time_scale)
        except JaxlocmError as error:
            raise Fault("unparsable", str(error)) from None


Contestant = Player | OutsideBot
Seat = OwnSeat | OutsideSeat


class RefereedGame(NamedTuple):
    record: Record  # without its derived fields
    a_won: bool
    fault: Fault | None  # the loser's
    skipped: tuple[int, int]  # illegal actions of A and of B


def require_recordable(rules: Rules) -> None:
    rules.require_official_sizes("a record or an outside bot")
    if rules.draft and (rules.given_decks or rules.card_set):
        raise JaxlocmError("records and outside bots of LOCM 1.2 know only its own 160 cards")


class Referee:
    """Plays on the deals of `play_games`, so A has the first seat in the even-numbered games."""

    def __init__(
        self, rules: Rules, contestants: tuple[Contestant, Contestant], key: PRNGKeyArray
    ) -> None:
        if rules.given_decks and any(isinstance(each, OutsideBot) for each in contestants):
            raise JaxlocmError(
                "an outside bot cannot play a deck's file, since the protocol has it build its own"
            )
        require_recordable(rules)
        self._rules, self._key = rules, key
        self._contestants = [
            fingerprinted(each.resized(rules.sizes)) if isinstance(each, Player) else each
            for each in contestants
        ]
        self._players = [each for each in self._contestants if isinstance(each, Player)]
        self._running: set[BotProcess] = set()
        self._lock = threading.Lock()
        self._stopped = False

        # Everything is compiled first, so that no bot has to share its time with the compiler.
        dealt, keys = deal_game(self._rules, self._key, 0)
        table = self._table(self._record(dealt, []))
        table.perform(PASS_COMMAND)
        for player in self._players:
            seat = OwnSeat(self._rules, player, keys.moves)
            seat.build_deck(keys.decks[0], dealt.pool)
            seat.act(table.state)

    def games(self, numbers: Sequence[int], jobs: int) -> Generator[RefereedGame, None, None]:
        """Plays `jobs` games at a time, and yields them in order."""
        with ThreadPoolExecutor(jobs) as pool:
            try:
                starts = range(0, len(numbers), QUEUED_GAMES)
                queues = (pool.map(self.play, numbers[at : at + QUEUED_GAMES]) for at in starts)
                games = itertools.chain.from_iterable(queues)
                trial = list(itertools.islice(games, TRIAL_GAMES))
                losers = [self._contestants[game.a_won] for game in trial if game.fault]
                bots = [loser for loser in losers if isinstance(loser, OutsideBot)]
                if len(bots) == len(trial):
                    raise JaxlocmError(
                        f"{shlex.join(bots[0].command)} does not work as a bot: a fault ended "
                        f"each of the first {len(trial)} games ({trial[0].fault})"
                    )
                yield from itertools.chain(trial, games)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
                with self._lock:
                    self._stopped = True
                    for process in self._running:
                        process.kill()

    def pool_of(self, number: int) -> Pool:
        return deal_game(self._rules, self._key, number)[0].pool

    def play(self, number: int) -> RefereedGame:
        dealt, keys = deal_game(self._rules, self._key, number)
        seat_of_a = number % 2
        seats: list[Seat] = []
        picks: list[list[int]] = []
        skipped = [0, 0]
        table = record = fault = None
        with contextlib.ExitStack() as processes:
            try:
                for seat in (0, 1):
                    contestant = self._contestants[seat ^ seat_of_a]
                    seats.append(processes.enter_context(self._seated(contestant, seat, keys)))
                    picks.append(seats[seat].build_deck(keys.decks[seat], dealt.pool))
                record = self._record(dealt, picks)
                table = self._table(record)
                _battle(table, seats, record["turns"], skipped)
                winner = table.winner
            except Fault as error:
                fault = error
                loser = len(picks) if table is None else table.seat
                winner = 1 - loser
                record = record or self._record(dealt, picks)
                record["turns"] = [turn for turn in record["turns"] if turn["actions"]]
                record["forfeit"] = {"seat": loser, "reason": str(fault)}
        by_player = skipped[seat_of_a], skipped[1 - seat_of_a]
        return RefereedGame(record, winner == seat_of_a, fault, by_player)

    def _table(self, record: Record) -> Table:
        table = table_for(definition_of(record))
        if any(player.sees == Sees.PLAYS for player in self._players):
            table.keep_plays()
        return table

    @contextlib.contextmanager
    def _seated(self, who: Contestant, seat: int, keys: GameKeys) -> Iterator[Seat]:
        if isinstance(who, Player):
            yield OwnSeat(self._rules, who, keys.moves)
            return
        with self._lock:
            if self._stopped:
                raise Fault("stopped", "the match is over")
            self._running.add(process := BotProcess(who.command, who.time_scale))
        try:
            yield OutsideSeat(self._rules, seat, process, who)
        finally:
            with self._lock:
                self._running.remove(process)
            process.close()
            if process.warning:
                warnings.warn(f"{shlex.join(who.command)}: {process.warning}", stacklevel=1)

    def _record(self, dealt: Deal, picks: list[list[int]]) -> Record:
        """A deck that was never built is recorded as if its player had passed."""
        places = np.arange(DECK_SIZE)
        passed = (OFFER_SIZE * places if self._rules.draft else places // 2).tolist()
        pool, draw_order = jax.device_get(dealt)
        decks = [*picks, passed, passed][:2]
        return new_record(self._rules, lines_of(pool), decks, draw_order.tolist())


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
