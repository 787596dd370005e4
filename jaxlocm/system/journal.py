"""Results of a long job so far. A job that is run again replays them, and so resumes."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import IO

from jaxlocm.system.files import cache_folder
from jaxlocm.system.package import __version__


class Journal:
    """Answers by the digest of their question. Without a file it keeps nothing."""

    def __init__(self, earlier: bytes = b"", file: IO[bytes] | None = None) -> None:
        self._file, self._answers = file, dict[bytes, bytes]()
        for line in earlier.splitlines():
            entry, _, seal = line.rpartition(b" ")
            if seal == _digest(entry):  # a kill can tear the last line
                question, _, answer = entry.partition(b" ")
                self._answers[question] = bytes.fromhex(answer.decode())

    def __len__(self) -> int:
        return len(self._answers)

    def recall(self, question: bytes) -> bytes | None:
        return self._answers.get(_digest(question)) if self._answers else None

    def note(self, question: bytes, answer: bytes) -> None:
        if self._file is not None:
            entry = b"%b %b" % (_digest(question), answer.hex().encode())
            with contextlib.suppress(OSError):  # a full disk costs only the chance to resume
                self._file.write(b"\n%b %b" % (entry, _digest(entry)))


@contextlib.contextmanager
def journal_of(job: object) -> Iterator[Journal]:
    """The journal of the job with this `repr`. It is deleted if the block ends well."""
    if (folder := cache_folder("jobs")) is None:
        yield Journal()
        return
    path = folder / _digest(repr((__version__, job)).encode()).decode()
    with path.open("ab", buffering=0) as file:
        yield Journal(path.read_bytes(), file)
    with contextlib.suppress(OSError):  # the same job may have it open, or have removed it
        path.unlink()


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:32].encode()
