import contextlib
import functools
import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
DESKTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 390, "height": 720}, "has_touch": True, "is_mobile": True}
on_both_screens = pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])


_open = contextlib.ExitStack()


@pytest.fixture(scope="module")
def one_browser():
    """For a file whose tests call `chromium_page`. Playwright's event loop must not outlive it."""
    with _open:
        yield
    _browser.cache_clear()


@functools.cache
def _browser():
    """JAXLOCM_CHROMIUM names one that is not on the path."""
    named = os.environ.get("JAXLOCM_CHROMIUM")
    path = named or next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if path is None:
        pytest.skip("there is no Chromium on the path, and JAXLOCM_CHROMIUM names none")
    return _open.enter_context(sync_playwright()).chromium.launch(executable_path=path, args=QUIET)


@contextlib.contextmanager
def chromium_page(screen=DESKTOP, motion="reduce"):
    """Fails on any error in the page."""
    with _browser().new_page(**screen, reduced_motion=motion) as page:
        errors = []
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        yield page
        assert not errors


def assert_in_full_view(page, *selectors):
    """On the screen, not scrolled within itself, and under nothing else."""
    hidden = page.evaluate(
        """(selectors) => selectors.filter((css) => {
        const part = document.querySelector(css), box = part.getBoundingClientRect();
        const covers = (y) => part.contains(document.elementFromPoint(box.x + box.width / 2, y));
        const scrolls = getComputedStyle(part).overflowY == "auto";
        const isCut = scrolls && part.scrollHeight > part.clientHeight + 1;
        return isCut || !covers(box.top + 2) || !covers(box.bottom - 2);
        })""",
        selectors,
    )
    assert not hidden


def assert_fits_a_phone(page):
    """Nothing is off to the side or cut off, all text can be read, and all targets tapped."""
    found = page.evaluate(
        """() => {
        const all = (css) => [...document.querySelectorAll(css)];
        const shown = (css) => all(css).filter((x) => x.checkVisibility());
        const boxes = shown("button, summary, a, svg").map((x) => x.getBoundingClientRect());
        return {
          width: document.documentElement.scrollWidth,
          text: Math.min(...shown("main *").map((x) => parseFloat(getComputedStyle(x).fontSize))),
          target: Math.min(...boxes.map((box) => Math.min(box.width, box.height))),
          cut: shown(".card").filter((x) => x.scrollWidth > x.clientWidth).length,
        };
        }"""
    )
    assert (found["width"], found["cut"]) == (390, 0)
    assert found["text"] >= 11
    assert found["target"] >= 44
