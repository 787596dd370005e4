"""Reading text however it was saved, writing files that are whole or not there, and locks."""

import contextlib
import gzip
import hashlib
import io
import os
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxlocm.system.errors import InUse, JaxlocmError, as_path

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
LONGEST_TEXT = 2**24
LOCK_FILE = ".lock"
GZIP_MAGIC = b"\x1f\x8b"


def _encoding_of(data: bytes, path: Path) -> str:
    from charset_normalizer import from_bytes

    # With a sample of one character, the first encoding that can decode it all wins. The
    # library's statistics need pages of prose, and take a short table in UTF-8 for cp1252.
    sample: Any = {"steps": 1, "chunk_size": 1, "threshold": 100}
    match = from_bytes(data, cp_isolation=ENCODINGS, preemptive_behaviour=False, **sample).best()
    if match is None or "\0" in str(match):
        raise JaxlocmError(f"{path} is not text; save it as plain text in UTF-8")
    return match.encoding


def decode(data: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32 with its mark, or else the code page of Western Windows."""
    return data.decode(_encoding_of(data, path)).removeprefix("\ufeff")


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most:
        raise JaxlocmError(f"{path} is too large: it has over {most:,} bytes")
    return data


def read_text(path: Path, most: int = LONGEST_TEXT) -> str:
    """The whole of a small file, with Unix's line ends."""
    return io.StringIO(decode(read_bytes(path, most), path), newline=None).read()


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a program's output, which may be gzipped and larger than the memory."""
    number = 1
    try:
        with path.open("rb") as file:
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
            encoding = _encoding_of(raw.peek(4)[:4], path)
            text = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            while line := text.readline(LONGEST_TEXT):
                if len(line) == LONGEST_TEXT:
                    raise JaxlocmError(f"{path}, line {number}: the line is too long")
                line.encode()  # fails on the bytes that were escaped, and so names the right line
                yield line.removeprefix("\ufeff")
                number += 1
    except UnicodeError:
        raise JaxlocmError(f"{path}, line {number}: not text in UTF-8; save it so") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise JaxlocmError(f"{path}, line {number}: damaged gzip data ({error})") from None
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only if the block ends well. `.gz` is compressed."""
    try:
        with _opened(path) as file:
            if path.suffix == ".gz":
                with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
                    yield compressed  # type: ignore[misc]
            else:
                yield file
    except OSError as error:
        raise JaxlocmError(f"cannot write {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    if path.exists() and not path.is_file():  # such as /dev/stdout, which cannot be replaced
        with path.open("wb") as file:
            yield file
        return
    target = real_path(path)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
        with (draft := Path(folder, "draft")).open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def write_text(path: Path, text: str) -> None:
    try:
        data = text.encode()
    except UnicodeError as error:  # from a file's name in another encoding
        raise JaxlocmError(f"cannot write {path}: a name in it is not UTF-8 ({error})") from None
    with replacing(path) as file:
        file.write(data)


def require_writable(path: Path, overwrite: bool = False) -> None:
    """For before long work."""
    if path.is_dir():
        raise JaxlocmError(f"cannot write {path}: it is a folder")
    if path.is_file() and path.stat().st_size and not overwrite:
        raise JaxlocmError(f"{path} exists; choose another name, or replace it with --overwrite")
    if path.exists() and not path.is_file():
        return
    if not (folder := real_path(path).parent).is_dir():
        raise JaxlocmError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(folder, os.W_OK):
        raise JaxlocmError(f"cannot write {path}: its folder is read-only")


def real_path(path: str | Path) -> Path:
    """`Path.resolve` raises on a loop of links, before Python 3.13."""
    return Path(os.path.realpath(as_path(path)))


@contextlib.contextmanager
def locked(folder: Path, purpose: str) -> Iterator[None]:
    """Makes the folder if need be, and holds it until the block or the process ends."""
    from filelock import FileLock, Timeout

    try:
        lock = FileLock(folder / LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise InUse(f"another process is working in {folder}") from None
    except OSError as error:
        raise JaxlocmError(f"cannot use {folder} as {purpose}: {error.strerror}") from None
    with lock:
        yield


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Holds the name of a file that is yet to be written. The lock lies in the cache."""
    digest = hashlib.sha256(os.fsencode(real_path(path))).hexdigest()
    folder = cache_folder("outputs") or Path(tempfile.gettempdir())
    with locked(folder / digest, f"the lock of {path}"):
        yield


def is_empty(folder: Path) -> bool:
    return all(path.name == LOCK_FILE for path in folder.iterdir())


def cache_folder(name: str) -> Path | None:
    """A folder for what can be made again, or None if there can be none."""
    import platformdirs

    root = os.environ.get("JAXLOCM_CACHE") or platformdirs.user_cache_dir("jaxlocm")
    folder = as_path(root) / name
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
