"""A recorded game as a page."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlocm.agent import Agent
from jaxlocm.config.names import checkpoint_named
from jaxlocm.env.board import scene_of
from jaxlocm.env.observation import Observation, with_plays
from jaxlocm.loading import load_agent
from jaxlocm.methods.q_agent import RecentTurns
from jaxlocm.nets.network import Carry, Output
from jaxlocm.referee.records import Record, definition_of, pool_of, table_for
from jaxlocm.referee.replay import steps
from jaxlocm.storage.checkpoints import config_for_rules
from jaxlocm.ui.words import Cast, account_of, deck_list, explained_scene, names_of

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


class Opinion(NamedTuple):
    win_chance: float  # the mover's. It is a discounted value, rescaled, and leans toward a half
    moves: dict[int, float]  # the probability of each legal action


class Analyst:
    """For one seat in one game."""

    def __init__(self, name: str, checkpoint: Path, version: str) -> None:
        config = config_for_rules(checkpoint, name, version)
        self.name = name
        self._recent = RecentTurns.empty(config.memory_turns)
        self._agent = jax.device_put(load_agent(name))
        self._carry = self._agent.network.first_carry()
        self.sees_history = self._agent.network.sees_history

    def opinion(self, observation: Any) -> Opinion:
        """It must be asked at each of the seat's moves, in order."""
        known = self._recent, self._carry, observation
        self._recent, (self._carry, output) = _appraised(self._agent, *known)
        logits, value, _ = jax.device_get(output)
        legal = np.flatnonzero(observation.legal_action_mask)
        odds = np.exp(logits[legal].astype(float) - logits[legal].max())
        moves = dict(zip(legal.tolist(), (odds / odds.sum()).tolist(), strict=True))
        return Opinion(float(np.clip((value + 1) / 2, 0, 1)), moves)


def analyst_named(name: str, version: str) -> Analyst | None:
    """None for a scripted player."""
    return Analyst(name, checkpoint, version) if (checkpoint := checkpoint_named(name)) else None


@jax.jit
def _appraised(
    agent: Agent, recent: RecentTurns, carry: Carry, observation: Observation
) -> tuple[RecentTurns, tuple[Carry, Output]]:
    if len(recent.starts):
        recent = recent.noting(observation.position)
        observation = recent.added_to(observation)
    return recent, agent.step(carry, observation)


MOVES_SHOWN = 3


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
    cast = Cast(names, titles, near_seat)

    def frame(winner: int | None = None) -> dict[str, Any]:
        battle = table.state.battle
        scene = scene_of(
            battle, near_seat, sees_both_hands=True, titles=titles, names=names, winner=winner
        )
        return {"scene": explained_scene(table.rules, scene), "turn": int(table.position.turn)}

    def opinion_of(analyst: Analyst) -> dict[str, Any]:
        seen, plays = table.observe(), table.state.battle.plays
        chance, moves = analyst.opinion(with_plays(seen, plays, pool) if plays else seen)
        by_words: Any = Counter()
        for action, probability in moves.items():
            by_words[cast.gesture(table.position, action).words] += probability
        return {
            "by": analyst.name,
            "chance": chance if table.seat == near_seat else 1 - chance,
            "moves": by_words.most_common(MOVES_SHOWN),
        }

    frames, positions, actions = [], [], []
    for _, command in steps(game, table):
        analyst = analysts[table.seat]
        frames.append(frame() | ({"opinion": opinion_of(analyst)} if analyst else {}))
        positions.append(table.position)
        actions.append(table.legal[command])
    positions.append(table.position)
    for number, (before, action) in enumerate(zip(positions, actions, strict=False)):
        move = account_of(cast, before, action, positions[number + 1])
        frames[number] |= {"move": move, "caption": f"{titles[before.seat]}: {move['words']}"}
    winner = table.winner if game.forfeit is None else 1 - game.forfeit.seat
    reason = f" by forfeit ({game.forfeit.reason})" if game.forfeit else ""
    frames.append(frame(winner) | {"caption": f"{titles[winner]} wins{reason}"})

    title = f"{titles[near_seat]} against {titles[1 - near_seat]}, LOCM {game.version}"
    lists = [{"title": titles[seat], "cards": deck_list(decks[seat], names)} for seat in (0, 1)]
    return page("watch", title, {"frames": frames, "decks": lists})
