"""The play page: a person's games, and the server on loopback that shows them."""

import copy
import functools
import itertools
import json
import sys
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import BaseModel, ConfigDict, ValidationError

from jaxlocm.arena.games import deal_game
from jaxlocm.arena.outside import OwnSeat
from jaxlocm.env.board import face_of, scene_of
from jaxlocm.env.environment import Env, State, at_battle_start
from jaxlocm.game.battle import PASS, start_battle
from jaxlocm.game.decks import NOT_PICKED, Building, Deal
from jaxlocm.game.rules import DECK_SIZE, Rules
from jaxlocm.player import Player, battle_for
from jaxlocm.referee.records import Record, definition_of, new_record, record_line, table_for
from jaxlocm.referee.replay import replayed
from jaxlocm.referee.table import lines_of
from jaxlocm.system.errors import JaxlocmError, first_problem
from jaxlocm.ui import words
from jaxlocm.ui.analyst import Analyst
from jaxlocm.ui.watch import page, watch_page

View = dict[str, Any]

JSON = "application/json"
LOOPBACK = "127.0.0.1"
LARGEST_REQUEST = 1024  # bytes
PATIENCE = 10  # seconds, for a client that has stopped sending


class Sitting:
    """The person has the first seat in the first game, and the seats change with each new one."""

    def __init__(
        self, rules: Rules, opponent: Player, name: str, adviser: Player, key: PRNGKeyArray
    ) -> None:
        self._rules, self._name, self._key = rules, name, key
        self._env = Env(rules)
        self._players = jax.device_put((opponent, adviser))
        self._games = self._step = 0
        self._new_game()

    def request(self, step: int, verb: str, number: int = 0) -> View:
        """`step` is that of the view which the person saw, so a stale tab or click does nothing."""
        verbs: dict[str, Callable[[], View | None]] = {"hint": self._hint, "new": self._new_game}
        if self._state is None:
            verbs |= {"suggest": self._suggest, "start": self._start}
            verbs["pick"] = functools.partial(self._pick, number)
            if not self._rules.draft:
                verbs["drop"] = functools.partial(self._drop, number)
        elif not self._state.terminated:
            verbs["move"] = functools.partial(self._move, number)
        if step != self._step:
            raise JaxlocmError("the game has moved on")
        if verb not in verbs:
            raise JaxlocmError(f"now you can only {', '.join(verbs)}")
        extras = verbs[verb]() or {}
        self._step += 1
        return self.view() | extras

    def view(self) -> View:
        shared = {
            "step": self._step,
            "deck": words.deck_list(self._deal.pool[np.array(self._picks, int)], self._cast.names),
            "history": list(self._history),
            "moves_first": self._seat == 0,
            "empty_deck_rule": words.empty_deck_rule(self._rules),
        }
        if self._state is None:
            offer = [self._on_offer(*each) for each in self._offer().items()]
            building = {"offer": offer, "missing": DECK_SIZE - len(self._picks)}
            return shared | building | {"phase": "draft" if self._rules.draft else "build"}
        if self._state.terminated:
            verdict = "You win." if self._state.rewards[self._seat] > 0 else f"{self._name} wins."
            return shared | self._board() | {"phase": "over", "moves": [], "verdict": verdict}
        battle, legal = self._state.battle, np.flatnonzero(self._state.legal_action_mask).tolist()
        moves = [self._cast.gesture(battle.position, action) for action in legal]
        choices = {
            "phase": "battle",
            "moves": [move._asdict() for move in moves],
            "advice": words.advice_by_handle(battle.position, {move.source for move in moves}),
            "warning": words.warning_of(self._rules, battle),
        }
        return shared | self._board() | choices

    def record(self) -> Record:
        """Until the game is over, it would give the hidden cards away."""
        if self._state is None or not self._state.terminated:
            raise JaxlocmError(
                "a game can be reviewed and saved from its end until the next begins"
            )
        pool, draw_order = lines_of(self._deal.pool), self._deal.draw_order.tolist()
        record = new_record(self._rules, pool, self._by_seat(self._picks, self._theirs), draw_order)
        table, turns = table_for(definition_of(record)), record["turns"]
        for before, action in itertools.pairwise([PASS, *(x["action"] for x in self._history)]):
            if before == PASS:
                turns.append({"actions": []})
            command = table.command_for(action)
            assert command is not None
            table.perform(command)
            turns[-1]["actions"].append(str(command))
        return replayed(record) | {"players": self._by_seat(words.YOU, self._name)}

    def _by_seat(self, yours: Any, theirs: Any) -> list[Any]:
        return [theirs, yours] if self._seat else [yours, theirs]

    def _new_game(self) -> None:
        dealt, self._keys = deal_game(self._rules, self._key, 2 * self._games)
        self._deal = jax.device_get(dealt)
        self._seat = self._games % 2
        self._games += 1
        players = self._by_seat(words.YOU, "the opponent")
        self._cast = words.Cast(words.names_of(self._rules, self._deal.pool), players, self._seat)
        self._opponent, self._adviser = (
            OwnSeat(self._rules, player, self._keys.moves) for player in self._players
        )
        self._advised = self._adviser.build_deck(self._keys.decks[self._seat], self._deal.pool)
        self._picks: list[int] = []
        self._history: list[View] = []
        self._state: State | None = None

    def _offer(self) -> dict[int, bool]:
        """The places in the pool that are on show, and whether each may be picked."""
        missing = DECK_SIZE - len(self._picks)
        picks: Any = np.array(self._picks + [NOT_PICKED] * missing)
        if self._rules.draft and not missing:
            return {}
        building = Building(self._deal.pool, picks[None])
        legal = np.asarray(building.legal_picks(0))[: self._rules.offer_size] & (missing > 0)
        return dict(enumerate(legal.tolist(), start=int(building.first_on_offer(0))))

    def _on_offer(self, place: int, is_legal: bool) -> View:
        face = face_of(self._deal.pool[place], self._cast.names)
        copies = self._picks.count(place)
        return {"card": words.explained(face), "place": place, "copies": copies, "legal": is_legal}

    def _pick(self, place: int) -> None:
        if not self._offer().get(place):
            raise JaxlocmError("that card cannot be picked")
        self._picks.append(place)

    def _drop(self, place: int) -> None:
        if place not in self._picks:
            raise JaxlocmError("that card is not in your deck")
        self._picks.remove(place)

    def _advised_pick(self) -> int | None:
        """The adviser's first that is allowed, and that the deck does not have as many of."""
        offer, advised = self._offer(), self._advised
        lacked = (at for at in advised if self._picks.count(at) < advised.count(at))
        return next((place for place in lacked if offer.get(place)), None)

    def _suggest(self) -> None:
        while (place := self._advised_pick()) is not None:
            self._picks.append(place)

    def _start(self) -> View:
        if len(self._picks) < DECK_SIZE:
            raise JaxlocmError(f"a deck has {DECK_SIZE} cards")
        self._theirs = self._opponent.build_deck(self._keys.decks[1 - self._seat], self._deal.pool)
        picks = np.array(self._by_seat(self._picks, self._theirs), np.int32)
        state = _opening(self._rules, self._deal, picks)
        self._state = jax.device_get(state._replace(battle=battle_for(self._players, state.battle)))
        return self._answer()

    def _move(self, action: int) -> View:
        if action not in np.flatnonzero(self._battle.legal_action_mask).tolist():
            raise JaxlocmError("that move is not legal")
        if jax.tree.leaves(self._players[1].memory):  # it follows the game, asked for a hint or not
            self._adviser.act(self._battle)
        self._play(action, "You")
        return self._answer()

    def _answer(self) -> View:
        """Plays the opponent's turn, if it has come, and keeps the board before each action."""
        frames = []
        while self._battle.current_player != self._seat and not self._battle.terminated:
            action = self._opponent.act(self._battle)
            frames.append(self._board() | {"move": self._play(action, self._name)})
        return {"frames": frames}

    def _hint(self) -> View:
        if self._state is None:
            return {"hint": self._advised_pick()}
        if self._state.terminated:
            return {}
        return {"hint": copy.copy(self._adviser).act(self._state)}  # which leaves its memory alone

    @property
    def _battle(self) -> State:
        assert self._state is not None
        return self._state

    def _play(self, action: int, who: str) -> View:
        before = self._battle.battle.position
        self._state = jax.device_get(self._env.step(self._battle, action))
        account = words.account_of(self._cast, before, action, self._battle.battle.position)
        self._history.append(account | {"who": who, "round": int(before.turn) // 2 + 1})
        return self._history[-1]

    def _board(self) -> View:
        titles = self._by_seat("You", self._name)
        scene = scene_of(self._battle.battle, self._seat, titles=titles, names=self._cast.names)
        return {"scene": words.explained_scene(self._rules, scene)}


@functools.partial(jax.jit, static_argnums=0)
def _opening(rules: Rules, dealt: Deal, picks: jax.Array) -> State:
    """Each card gets an even label, and its copy the next, so that the log can follow them."""
    decks = dealt.pool[picks].replace(instance=2 * np.arange(picks.size).reshape(picks.shape))
    return at_battle_start(start_battle(rules, decks, dealt.draw_order))


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    step: int
    verb: str
    number: int = 0


class PlayServer(ThreadingHTTPServer):
    def __init__(self, sitting: Sitting, analyst: Analyst, port: int = 0) -> None:
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise JaxlocmError(f"cannot listen on port {port}: {error.strerror}") from None
        self.sitting, self.analyst = sitting, analyst
        self.lock = threading.Lock()
        self.url = f"http://{LOOPBACK}:{self.server_port}/"
        self.hosts = {f"{name}:{self.server_port}" for name in (LOOPBACK, "localhost")}

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PlayServer
    timeout = PATIENCE

    def do_GET(self) -> None:
        sitting, analysts = self.server.sitting, [self.server.analyst] * 2
        self._respond(
            {
                "/": lambda: (page("play", "Legends of Code and Magic"), "text/html"),
                "/game": lambda: (json.dumps(sitting.view()), JSON),
                "/review": lambda: (watch_page(sitting.record(), analysts), "text/html"),
                "/game.jsonl": lambda: (
                    record_line(sitting.record()).decode(),
                    "application/jsonl",
                ),
            }
        )

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isdecimal() and len(length) < 9 and int(length) <= LARGEST_REQUEST):
            self._refuse(HTTPStatus.BAD_REQUEST, f"a request has at most {LARGEST_REQUEST} bytes")
        elif self.headers.get_content_type() != JSON:
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "a request is JSON")
        else:
            body = self.rfile.read(int(length))
            self._respond({"/game": lambda: (json.dumps(self._request(body)), JSON)})

    def _request(self, body: bytes) -> View:
        return self.server.sitting.request(**dict(_Request.model_validate_json(body)))

    def _respond(self, routes: dict[str, Callable[[], tuple[str, str]]]) -> None:
        """Each route gives a text and its media type."""
        # The host is checked too, since another site's name can be made to point here.
        host = self.headers.get("Host")
        is_own_origin = self.headers.get("Origin") in (None, f"http://{host}")
        if host not in self.server.hosts or not is_own_origin:
            self._refuse(HTTPStatus.FORBIDDEN, f"only the page at {self.server.url} may ask")
        elif self.path not in routes:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
        else:
            try:
                with self.server.lock:
                    self._send(HTTPStatus.OK, *routes[self.path]())
            except ValidationError as error:
                self._refuse(HTTPStatus.BAD_REQUEST, first_problem(error))
            except JaxlocmError as error:
                self._refuse(HTTPStatus.CONFLICT, str(error))

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, json.dumps({"error": reason}))

    def _send(self, status: HTTPStatus, text: str, kind: str = JSON) -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("X-Frame-Options", "DENY")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        pass
