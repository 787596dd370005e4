"""The watch page."""

import json
import re

import jax
import numpy as np
import pytest
from browser import PHONE, assert_fits_a_phone, assert_in_full_view, chromium_page, on_both_screens
from browser import one_browser as one_browser
from helpers import SAVED_RUN, TINY, json_lines

import jaxlocm
from jaxlocm.referee.records import definition_of
from jaxlocm.ui import analyst
from jaxlocm.ui.analyst import Analyst, Calibration, analyst_named
from jaxlocm.ui.watch import watch_page

pytestmark = pytest.mark.usefixtures("one_browser")

RECORDS = TINY.with_name("records-format-1.jsonl.gz")
CHAMPION = "champion-1.5-v3"


@pytest.fixture(autouse=True)
def _few_games_to_calibrate(monkeypatch):
    monkeypatch.setattr(analyst, "GAMES_TO_CALIBRATE", analyst.BATCH)


def data_in(path):
    return json.loads(re.search('id="data">(.*?)</script>', path.read_text())[1])


def frames_in(path):
    return data_in(path)["frames"]


def test_a_record_has_a_frame_for_each_action(cli, refused, tmp_path):
    games, out = json_lines(RECORDS), tmp_path / "a game.html"
    assert cli("watch", RECORDS, "--game", 2, "--out", out)[0] == 0
    *moves, end = frames_in(out)
    assert len(moves) == sum(len(turn["actions"]) for turn in games[1]["turns"])
    assert end["caption"] == "Second player wins"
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
        assert frame["opinion"]["by"] == name
        assert frame["turn"] % 2 or frame["move"]["words"] in dict(frame["opinion"]["moves"])

    with chromium_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address := (tmp_path / "game.html").as_uri())
        assert f"Chance that {name} wins" in page.inner_text("#chance")
        assert page.locator("#decks h2").all_inner_texts() == [f"{name}'s deck", "random's deck"]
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


@pytest.fixture(scope="module")
def champion():
    return analyst_named(CHAMPION, "1.5")


@pytest.fixture(scope="module")
def analysed(tmp_path_factory, champion):
    path = tmp_path_factory.mktemp("watch") / "game.html"
    record = json_lines(RECORDS)[1] | {"players": ["Ann", "Bob"]}
    path.write_text(watch_page(record, [champion] * 2, near_seat=1))
    return path


def test_equal_moves_add_up(analysed):
    lists = [frame["opinion"]["moves"] for frame in frames_in(analysed)[:-1]]
    assert all(len(dict(moves)) == len(moves) for moves in lists)
    assert all(sum(dict(moves).values()) == pytest.approx(1) for moves in lists if len(moves) < 3)


def test_a_forfeit_has_no_turning_point_and_odd_names_are_passed_over(champion, tmp_path):
    changes = {"turns": [], "forfeit": {"seat": 0, "reason": "late"}, "players": [1, None]}
    (path := tmp_path / "page").write_text(
        watch_page(json_lines(RECORDS)[0] | changes, [champion] * 2)
    )
    assert "turning" not in data_in(path)
    assert frames_in(path)[0]["caption"] == "Second player wins by forfeit (late)"


def test_a_fit_finds_the_chances_that_values_stand_for():
    generator = np.random.default_rng(0)
    chances = generator.uniform(0.02, 0.98, 20_000)
    won = generator.random(chances.size) < chances
    for values in (0.85 * (2 * chances - 1), np.log(chances / (1 - chances)) / 9 + 0.3):
        assert np.abs(Calibration.fitted(values, won)(values) - chances).max() < 0.03
    assert np.abs(Calibration.fitted(-chances, won)(-chances) - 0.5).max() < 0.03


@pytest.mark.slow
def test_a_timid_agent_shows_the_chances_that_the_champion_does(champion):
    def quartered(path, weights):
        return weights / 4 if path[-2].key in ("value_head", "initiative") else weights

    agent = jaxlocm.load_agent(CHAMPION)
    timid = agent.replace(params=jax.tree_util.tree_map_with_path(quartered, agent.params))
    game, curves = definition_of(json_lines(RECORDS)[1]), []
    for each in (champion, Analyst("timid", timid), Analyst("raw", timid, Calibration(0, 0, 2))):
        curves.append(np.array([each.chance(step, seat=0) for step in each.follow(game)]))
    true, fitted, raw = curves
    assert np.abs(fitted - true).mean() < 0.05 < np.abs(raw - true).mean() / 2


def test_the_pages_are_for_the_official_game_unless_an_agent_is_asked_to_play_it(
    cli, refused, tmp_path
):
    jaxlocm.load_agent(CHAMPION).with_sizes(lanes=3).save(wide := tmp_path / "wide")
    out = "--out", tmp_path / "game.html"
    for command in (
        ("play", "--lanes", 3),
        ("play", wide),
        ("watch", "greedy", "random", "--lanes", 3, *out),
        ("watch", wide, "random", *out),
        ("watch", RECORDS, "--lanes", 3, *out),
        ("watch", RECORDS, "--analyst", wide, *out),
    ):
        assert refused(*command).endswith("only the official game, not lanes = 3")
    code, _, errors = cli("watch", RECORDS, "--analyst", wide, "--lanes", 2, *out)
    assert code == 0, errors


def test_the_shown_chance_is_calibrated_from_the_movers_value(analysed, champion):
    steps = champion.follow(definition_of(json_lines(RECORDS)[1]))[:-1]
    shown = np.array([frame["chance"] for frame in frames_in(analysed)[:-1]])
    values = np.array([step.value if step.position.seat else -step.value for step in steps])
    np.testing.assert_allclose(shown, champion.calibration(values), atol=0.01)
    is_about_75 = abs(values - 0.5) < 0.1
    assert (shown - (values + 1) / 2)[is_about_75].min() > 0.02


@on_both_screens
def test_the_board_and_the_estimate_show_together_and_lead_to_the_turning_point(analysed, screen):
    def place():
        return int(page.inner_text("#caption").partition("/")[0])

    def percent(chance):
        return f"{min(max(round(100 * chance), 1), 99)}%"

    frames, turning = frames_in(analysed), data_in(analysed)["turning"]
    with chromium_page(screen) as page:
        choose = page.tap if screen is PHONE else page.click
        page.goto(analysed.as_uri())
        for frame in frames[:-1]:
            chance = f"Chance that Bob wins: {percent(frame['chance'])}, by {CHAMPION}"
            assert page.text_content("#chance") == chance
            marked = "[...document.querySelectorAll('.chosen, .target')].map(x => x.dataset.handle)"
            handles = {frame["move"]["source"], frame["move"]["target"]} - {None}
            assert set(page.evaluate(marked)) == handles
            assert_in_full_view(page, "#board", "#chance", "#chart")
            page.keyboard.press("ArrowRight")

        choose("#turning")
        turn = frames[place() - 1]["turn"]
        played = [frame for frame in frames if frame["turn"] == turn]
        assert played[0] is frames[place() - 1]
        assert played[0]["caption"].startswith("Ann: ")
        ends = played[0], frames[place() - 1 + len(played)], turning["better"][-1]
        before, after, better = (1 - frame["chance"] for frame in ends)
        assert after + 0.05 < min(before, better)
        assert_in_full_view(page, "#lesson")
        lesson = page.inner_text("#lesson")
        assert f"Ann's chance from {percent(before)} to {percent(after)}" in lesson
        assert f"would have left {percent(better)}" in lesson
        if screen is PHONE:
            assert_fits_a_phone(page)
        choose("#better")
        for frame in turning["better"][:-1]:
            assert frame["move"]["words"] in lesson
            assert page.inner_text("#caption").endswith(frame["caption"])
            page.keyboard.press("ArrowRight")

        choose("#chart")
        assert abs(2 * place() - len(frames)) <= 2
        middle = place()
        page.reload()
        assert place() == middle
