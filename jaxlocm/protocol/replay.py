"""Replaying records on the engine."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxlocm.arrays.switches import compiled_run
from jaxlocm.env.observation import Observation
from jaxlocm.protocol.answers import PASS_COMMAND, Command, parse_command
from jaxlocm.protocol.logs import is_log, record_from_log
from jaxlocm.protocol.records import Definition, Record, definition_of, table_for
from jaxlocm.protocol.table import Table
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.system.files import read_lines
from jaxlocm.system.spelling import as_path


class Decisions(NamedTuple):
    """Every battle position of a game, stacked, and the action number played in each."""

    observations: Observation
    actions: Int[np.ndarray, " steps"]


def read_games(path: str | Path) -> Iterator[Record]:
    """The games in a file of records or official match logs, with their derived fields computed.

    Raises:
        JaxlocmError: on reaching a game that is malformed or breaks the rules, with its line.
    """
    for place, line in _game_lines(as_path(path)):
        with located(place):
            record = replayed(_parse(line))
        yield record


def read_game(path: str | Path, number: int) -> Record:
    """Counting from 1. The games before it are not replayed."""
    for count, (place, line) in enumerate(_game_lines(as_path(path)), start=1):
        if count == number:
            with located(place):
                return replayed(_parse(line))
    raise JaxlocmError(f"there is no game {number:,} in {path}: it holds {count:,}")


def _game_lines(path: Path) -> Iterator[tuple[str, str]]:
    is_empty = True
    for number, line in enumerate(read_lines(path), start=1):
        if line.strip():
            is_empty = False
            yield f"{path}, line {number}", line.strip()
    if is_empty:
        raise JaxlocmError(f"{path} holds no games")


def _parse(line: str) -> Record:
    if line.startswith("["):
        raise JaxlocmError(
            "this is one JSON array, and games must be JSON Lines, one object on each line; "
            "`jq -c '.[]' FILE` converts it"
        )
    if line == "{":
        raise JaxlocmError(
            "this JSON is spread over several lines, and games must be one object on each line; "
            "`jq -c . FILE` converts it"
        )
    try:
        record, end = json.JSONDecoder().raw_decode(line)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"not valid JSON ({getattr(error, 'msg', error)})") from None
    if is_log(record):
        return record_from_log(record)
    if end < len(line):
        raise JaxlocmError("there is more on the line after the record")
    return record


@compiled_run()
def replayed(record: Record) -> Record:
    """The record with its inputs, legal sets, winner and health as the engine finds them."""
    game = definition_of(record)
    table = table_for(game)
    turns = [turn | {"input": None, "legal": []} for turn in record["turns"]]
    for number, _ in steps(game, table):
        turn = turns[number]
        turn["input"] = turn["input"] or table.turn().lines()
        turn["legal"].append(";".join(sorted(map(str, table.legal))))
    winner = table.winner if game.forfeit is None else 1 - game.forfeit.seat
    return record | {
        "version": game.version,
        "turns": turns,
        "winner": winner,
        "health": table.health,
    }


@compiled_run()
def decisions(record: Record) -> Decisions:
    """Every battle position of a game from `read_games`, and the action played in each.

    Returns:
        `observations`, an `Observation` with a leading axis of moves, and `actions` [moves].

    Raises:
        JaxlocmError: if the record is malformed, breaks the rules, or has no action.
    """
    game = definition_of(record)
    table = table_for(game)
    played = [(table.observe(), table.legal[command]) for _, command in steps(game, table)]
    if not played:
        raise JaxlocmError("the game was forfeited before its first action")
    return Decisions(*jax.tree.map(lambda *leaves: np.stack(leaves), *played))


def steps(game: Definition, table: Table) -> Iterator[tuple[int, Command]]:
    """Yields each turn number and command, and performs the command when the caller returns."""
    for number, turn in enumerate(game.turns):
        with located(f"turn {number}"):
            command = None
            for text in turn.actions:
                if command == PASS_COMMAND:
                    raise JaxlocmError(f"{text!r} comes after PASS")
                if table.is_over:
                    raise JaxlocmError(f"{text!r} comes after the end of the game")
                if (command := parse_command(text)) not in table.legal:
                    raise JaxlocmError(f"{text!r} is not legal")
                yield number, command
                table.perform(command)
            is_cut_short = game.forfeit is not None and number == len(game.turns) - 1
            if command is None or not (command == PASS_COMMAND or table.is_over or is_cut_short):
                raise JaxlocmError("the turn does not end in PASS")
    if not table.is_over and game.forfeit is None:
        raise JaxlocmError(f"turn {len(game.turns)}: the record stops before the game is over")
