"""Game records: their format, and the checks on what defines a game."""

import functools
import json
from collections import Counter
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from jaxlocm.game.decks import Pool, fixed_cards
from jaxlocm.game.rules import (
    DECK_SIZE,
    MAX_COPIES,
    OFFER_SIZE,
    POOL_SIZE,
    Rules,
    rules_named,
    version_named,
)
from jaxlocm.referee.messages import IN_HAND, CardLine, Turn, deck_turn, parse_card
from jaxlocm.referee.table import Table, cards_of, columns, lines_of
from jaxlocm.system.errors import JaxlocmError, first_problem, located, require_format

Record = dict[str, Any]
"""One game, as its JSON object."""

RECORD_FORMAT = 1
LAST_INSTANCE = 254  # leaves room in the engine's field for a copy's id


def _exactly(count: int) -> Any:
    return Field(min_length=count, max_length=count)


PerSeat = Annotated[list[Annotated[list[int], _exactly(DECK_SIZE)]], _exactly(2)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True)


class _Turn(_Strict):
    actions: list[str]


class Forfeit(_Strict):
    """A game that ended because a player failed, after the last listed turn."""

    seat: Literal[0, 1]
    reason: str


class Definition(_Strict):
    """The fields that define a game. The others follow from them."""

    version: Annotated[Literal["1.5", "1.2"], BeforeValidator(version_named)]
    pool: Annotated[list[str], _exactly(POOL_SIZE)] | None = None
    offers: (
        Annotated[list[Annotated[list[int], _exactly(OFFER_SIZE)]], _exactly(DECK_SIZE)] | None
    ) = None
    picks: PerSeat
    decks: PerSeat
    instance_ids: PerSeat
    turns: list[_Turn]
    forfeit: Forfeit | None = None


def definition_of(record: Record) -> Definition:
    if not isinstance(record, dict):
        raise JaxlocmError("a record is a JSON object on a line of its own, not in an array")
    require_format("record", record.get("format", 1), RECORD_FORMAT)
    try:
        return Definition.model_validate(record)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None


def new_record(
    rules: Rules, pool: list[CardLine], picks: list[list[int]], draw_order: list[list[int]]
) -> Record:
    """A game with no turns yet, numbered as the referee does. `picks` are places in the pool."""
    ids = [card.id for card in pool]
    if rules.draft:
        cards: Record = {
            "offers": [ids[at : at + OFFER_SIZE] for at in range(0, len(ids), OFFER_SIZE)]
        }
        instances = [[2 * place + seat + 1 for place in range(DECK_SIZE)] for seat in (0, 1)]
    else:
        cards = {"pool": [card.text(rules) for card in pool]}
        instances = [
            [2 * (DECK_SIZE * seat + pick) for pick in draw_order[seat]] for seat in (0, 1)
        ]
    picked = [[ids[place] for place in places] for places in picks]
    return {
        "version": rules.version,
        **cards,
        "picks": picked,
        "decks": [[picked[seat][pick] for pick in draw_order[seat]] for seat in (0, 1)],
        "instance_ids": instances,
        "turns": [],
    }


def record_line(record: Record) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def table_for(game: Definition) -> Table:
    """The game before its first action."""
    rules = rules_named(game.version)
    cards = _drafted_cards(game) if rules.draft else _constructed_cards(rules, game)
    _check_instances(rules, [*game.instance_ids[0], *game.instance_ids[1]])
    decks, orders = [], []
    for seat, (picks, deck, instances) in enumerate(
        zip(game.picks, game.decks, game.instance_ids, strict=True)
    ):
        if Counter(picks) != Counter(deck):
            raise JaxlocmError(f"decks.{seat} does not hold the cards of picks.{seat}")
        orders.append(order := matching_picks(picks, deck))
        instance_of = dict(zip(order, instances, strict=True))
        decks.append(
            [cards[card]._replace(instance=instance_of[at]) for at, card in enumerate(picks)]
        )
    return Table(rules, decks, orders)


def deck_turns(game: Definition, seat: int) -> list[Turn]:
    """The inputs that a player was sent before the battle."""
    rules = rules_named(game.version)
    if game.offers is None or not rules.draft:
        return [deck_turn(rules, list(_constructed_cards(rules, game).values()), seat, 0)]
    cards = _drafted_cards(game)
    return [
        deck_turn(rules, [cards[card] for card in offer], seat, made)
        for made, offer in enumerate(game.offers)
    ]


def pool_of(game: Definition) -> Pool:
    """All that both players were offered."""
    return cards_of(columns([card for turn in deck_turns(game, 0) for card in turn.cards]))


def matching_picks(picks: list[int], drawn: list[int]) -> list[int]:
    """For each drawn card id, the first pick of it that is not yet spoken for."""
    unused: list[int | None] = list(picks)
    order = []
    for card in drawn:
        order.append(unused.index(card))
        unused[order[-1]] = None
    return order


def _constructed_cards(rules: Rules, game: Definition) -> dict[int, CardLine]:
    if game.pool is None:
        raise JaxlocmError("a 1.5 record needs a pool")
    cards = {}
    for place, line in enumerate(game.pool):
        with located(f"pool.{place}"):
            cards[place] = card = parse_card(rules, line.split())
            if (card.id, card.location, card.lane) != (place, IN_HAND, -1):
                raise JaxlocmError(f"expected id {place}, location 0 and lane -1")
    for seat, picks in enumerate(game.picks):
        for card_id, copies in Counter(picks).items():
            if card_id not in cards or copies > MAX_COPIES:
                raise JaxlocmError(
                    f"picks.{seat}: card {card_id} is not in the pool, or is picked more than twice"
                )
    return cards


def _drafted_cards(game: Definition) -> dict[int, CardLine]:
    if game.offers is None:
        raise JaxlocmError("a 1.2 record needs offers")
    cards = _fixed_card_lines()
    for draft_round, (offer, *picked) in enumerate(zip(game.offers, *game.picks, strict=True)):
        if len(set(offer) & cards.keys()) < OFFER_SIZE:
            raise JaxlocmError(f"offers.{draft_round}: {offer} is not three distinct cards")
        if not set(picked) <= set(offer):
            raise JaxlocmError(f"offers.{draft_round}: the picks {picked} are not both in {offer}")
    return cards


@functools.cache
def _fixed_card_lines() -> dict[int, CardLine]:
    return {card.id: card for card in lines_of(fixed_cards())}


def _check_instances(rules: Rules, instances: list[int]) -> None:
    used = instances + [instance + 1 for instance in instances if rules.areas]
    if len(set(used)) < len(used) or not all(0 <= i <= LAST_INSTANCE for i in instances):
        copies = ", and leave the id after each free for its copy" if rules.areas else ""
        raise JaxlocmError(f"instance_ids must be distinct, from 0 to {LAST_INSTANCE}{copies}")
