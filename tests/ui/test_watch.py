"""The watch page."""

import json
import re

import jax
import numpy as np
import pytest
from browser import PHONE, assert_fits_a_phone, chromium_page, on_both_screens
from browser import one_browser as one_browser
from helpers import SAVED_RUN, TINY, json_lines

import jaxlocm
from jaxlocm.ui.watch import Opinion, watch_page

pytestmark = pytest.mark.usefixtures("one_browser")

RECORDS = TINY.with_name("records-format-1.jsonl.gz")


def frames_in(path):
    return json.loads(re.search('id="data">(.*?)</script>', path.read_text())[1])["frames"]


def test_a_record_has_a_frame_for_each_action(cli, refused, tmp_path):
    games, out = json_lines(RECORDS), tmp_path / "a game.html"
    assert cli("watch", RECORDS, "--game", len(games), "--out", out)[0] == 0
    *moves, end = frames_in(out)
    assert len(moves) == sum(len(turn["actions"]) for turn in games[-1]["turns"])
    assert end["caption"] == f"{('First', 'Second')[games[-1]['winner']]} player wins"
    assert "health falls from" in moves[-1]["move"]["outcome"]
    page = out.read_bytes()
    assert "--overwrite" in refused("watch", RECORDS, "--out", out)
    assert out.read_bytes() == page
    assert cli("watch", RECORDS, "--out", out, "--overwrite")[0] == 0
    assert out.read_bytes() != page
    out.unlink()
    assert f"it holds {len(games)}" in refused("watch", RECORDS, "--game", 99, "--out", out)
    assert "name two players" in refused("watch", "greedy", "--out", out)
    (copy := tmp_path / RECORDS.name).write_bytes(RECORDS.read_bytes())
    assert "will not write over" in refused("watch", copy, "--out", copy, "--overwrite")
    assert "has no weights" in refused("watch", RECORDS, "--analyst", "greedy", "--out", out)


@pytest.mark.slow
def test_the_page_steps_by_keyboard_and_needs_nothing_else(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / (name := "<!--<script>&.run")).symlink_to(SAVED_RUN)
    assert cli("watch", name, "random")[0] == 0
    frames = frames_in(tmp_path / "game.html")
    for frame in frames[:-1]:
        assert ("opinion" in frame) == (frame["turn"] % 2 == 0)
        assert "opinion" not in frame or frame["move"]["words"] in dict(frame["opinion"]["moves"])

    with chromium_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address := (tmp_path / "game.html").as_uri())
        assert f"Chance that {name} wins" in page.inner_text("#chance")
        assert page.locator("#decks h2").all_inner_texts() == [f"Deck of {name}", "Deck of random"]
        second_turn = [frame["turn"] for frame in frames].index(1) + 1
        keys = {"ArrowRight": 2, "ArrowLeft": 1, "ArrowDown": second_turn, "End": len(frames)}
        for key, number in keys.items():
            page.keyboard.press(key)
            caption = frames[number - 1]["caption"]
            assert page.inner_text("#caption") == f"{number}/{len(frames)} · {caption}"
        assert asked == [address]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["dqn", "turn-dqn"])
def test_a_dqn_has_opinions_too(cli, tmp_path, preset):
    config = jaxlocm.load_config(preset, memory_turns=2, width=4)
    network, generator = jaxlocm.make_network(config), np.random.default_rng(0)
    shapes = jax.eval_shape(network.init_params, jax.random.key(0))
    params = jax.tree.map(lambda x: generator.normal(0, 0.2, x.shape).astype(np.float32), shapes)
    jaxlocm.Agent(config, network, params).save(tmp_path / "run")
    assert cli("watch", tmp_path / "run", "random", "--out", tmp_path / "game.html")[0] == 0
    first = frames_in(tmp_path / "game.html")[0]
    assert first["move"]["words"] in dict(first["opinion"]["moves"])


def test_other_cards_can_be_chosen_for_a_game_but_not_for_a_record(refused, tmp_path):
    for flag in "--cards", "--generator":
        options = flag, tmp_path / "missing", "--out", tmp_path / "game.html"
        assert "cannot read" in refused("watch", "greedy", "random", *options)
        assert "its own rules, cards" in refused("watch", RECORDS, *options)


class Oracle:
    """It finds all moves alike, and knows from turn 3 on that the second player will win."""

    name, sees_history = "oracle", False

    def opinion(self, observation):
        position, legal = observation.position, np.flatnonzero(observation.legal_action_mask)
        chance = 0.5 if position.turn < 3 else (0.1, 0.9)[position.seat]
        return Opinion(chance, dict.fromkeys(legal.tolist(), 1 / len(legal)))


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    path = tmp_path_factory.mktemp("watch") / "game.html"
    path.write_text(watch_page(json_lines(RECORDS)[0], ["Ann", "Bob"], [Oracle()] * 2, near_seat=1))
    return path


def test_equal_moves_add_up(analysed):
    lists = [frame["opinion"]["moves"] for frame in frames_in(analysed)[:-1]]
    assert all(len(dict(moves)) == len(moves) for moves in lists)
    assert any(moves[0][1] >= 2 * moves[-1][1] for moves in lists)
    assert all(sum(dict(moves).values()) == pytest.approx(1) for moves in lists if len(moves) < 3)


@on_both_screens
def test_the_estimate_keeps_to_one_seat_and_leads_to_the_turning_point(analysed, screen):
    def place():
        return int(page.inner_text("#caption").partition("/")[0])

    frames = frames_in(analysed)
    turning = [frame["turn"] for frame in frames].index(3)  # the move before, counted from 1
    with chromium_page(screen) as page:
        choose = page.tap if screen is PHONE else page.click
        page.goto(analysed.as_uri())
        for number, frame in enumerate(frames[:-1], start=1):
            chance = "50%" if number <= turning else "90%"
            assert page.text_content("#chance") == f"Chance that Bob wins: {chance}, by oracle"
            marked = "[...document.querySelectorAll('.chosen, .target')].map(x => x.dataset.handle)"
            handles = {frame["move"]["source"], frame["move"]["target"]} - {None}
            assert set(page.evaluate(marked)) == handles
            page.keyboard.press("ArrowRight")
        choose("#turning")
        assert place() == turning
        choose("#chart")
        assert abs(2 * place() - len(frames)) <= 2
        middle = place()
        page.reload()
        assert place() == middle
        if screen is PHONE:
            assert_fits_a_phone(page)
