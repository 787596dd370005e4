"""The watch page."""

import json
import re

import jax
import numpy as np
import pytest
from browser import chromium_page
from helpers import SAVED_RUN, TINY, json_lines

import jaxlocm

RECORDS = TINY.with_name("records-format-1.jsonl.gz")


def frames_in(path):
    return json.loads(re.search('id="data">(.*?)</script>', path.read_text())[1])["frames"]


def test_a_record_has_a_frame_for_each_action(cli, refused, tmp_path):
    games, out = json_lines(RECORDS), tmp_path / "a game.html"
    assert cli("watch", RECORDS, "--game", len(games), "--out", out)[0] == 0
    *moves, end = frames_in(out)
    assert len(moves) == sum(len(turn["actions"]) for turn in games[-1]["turns"])
    assert end["caption"] == f"{('First', 'Second')[games[-1]['winner']]} player wins"
    for frame in moves:
        handles = frame["move"]["source"], frame["move"]["target"]
        assert all(f'data-handle="{handle}"' in frame["svg"] for handle in handles if handle)
    assert f"it holds {len(games)}" in refused("watch", RECORDS, "--game", 99, "--out", out)
    assert "name two players" in refused("watch", "greedy", "--out", out)
    assert "will not write over" in refused("watch", RECORDS, "--out", RECORDS)
    assert "has no weights" in refused("watch", RECORDS, "--analyst", "greedy", "--out", out)


@pytest.mark.slow
def test_the_page_steps_by_keyboard_and_needs_nothing_else(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / (name := "<!--<script>&.run")).symlink_to(SAVED_RUN)
    assert cli("watch", name, "random")[0] == 0
    frames = frames_in(tmp_path / "game.html")
    for frame in frames[:-1]:
        assert ("opinion" in frame) == (frame["turn"] % 2 == 0)
        assert "opinion" not in frame or frame["opinion"]["moves"][0][0] == frame["move"]["words"]

    with chromium_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address := (tmp_path / "game.html").as_uri())
        assert f"Win estimate of {name}" in page.inner_text("#opinion")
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
    assert first["opinion"]["moves"][0][0] == first["move"]["words"]
