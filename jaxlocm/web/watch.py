"""A recorded game as a page."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax

from jaxlocm.env.history import with_plays
from jaxlocm.env.plays import plays_of
from jaxlocm.game.cards import Card
from jaxlocm.protocol.records import Record, definition_of, pool_of, table_for
from jaxlocm.protocol.replay import steps
from jaxlocm.view.scene import Names, face_of, scene_of
from jaxlocm.view.svg import as_svg
from jaxlocm.web.opinions import Analyst
from jaxlocm.web.pages import page
from jaxlocm.web.words import gesture, names_of


def watch_page(
    record: Record, titles: Sequence[str], analysts: Sequence[Analyst | None], near_seat: int = 0
) -> str:
    """Each frame is a position and the move made in it. Titles and analysts are by seat."""
    game = definition_of(record)
    table, pool = table_for(game), pool_of(game)
    if any(analyst and analyst.sees_history for analyst in analysts):
        table.keep_plays()
    decks = jax.device_get(table.state.battle.decks)
    names = names_of(table.rules, decks.reshape(-1))

    def frame(caption: str, winner: int | None = None) -> dict[str, Any]:
        battle = table.state.battle
        scene = scene_of(
            battle, near_seat, sees_both_hands=True, titles=titles, names=names, winner=winner
        )
        return {"svg": as_svg(scene), "caption": caption, "turn": int(table.position.turn)}

    def words(action: int) -> str:
        return gesture(table.position, action, names, near_seat).words

    frames = []
    for _, command in steps(game, table):
        move = gesture(table.position, table.legal[command], names, near_seat)
        frames.append(frame(f"{titles[table.seat]}: {move.words}") | {"move": move._asdict()})
        if analyst := analysts[table.seat]:
            seen, plays = table.observe(), plays_of(table.state.battle)
            chance, moves = analyst.opinion(with_plays(seen, plays, pool) if plays else seen)
            likely = [(words(action), probability) for action, probability in moves]
            frames[-1]["opinion"] = {"by": analyst.name, "chance": chance, "moves": likely}
    winner = table.winner if game.forfeit is None else 1 - game.forfeit.seat
    reason = f" by forfeit ({game.forfeit.reason})" if game.forfeit else ""
    frames.append(frame(f"{titles[winner]} wins{reason}", winner))

    title = f"{titles[near_seat]} against {titles[1 - near_seat]}, LOCM {game.version}"
    lists = [{"title": titles[seat], "cards": deck_list(decks[seat], names)} for seat in (0, 1)]
    return page("watch", title, {"frames": frames, "decks": lists})


def deck_list(deck: Card, names: Names) -> list[dict[str, Any]]:
    """By cost, each card once."""
    copies = Counter((int(card.id), face_of(card, names)) for card in deck)
    return [
        {"id": card, "kind": face.kind, "words": f"{count} \N{MULTIPLICATION SIGN} {face}"}
        for (card, face), count in sorted(
            copies.items(), key=lambda item: (item[0][1].cost, item[0][0])
        )
    ]
