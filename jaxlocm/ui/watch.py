"""A recorded game as a page."""

import base64
import functools
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from jaxlocm.env.board import SEATS, scene_of
from jaxlocm.game.rules import rules_named
from jaxlocm.referee.records import Record, definition_of
from jaxlocm.ui import words
from jaxlocm.ui.analyst import Analyst, Step
from jaxlocm.ui.words import YOU, Cast, capitalised, does

MOVES_SHOWN = 3
ASSETS = Path(__file__).with_name("assets")


def page(name: str, title: str, data: object = None) -> str:
    """Its policy lets only our own script run, whatever a name in `data` may hold."""
    style, shared, rules, body, own = (
        (ASSETS / file).read_text(encoding="utf-8")
        for file in ("style.css", "shared.js", "rules.html", f"{name}.html", f"{name}.js")
    )
    script, body = shared + own, body.replace("<!-- rules -->", rules)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:"
    )
    embedded = (
        json.dumps(data, separators=(",", ":")).replace("</", "<\\/").replace("<!", "\\u003c!")
    )
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width">\n<link rel="icon" href="data:,">\n'
        f"<title>{escape(title)}</title>\n<style>{style}</style>\n{body}"
        f'<script type="application/json" id="data">{embedded}</script>\n'
        f"<script>{script}</script>\n</html>\n"
    )


def players_of(record: Record) -> list[str]:
    """By seat. No rule reads a record's names, so they may be anything."""
    match record.get("players"):
        case [str(first), str(second)] if first == second:
            return [f"{first} (1)", f"{second} (2)"]
        case [str(first), str(second)]:
            return [first, second]
    return list(SEATS)


def watch_page(record: Record, analysts: Sequence[Analyst], near_seat: int | None = None) -> str:
    """Each seat's analyst gives its likeliest moves, and the winner's finds the turning point."""
    game, players = definition_of(record), players_of(record)
    if near_seat is None:
        near_seat = int(players[1] == YOU)
    followed = {analyst: analyst.follow(game) for analyst in dict.fromkeys(analysts)}
    end, rules = followed[analysts[0]][-1], rules_named(game.version)
    winner = int(end.position.winner) if game.forfeit is None else 1 - game.forfeit.seat
    judge, decks = analysts[winner], end.game.state.battle.decks
    cast = Cast(words.names_of(rules, decks.reshape(-1)), players, near_seat)
    titles = list(map(capitalised, players))
    scene_from = functools.partial(
        scene_of, seat=near_seat, sees_both_hands=True, titles=titles, names=cast.names
    )

    def frames_of(line: Sequence[Step], winner: int | None = None) -> list[dict[str, Any]]:
        """A frame is a position and the move made in it. The last has no move."""
        frames = []
        for step, after in zip(line, [*line[1:], None], strict=True):
            scene = scene_from(step.game.state.battle, winner=None if after else winner)
            frame = {"scene": words.explained_scene(rules, scene), "turn": int(step.position.turn)}
            if after:
                move = words.account_of(cast, step.position, int(step.action), after.position)
                frame |= {"move": move, "caption": f"{titles[step.position.seat]}: {move['words']}"}
            frames.append(frame | {"chance": judge.chance(step, near_seat)})
        return frames

    frames = frames_of(followed[judge], winner)
    for at, frame in enumerate(frames[:-1]):
        analyst = analysts[frame["turn"] % 2]
        frame["opinion"] = {"by": analyst.name, "moves": _likeliest(cast, followed[analyst][at])}
    reason = f" by forfeit ({game.forfeit.reason})" if game.forfeit else ""
    frames[-1]["caption"] = capitalised(does(players[winner], "win")) + reason
    frames[-1]["chance"] = float(winner == near_seat)

    data: dict[str, Any] = {
        "frames": frames,
        "victory": does(players[near_seat], "win"),
        "curves": [
            {"by": each.name, "chances": [each.chance(step, near_seat) for step in followed[each]]}
            for each in dict.fromkeys([judge, *analysts])
        ],
        "decks": [
            {
                "whose": capitalised(words.possessive(player)),
                "cards": words.deck_list(deck, cast.names),
            }
            for player, deck in zip(players, decks, strict=True)
        ],
    }
    if game.forfeit is None and (turn := judge.turning_point(followed[judge])):
        data["turning"] = {
            "at": turn.at,
            "moves": len(turn.played) - 1,
            "whose": words.possessive(players[1 - winner]),
            "loser_is_near": winner != near_seat,
            "better": turn.better and frames_of(turn.better),
        }
    title = f"{titles[near_seat]} against {players[1 - near_seat]}, LOCM {game.version}"
    return page("watch", title, data)


def _likeliest(cast: Cast, step: Step) -> list[tuple[str, float]]:
    """Actions that have the same words have the same result, and add up."""
    shares: Any = Counter()
    for action in np.flatnonzero(step.game.state.legal_action_mask).tolist():
        shares[cast.gesture(step.position, action).words] += float(np.exp(step.log_policy[action]))
    return shares.most_common(MOVES_SHOWN)
