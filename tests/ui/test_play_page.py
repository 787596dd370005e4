"""The play page in a real browser, with a mouse, by touch on a phone, and by keyboard."""

import contextlib
import math
import signal
import subprocess
import threading

import jax
import pytest
from browser import DESKTOP, PHONE, assert_fits_a_phone, chromium_page, on_both_screens
from browser import one_browser as one_browser
from helpers import JAXLOCM
from playwright.sync_api import expect
from positions import BLUE, Game, card

import jaxlocm
from jaxlocm.game.rules import rules_named
from jaxlocm.storage.locations import newest_champion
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
def visit(version, screen=DESKTOP, motion="reduce"):
    player = jaxlocm.load_player("greedy", version, decks="random")
    sitting = Sitting(rules_named(version), player, "greedy", player, jax.random.key(0))
    with PlayServer(sitting) as server, chromium_page(screen, motion) as page:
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
        you.choose(handle("offer-1"))
        assert "1 in your deck" in you.offer
        assert "It costs 0 mana." in you.about
        you.choose(handle("second-1"), handle("offer-1"))
        assert you.caption.startswith("Pick 29 more")
        if screen is PHONE:
            assert_fits_a_phone(you.page)
        you.choose("#deck button")
        for missing in (29, 28, 27):
            you.choose("#hint", ".hinted")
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
        box = you.page.locator(handle("offer-0")).bounding_box()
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
    hand, full = [dear, *[card(0, -2, kind=BLUE, id=1)] * 7], [["2/2 BCDGLW", "1/1", "3/3 G"]] * 2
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
        you.choose(handle("near-0-1"), handle("far"))
        assert you.caption.startswith("That is not a target. Choose a Guard")
        assert "mana pays for cards" in you.about

        you.sit_at(Game(me={"deck_size": 0, "draws": 4, "health": 35}))
        assert "you will lose 40 health" in you.notice
        you.choose("#pass")
        for told in (you.caption, you.log):
            assert "Your deck is empty, so 4 draws cost health" in told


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

        with you.server.lock:  # so the answer is late
            you.choose("#pass", waits=False)
            expect(you.page.locator("#caption")).to_contain_text("Waiting for the opponent")
        expect(you.page.locator("#about .card.blue")).to_be_in_viewport(timeout=60_000)
        assert "#18 on you. Your health falls from 30 to 25." in you.log
        assert "attack you with" not in you.log
        you.choose("#skip")
        assert "attack you with" in you.log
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
                you.choose(".hinted")
                assert f"You: {words}." in page.locator("#log > li.own").first.inner_text()
            while page.is_visible("#pass"):
                you.choose("#pass")
            assert you.caption.startswith(f"{newest_champion('1.5')} wins.")
            game.send_signal(signal.SIGINT)
            assert game.wait(timeout=60) == 130
        finally:
            game.kill()
