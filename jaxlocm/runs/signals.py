"""Ctrl-C and SIGTERM, which stop a run without loss, and are never swallowed."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Stopped(Exception):
    """A signal ended the run, after it had saved."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number

    def __str__(self) -> str:
        return signal.Signals(self.signal_number).name


@contextlib.contextmanager
def stopping(*, at_once: bool) -> Iterator[list[int]]:
    """Raises `Stopped` for a signal: at once, or after a block that has seen it and saved."""
    caught: list[int] = []

    def handle(number: int, _: object) -> None:
        caught.append(number)
        if at_once:
            raise Stopped(number)

    # Python lets only its main thread handle signals.
    is_main = threading.current_thread() is threading.main_thread()
    handled = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, handle) for number in handled}
    try:
        yield caught
    except Exception:
        if not (at_once and caught):  # or else it is ours, whatever a library has made of it
            raise
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if caught:
        raise Stopped(caught[0])
