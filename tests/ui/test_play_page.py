"""The play page in a real browser, with a mouse, by touch on a phone, and by keyboard."""

import contextlib
import math
import signal
import subprocess
import threading

import jax
import pytest
from browser import (
    DESKTOP,
    PHONE,
    assert_fits_a_phone,
    assert_in_full_view,
    chromium_page,
    on_both_screens,
)
from browser import one_browser as one_browser
from helpers import JAXLOCM
from playwright.sync_api import expect
from positions import BLUE, RED, Game, card

import jaxlocm
from jaxlocm.game.rules import rules_named
from jaxlocm.storage.locations import newest_champion
from jaxlocm.ui.analyst import analyst_named
from jaxlocm.ui.play import PlayServer, Sitting

pytestmark = pytest.mark.usefixtures("one_browser")


class Visitor:
    def __init__(self, page, screen, server=None):
        self.page, self.taps, self.server = page, screen is PHONE, server
        self.spot = 0, 0

    def choose(self, *selectors, waits=True):
        for selector in selectors:
            target = self.page.locator(selector).first
            target.scroll_into_view_if_needed()
            box, before = target.bounding_box(), self.spot
            corner, self.spot = {"x": box["width"] - 8, "y": 8}, (box["x"] + box["width"], box["y"])
            if self.taps and math.dist(self.spot, before) < 50:
                self.page.wait_for_timeout(500)  # or it would be a double tap
            is_lane = "ground" in (target.get_attribute("class") or "")  # a creature counts for it
            (target.tap if self.taps else target.click)(position=corner, force=is_lane)
            if waits:
                self.settle()

    def act(self, selector, button="button"):
        """A tap only reads a card, and the panel has the buttons."""
        self.choose(selector)
        if self.taps and self.page.locator("#about button").count():
            self.choose(f"#about {button}")

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.settle()

    def settle(self):
        self.page.wait_for_selector('body[aria-busy="false"]')

    def sit_at(self, game):
        self.server.sitting._state = jax.device_get(game.state)
        self.page.reload()
        self.settle()

    def __getattr__(self, name):
        assert self.page.is_visible(f"#{name}")
        return self.page.inner_text(f"#{name}")


@contextlib.contextmanager
def visit(version, screen=DESKTOP, motion="reduce", analyst=None):
    player = jaxlocm.load_player("greedy", version, decks="random")
    sitting = Sitting(rules_named(version), player, "greedy", player, jax.random.key(0))
    with PlayServer(sitting, analyst) as server, chromium_page(screen, motion) as page:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.goto(server.url)
        (visitor := Visitor(page, screen, server)).settle()
        try:
            yield visitor
        finally:
            server.shutdown()


def handle(name):
    return f'[data-handle="{name}"]'


@on_both_screens
def test_building_does_what_the_page_says(screen):
    with visit("1.5", screen) as you:
        assert "from 30 to 0. You move first." in you.notice
        you.act(handle("offer-1"))
        assert "1 in your deck" in you.offer
        you.choose(handle("second-1"))
        you.act(handle("offer-1"))
        assert you.caption.startswith("Pick 29 more")
        if screen is PHONE:
            you.choose(handle("offer-60"))
            assert you.caption.startswith("Pick 29 more")
            assert "It costs" in you.about
            assert_fits_a_phone(you.page)
            assert you.page.evaluate("scrollY") > 1000
            assert_in_full_view(you.page, "#drawer")
            you.choose("#drawer")
            assert_in_full_view(you.page, "#rules", "#deck")
            you.choose("#deck button", "#drawer")
        else:
            you.choose("#deck button")
        for missing in (29, 28, 27):
            you.choose("#hint")
            you.act(".hinted", "button:last-child")
            assert you.caption.startswith(f"Pick {missing} more")

        for answer, missing in (("dismiss", 27), ("accept", 30)):
            you.page.once("dialog", lambda dialog, answer=answer: getattr(dialog, answer)())
            you.choose("#new")
            assert you.caption.startswith(f"Pick {missing} more")
        assert "The opponent moves first." in you.notice


@on_both_screens
def test_a_draft_is_all_in_view_and_a_double_click_picks_once(screen):
    with visit("1.2", screen) as you:
        for place in range(3):
            expect(you.page.locator(handle(f"offer-{place}"))).to_be_in_viewport(ratio=1)
        if screen is PHONE:
            you.choose(handle("offer-0"))
        picker = "#about button" if screen is PHONE else handle("offer-0")
        box = you.page.locator(picker).bounding_box()
        spot = box["x"] + 20, box["y"] + 20
        # The page's own answer must come between the two, so its clock waits for that.
        you.page.evaluate("DOUBLE_TAP.ms = 60000")
        for count in (1, 2):
            if screen is PHONE:
                you.page.touchscreen.tap(*spot)
            else:
                you.page.mouse.move(*spot)
                you.page.mouse.down(click_count=count), you.page.mouse.up(click_count=count)
            you.settle()
        assert you.caption.startswith("Pick 29 more")


@on_both_screens
def test_cards_explain_themselves_and_an_empty_deck_is_foretold(screen):
    dear = card(12, 12, "BCDGLW", cost=12, own_health=3, enemy_health=-1, draw=4, area=2)
    wordiest = card(-9, -9, "BCDGL", kind=RED, own_health=3, enemy_health=-1, draw=4, area=2)
    hand = [dear, wordiest, card(0, -2, kind=RED), *[card(0, -2, kind=BLUE, id=1)] * 5]
    full = [["2/2 BCDGLW", "1/1", "3/3 G"]] * 2
    with visit("1.5", screen) as you:
        you.choose("#suggest", "#start")
        you.sit_at(Game(hand=hand, own=full, enemy=full))
        you.choose(handle("near-hand-0"))
        assert you.caption == "You cannot play that now. It costs 12 mana, and you have 5."
        for words in (
            "foe -1: ",
            "Breakthrough: ",
            "Ward: ",
            "12 attack",
            "once for each creature",
        ):
            assert words in you.about
        if screen is PHONE:
            assert_fits_a_phone(you.page)
        for place, words in enumerate(["Lethal: ", "loses Guard", "takes 2 damage"]):
            if screen is PHONE:
                you.choose("#about", handle(f"near-hand-{place}"))
            else:
                you.page.hover(handle(f"near-hand-{place}"))
            assert words in you.about
            assert ("removes" in you.about) == ("keyword" in you.about) == (place == 1)
            assert_in_full_view(you.page, "#about")
        you.choose(handle("near-0-1"), handle("far"))
        assert you.caption.startswith("That is not a target. Choose a Guard")
        assert "mana pays for cards" in you.about

        you.sit_at(Game(me={"deck_size": 0, "draws": 4, "health": 35}))
        assert "you will lose 40 health" in you.notice
        you.choose("#pass")
        for told in (you.caption, you.log):
            assert "Your deck is empty, so 4 draws cost health" in told


def test_a_tap_reads_a_target_and_only_its_button_plays():
    with visit("1.5", PHONE) as you:
        you.choose("#suggest", "#start")
        you.sit_at(Game(hand=[card(0, -2, kind=RED)], enemy=[["3/3 G"], []]))
        you.choose(handle("near-hand-0"))
        assert "takes 2 damage" in you.about
        you.choose(handle("far-0-0"))
        assert "Guard: " in you.about
        assert not you.page.text_content("#log")
        you.choose("#about button")
        assert "takes 2 damage" in you.log


@on_both_screens
def test_the_opponents_turn_is_shown_move_by_move(screen):
    with visit("1.5", screen, motion="no-preference") as you:
        you.choose("#suggest", "#start")
        game = Game(enemy=[["3/3"], []], them={"hand_size": 1})
        bolt = card(0, -4, kind=BLUE, id=18, enemy_health=-1)
        battle = game.state.battle
        hand = jax.tree.map(lambda held, new: held.at[0].set(new), battle.enemy_hand, bolt)
        game.state = game.state._replace(battle=battle._replace(enemy_hand=hand))
        you.sit_at(game)

        you.page.clock.install()
        with you.server.lock:  # so the answer is late
            you.choose("#pass", waits=False)
            expect(you.page.locator("#caption")).to_contain_text("Waiting for the opponent")
            you.page.clock.pause_at(you.page.evaluate("Date.now()") / 1000 + 60)
        expect(you.page.locator("#about .card.blue")).to_be_in_viewport(timeout=60_000)
        assert "#18 on you. Your health falls from 30 to 25." in you.log
        you.choose("#pause", waits=False)
        assert "foe -1: playing it" in you.about
        you.page.clock.run_for(60_000)
        assert "#18" in you.caption
        you.choose("#next", waits=False)
        assert "attack you with" in you.caption
        you.choose("#pause", waits=False)
        you.page.clock.run_for(200 * len(f"{you.caption} {you.about}".split()))
        assert "attack you with" in you.caption
        you.page.clock.run_for(1000)
        assert "attack you with" not in you.caption
        you.page.clock.resume()
        you.choose("#skip")
        you.choose('#log summary:has-text("#18")')
        assert "foe -1: playing it changes the other player's health" in you.log


def test_a_whole_game_by_keyboard():
    def tab_to(selector, key="Tab"):
        for _ in range(60):
            if you.page.locator(f":is({selector}):focus").count():
                return
            you.press(key)
        pytest.fail(f"the focus never reaches {selector}")

    with visit("1.2") as you:
        tab_to("#offer button")
        you.press(*["Enter"] * 31)
        while "wins." not in you.caption and "You win." not in you.caption:
            if you.page.locator(".source:focus").count():
                you.press("Enter", "Escape")
                assert not you.page.locator(".target").count()
                you.press("Space")
                tab_to(".target")
            else:
                tab_to("#pass")
            you.press("Enter")
        assert "You: summon" in you.log
        assert "You: attack" in you.log


@on_both_screens
def test_a_lost_game_can_be_reviewed_and_saved(screen, cli, tmp_path):
    with visit("1.5", screen, analyst=analyst_named(newest_champion("1.5"), "1.5")) as you:
        you.choose("#suggest", "#start")
        while you.page.is_visible("#pass"):
            you.page.press("#pass", "Space")
            you.settle()
        assert you.page.evaluate("document.activeElement.id") == "review"
        you.page.once("dialog", lambda dialog: dialog.dismiss())
        you.choose("#new")
        assert you.caption.startswith("greedy wins.")
        with you.page.expect_download() as download:
            you.choose("#save")
        download.value.save_as(saved := tmp_path / download.value.suggested_filename)
        (record,) = jaxlocm.read_games(saved)
        assert (record["players"], record["winner"]) == (["you", "greedy"], 1)

        with you.page.expect_navigation(timeout=120_000):
            you.choose("#review", waits=False)
        assert you.lesson.startswith("Turning point: your turn in round")
        assert "would have left" in you.lesson
        assert you.chance.startswith("Chance that you win")
        if screen is DESKTOP:
            assert cli("watch", saved, "--out", tmp_path / "game.html")[0] == 0
            assert you.page.text_content("#data") in (tmp_path / "game.html").read_text()
        you.choose('a[href="/"]')
        assert you.caption.startswith("greedy wins.")


@pytest.mark.slow
def test_a_whole_game_against_the_champion_that_begins_with_hints():
    command = [*JAXLOCM, "play", "--no-browser", "--seed", "1"]
    with (
        chromium_page(PHONE) as page,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as game,
    ):
        try:
            page.goto(game.stdout.readline().split()[3])
            (you := Visitor(page, PHONE)).settle()
            you.choose("#suggest", "#start")
            for _ in range(12):
                you.choose("#hint")
                words = you.caption.removeprefix("Hint: ").partition(". Choose")[0]
                if words != "end the turn":
                    you.choose(".hinted")
                you.act(".hinted")
                assert f"You: {words}." in page.locator("#log > li.own").first.inner_text()
            while page.is_visible("#pass"):
                you.choose("#pass")
            assert you.caption.startswith(f"{newest_champion('1.5')} wins.")
            game.send_signal(signal.SIGINT)
            assert game.wait(timeout=60) == 130
        finally:
            game.kill()
