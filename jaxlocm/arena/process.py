"""An outside program, asked one question at a time and never trusted to answer."""

import contextlib
import os
import secrets
import selectors
import signal
import subprocess
import time
from collections.abc import Sequence
from typing import IO, cast

import psutil

from jaxlocm.system.errors import JaxlocmError

MOST_UNREAD = 2**15  # bytes; the longest real answer is a fiftieth of this
MARK = "JAXLOCM_BOT_MARK"


class Fault(Exception):
    """Why a player loses a game outside the rules."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class BotProcess:
    def __init__(self, command: Sequence[str]) -> None:
        if not hasattr(os, "killpg"):  # Windows, which cannot wait on a pipe either
            raise JaxlocmError("an outside bot needs Linux or macOS; on Windows, use WSL2")
        self._mark = secrets.token_hex(8)
        self._unread = b""
        self._output_ended = False
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                start_new_session=True,
                env=os.environ | {MARK: self._mark},
            )
        except OSError as error:
            raise JaxlocmError(f"cannot start {command[0]!r}: {error.strerror}") from None
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)
        os.set_blocking(self._input.fileno(), False)
        os.set_blocking(self._output.fileno(), False)

    def ask(self, message: str, seconds: float) -> str:
        """Sends the message, and returns the next line of output."""
        deadline, unsent = time.monotonic() + seconds, message.encode()
        with selectors.DefaultSelector() as selector:
            selector.register(self._output, selectors.EVENT_READ)
            selector.register(self._input, selectors.EVENT_WRITE)
            while True:
                if unsent and not (unsent := self._send(unsent)):
                    selector.unregister(self._input)
                self._receive()
                if b"\n" in self._unread and not unsent:
                    line, self._unread = self._unread.split(b"\n", 1)
                    return line.decode(errors="replace").removesuffix("\r")
                if self._output_ended:
                    raise Fault("crash", "its output ended before it answered")
                if time.monotonic() >= deadline:
                    raise Fault("timeout", f"no answer within {seconds * 1000:.0f} ms")
                selector.select(deadline - time.monotonic())

    def _send(self, data: bytes) -> bytes:
        try:
            return data[self._input.write(data) or 0 :]
        except BrokenPipeError:  # it reads no more, and may still answer or turn out to be dead
            return b""

    def _receive(self) -> None:
        while received := self._output.read(MOST_UNREAD):
            self._unread += received
            if len(self._unread) > MOST_UNREAD:
                raise Fault("flood", f"over {MOST_UNREAD} bytes of output that nobody asked for")
        self._output_ended = received is not None  # None only says that nothing is there yet

    def kill(self) -> None:
        """Ends the program and all that it started. Safe from any thread, and more than once."""
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
        # A child that left the process group still carries the mark in its environment.
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(MARK) == self._mark:
                    process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._input.close()
        self._output.close()
