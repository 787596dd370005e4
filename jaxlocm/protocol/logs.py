"""The official runner's match logs, turned into records and checked against the engine.

A log holds the inputs that both bots echoed, and their answers. Cards that were never drawn are
not in it, so they go to the bottom of the deck in pick order.
"""

from collections import Counter
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE
from jaxlocm.protocol.answers import (
    PASS_COMMAND,
    Command,
    parse_battle_answer,
    parse_constructed_answer,
    parse_draft_answer,
)
from jaxlocm.protocol.messages import IN_HAND, Turn, read_turns
from jaxlocm.protocol.numbering import LAST_PICK_2022, renumbered_command, renumbered_turn
from jaxlocm.protocol.records import Record, definition_of, matching_picks, new_record, table_for
from jaxlocm.protocol.table import Table
from jaxlocm.system.errors import JaxlocmError, first_problem, located


class _Log(BaseModel):
    errors: dict[str, list[str | None]]
    outputs: dict[str, list[str | None]]
    scores: dict[str, int]


class _Exchange(NamedTuple):
    turn: Turn
    answer: str


def is_log(entry: Any) -> bool:
    return isinstance(entry, dict) and "outputs" in entry and "turns" not in entry


def record_from_log(entry: dict[str, Any]) -> Record:
    try:
        log = _Log.model_validate(entry)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
    seats = [_exchanges(log, seat) for seat in (0, 1)]
    rules = seats[0][0].turn.rules
    deck_turns = DECK_SIZE if rules.draft else 1
    if any(
        [e.turn.is_deck_building for e in seat]
        != [at < deck_turns for at in range(max(len(seat), deck_turns))]
        for seat in seats
    ):
        raise JaxlocmError("the log does not show both decks being built, and then a battle")
    pool = [card for exchange in seats[0][:deck_turns] for card in exchange.turn.cards]
    picks = [_picks(seat[:deck_turns]) for seat in seats]
    battles = [seat[deck_turns:] for seat in seats]

    drawn = [_drawn_cards(battle) for battle in battles]
    orders = [_draw_order([pool[at].id for at in picks[seat]], drawn[seat]) for seat in (0, 1)]
    record = new_record(rules, pool, picks, orders)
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
        exchanges = list(map(_Exchange, read_turns(echoed.splitlines()), answers))
        if not exchanges:
            raise JaxlocmError("there is none; both bots must copy their input to standard error")
    return exchanges


def _picks(exchanges: list[_Exchange]) -> list[int]:
    if not exchanges[0].turn.rules.draft:
        return parse_constructed_answer(exchanges[0].answer)
    return [
        OFFER_SIZE * draft_round + parse_draft_answer(answer, [card.id for card in turn.cards])
        for draft_round, (turn, answer) in enumerate(exchanges)
    ]


def _drawn_cards(battle: list[_Exchange]) -> dict[int, int]:
    """Card ids by the log's instance ids, in the order drawn."""
    return {card.instance: card.id for turn, _ in battle for card in turn.at(IN_HAND)}


def _draw_order(picked: list[int], drawn: dict[int, int]) -> list[int]:
    if Counter(drawn.values()) - Counter(picked):
        raise JaxlocmError("a player drew a card that it did not pick")
    order = matching_picks(picked, list(drawn.values()))
    return order + [pick for pick in range(DECK_SIZE) if pick not in order]


def _play_turn(table: Table, exchange: _Exchange, ours: dict[int, int]) -> list[Command]:
    """Checks the logged input and plays the answer. `ours` maps the log's instance ids to ours."""
    _compare(renumbered_turn(exchange.turn, ours), table.turn())
    performed = []
    for logged in parse_battle_answer(exchange.answer):
        command = renumbered_command(logged, ours)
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
    is_2022 = max(cards) <= LAST_PICK_2022
    return LAST_PICK_2022 + 1 + len(ours) - len(cards) if is_2022 else original + 1


def _compare(logged: Turn, computed: Turn) -> None:
    # The counts come before what they count, so inputs of unequal length differ before either ends.
    for theirs, ours in zip(logged.lines(), computed.lines(), strict=True):
        if theirs != ours:
            raise JaxlocmError(f"the log has {theirs!r} where the engine has {ours!r}")
