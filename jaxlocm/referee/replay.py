"""Replaying records, and the official runner's logs, on the engine."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from pydantic import BaseModel, ValidationError

from jaxlocm.env.observation import Observation
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE
from jaxlocm.referee import messages, records
from jaxlocm.referee.messages import IN_HAND, PASS_COMMAND, Command, Turn
from jaxlocm.referee.records import Definition, Record, definition_of, table_for
from jaxlocm.referee.table import Table
from jaxlocm.system.errors import JaxlocmError, as_path, first_problem, located
from jaxlocm.system.files import read_lines
from jaxlocm.xla.guards import compiled_run

ONE_A_LINE = "games are one object on each line"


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
    try:
        record, end = json.JSONDecoder().raw_decode(line)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(
            f"not valid JSON ({getattr(error, 'msg', error)}); {ONE_A_LINE}"
        ) from None
    if isinstance(record, dict) and "outputs" in record and "turns" not in record:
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
                if (command := messages.parse_command(text)) not in table.legal:
                    raise JaxlocmError(f"{text!r} is not legal")
                yield number, command
                table.perform(command)
            is_cut_short = game.forfeit is not None and number == len(game.turns) - 1
            if command is None or not (command == PASS_COMMAND or table.is_over or is_cut_short):
                raise JaxlocmError("the turn does not end in PASS")
    if not table.is_over and game.forfeit is None:
        raise JaxlocmError(f"turn {len(game.turns)}: the record stops before the game is over")


# The official runner's match logs, turned into records and checked against the engine.
#
# A log holds the inputs that both bots echoed, and their answers. Cards that were never drawn are
# not in it, so they go to the bottom of the deck in pick order.


class _Log(BaseModel):
    errors: dict[str, list[str | None]]
    outputs: dict[str, list[str | None]]
    scores: dict[str, int]


class _Exchange(NamedTuple):
    turn: Turn
    answer: str


def record_from_log(entry: dict[str, Any]) -> Record:
    try:
        log = _Log.model_validate(entry)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
    seats = [_exchanges(log, seat) for seat in (0, 1)]
    rules = seats[0][0].turn.rules
    deck_turns = DECK_SIZE if rules.draft else 1
    for seat in seats:
        building = [at for at, (turn, _) in enumerate(seat) if turn.is_deck_building]
        if building != list(range(deck_turns)):
            raise JaxlocmError("the log does not show both decks being built, and then a battle")
    pool = [card for exchange in seats[0][:deck_turns] for card in exchange.turn.cards]
    picks = [_picks(seat[:deck_turns]) for seat in seats]
    battles = [seat[deck_turns:] for seat in seats]

    drawn = [_drawn_cards(battle) for battle in battles]
    orders = [_draw_order([pool[at].id for at in picks[seat]], drawn[seat]) for seat in (0, 1)]
    record = records.new_record(rules, pool, picks, orders)
    ours = {
        theirs: instance
        for seat in (0, 1)
        for theirs, instance in zip(drawn[seat], record["instance_ids"][seat], strict=False)
    }
    table = table_for(definition_of(record))
    while not table.is_over:
        number = len(record["turns"])
        with located(f"turn {number}"):
            if number // 2 >= len(battles[table.seat]):
                raise JaxlocmError("the log stops before the game is over")
            actions = _play_turn(table, battles[table.seat][number // 2], ours)
        record["turns"].append({"actions": list(map(str, actions))})
    if log.scores.get(str(table.winner)) != 1:
        raise JaxlocmError(f"the engine's winner is player {table.winner}, and the log's is not")
    return record


def _exchanges(log: _Log, seat: int) -> list[_Exchange]:
    echoed = "".join(frame or "" for frame in log.errors.get(str(seat), []))
    answers = [frame.rstrip("\r\n") for frame in log.outputs.get(str(seat), []) if frame]
    with located(f"the input that player {seat} echoed"):
        exchanges = list(map(_Exchange, messages.read_turns(echoed.splitlines()), answers))
        if not exchanges:
            raise JaxlocmError("there is none; both bots must copy their input to standard error")
    return exchanges


def _picks(exchanges: list[_Exchange]) -> list[int]:
    if not exchanges[0].turn.rules.draft:
        return messages.parse_constructed_answer(exchanges[0].answer)
    return [
        OFFER_SIZE * draft_round
        + messages.parse_draft_answer(answer, [card.id for card in turn.cards])
        for draft_round, (turn, answer) in enumerate(exchanges)
    ]


def _drawn_cards(battle: list[_Exchange]) -> dict[int, int]:
    """Card ids by the log's instance ids, in the order drawn."""
    return {card.instance: card.id for turn, _ in battle for card in turn.at(IN_HAND)}


def _draw_order(picked: list[int], drawn: dict[int, int]) -> list[int]:
    if Counter(drawn.values()) - Counter(picked):
        raise JaxlocmError("a player drew a card that it did not pick")
    order = records.matching_picks(picked, list(drawn.values()))
    return order + [pick for pick in range(DECK_SIZE) if pick not in order]


def _play_turn(table: Table, exchange: _Exchange, ours: dict[int, int]) -> list[Command]:
    """Checks the logged input and plays the answer. `ours` maps the log's instance ids to ours."""
    _compare(messages.renumbered_turn(exchange.turn, ours), table.turn())
    performed = []
    for logged in messages.parse_battle_answer(exchange.answer):
        command = messages.renumbered_command(logged, ours)
        if table.is_over or command == PASS_COMMAND or command not in table.legal:
            continue
        creatures = table.position.board.present.sum()
        table.perform(command)
        performed.append(command)
        if table.position.board.present.sum() == creatures + 2:
            ours[_copy_id(logged.source, ours)] = command.source + 1
    if not table.is_over:
        table.perform(PASS_COMMAND)
        performed.append(PASS_COMMAND)
    return performed


def _copy_id(original: int, ours: dict[int, int]) -> int:
    """The 2022 competition's build numbers cards 1 to 60, and then each copy as it is placed."""
    cards = [theirs for theirs, instance in ours.items() if instance % 2 == 0]
    # Today's referee numbers the second player's cards from 60.
    is_2022 = max(cards) <= messages.LAST_PICK_2022
    return messages.LAST_PICK_2022 + 1 + len(ours) - len(cards) if is_2022 else original + 1


def _compare(logged: Turn, computed: Turn) -> None:
    # The counts come before what they count, so inputs of unequal length differ before either ends.
    for theirs, ours in zip(logged.lines(), computed.lines(), strict=True):
        if theirs != ours:
            raise JaxlocmError(f"the log has {theirs!r} where the engine has {ours!r}")
