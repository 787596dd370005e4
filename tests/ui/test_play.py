"""The play page's server."""

import contextlib
import http.client
import json
import threading

import jax
import numpy as np
import pytest

import jaxlocm
from jaxlocm.game.rules import rules_named
from jaxlocm.ui.play import PlayServer, Sitting

JSON = {"Content-Type": "application/json"}


def sitting_for(version):
    player = jaxlocm.load_player("random", version, decks="random")
    return Sitting(rules_named(version), player, "random", player, jax.random.key(0))


def ask(sitting, verb, number=0):
    return sitting.request(sitting.view()["step"], verb, number)


def test_a_draft_shows_one_offer_at_a_time_and_the_seats_change():
    sitting = sitting_for("1.2")
    assert [card["place"] for card in ask(sitting, "pick", 2)["offer"]] == [3, 4, 5]
    for verb, number in (("pick", 6), ("pick", 1), ("drop", 2), ("start", 0), ("move", 0)):
        with pytest.raises(jaxlocm.JaxlocmError):
            ask(sitting, verb, number)
    assert ask(sitting, "hint")["hint"] in (3, 4, 5)
    assert ask(sitting, "suggest")["offer"] == []
    assert ask(sitting, "start")["frames"] == []
    ask(sitting, "new"), ask(sitting, "suggest")
    assert ask(sitting, "start")["frames"][-1]["move"]["words"] == "end the turn"
    while (view := sitting.view())["moves"]:
        ask(sitting, "move", view["moves"][-1]["action"])
    record = sitting.record()
    assert record["players"] == ["random", "you"]
    assert record["health"] == [view["scene"][side]["health"] for side in ("far", "near")]


def test_hidden_cards_change_nothing_that_is_sent():
    sitting = sitting_for("1.5")
    ask(sitting, "pick", 7), ask(sitting, "pick", 7)
    with pytest.raises(jaxlocm.JaxlocmError, match="cannot be picked"):
        ask(sitting, "pick", 7)
    ask(sitting, "suggest"), ask(sitting, "start")
    for _ in range(5):
        frames = ask(sitting, "move", 0)["frames"]
        for frame in frames:
            assert set(frame["scene"]["far"]["hand"]) == {None}
            assert set(frame) == {"scene", "move"}
    with pytest.raises(jaxlocm.JaxlocmError, match="saved from its end"):
        sitting.record()
    before, state = sitting.view(), sitting._state
    battle = state.battle
    other = battle._replace(
        enemy_hand=battle.decks[0, :8].only(battle.enemy_hand.present),
        decks=battle.decks[np.array([0, 0])],
        draw_order=battle.draw_order[:, ::-1],
    )
    sitting._state = state._replace(battle=other)
    assert sitting.view() == before


@pytest.fixture(scope="module")
def server():
    with PlayServer(sitting_for("1.5"), analyst=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def exchange(server, method, path, body, headers):
    with contextlib.closing(http.client.HTTPConnection(*server.server_address)) as connection:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        return response.status, json.loads(response.read())


PICK = json.dumps({"step": 0, "verb": "pick", "number": 1})


@pytest.mark.parametrize(
    ("method", "path", "body", "headers", "status"),
    [
        ("POST", "/game", PICK, JSON | {"Origin": "http://elsewhere.example"}, 403),
        ("POST", "/game", PICK, JSON | {"Origin": "null"}, 403),
        ("GET", "/game", None, {"Host": "elsewhere.example"}, 403),
        ("GET", "/../pyproject.toml", None, {}, 404),
        ("GET", "/review", None, {}, 409),
        ("POST", "/game", PICK, {"Content-Type": "text/plain"}, 415),
        ("POST", "/game", None, JSON | {"Content-Length": str(10**12)}, 400),
        ("POST", "/game", None, JSON | {"Content-Length": "-1"}, 400),
        ("POST", "/game", "[" * 1000, JSON, 400),
        ("POST", "/game", PICK.replace("1", "1.5"), JSON, 400),
        ("POST", "/game", PICK.replace("1", "9" * 99), JSON, 409),
        ("POST", "/game", PICK.replace("0", "5"), JSON, 409),
        ("POST", "/game", PICK.replace("pick", "move"), JSON, 409),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_request_is_refused_and_changes_nothing(server, method, path, body, headers, status):
    assert server.server_address[0] == "127.0.0.1"
    found, answer = exchange(server, method, path, body, headers)
    assert (found, list(answer)) == (status, ["error"])
    assert exchange(server, "GET", "/game", None, {})[1]["missing"] == 30


def test_a_port_in_use_is_named(server):
    with pytest.raises(jaxlocm.JaxlocmError, match="cannot listen on port"):
        PlayServer(server.sitting, None, server.server_port)
