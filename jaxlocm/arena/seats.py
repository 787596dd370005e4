"""The two kinds of player at a refereed table: our own, and a program that speaks the protocol."""

import contextlib
import functools
import shlex
import shutil
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxlocm.arena.process import BotProcess, Fault
from jaxlocm.arrays.chance import fold_in
from jaxlocm.config.names import OUTSIDE_2022
from jaxlocm.env.builders import default_builder
from jaxlocm.env.observation import observe_battle
from jaxlocm.env.state import State
from jaxlocm.game.decks import Picks, Pool, public_pool
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE, Rules
from jaxlocm.players.player import Memory, Player, shown_to
from jaxlocm.protocol import answers
from jaxlocm.protocol.answers import PASS_COMMAND, Command
from jaxlocm.protocol.messages import deck_turn
from jaxlocm.protocol.numbering import ids_of_2022, renumbered_command, renumbered_turn
from jaxlocm.protocol.table import Table
from jaxlocm.protocol.translate import lines_of
from jaxlocm.system.errors import JaxlocmError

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
