"""Reading text however it was saved, and writing files that are whole or not there."""

import codecs
import contextlib
import errno
import gzip
import io
import os
import secrets
import time
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from jaxlocm.system.errors import InUse, JaxlocmError, as_path

LONGEST_LINE = 2**24
LONGEST_TEXT = 2**24
LOCK_FILE = ".lock"
LOST_DATA = errno.EIO, errno.ENOSPC, errno.EDQUOT
PAUSES_FOR_A_READER = 0.01, 0.03, 0.1, 0.3, 1, 3  # seconds
GZIP_MAGIC = b"\x1f\x8b"
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a text file, plain or gzipped, in UTF-8 or whatever its byte-order mark says."""
    count = 0
    try:
        with path.open("rb") as file:
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MAGIC) else file
            start = raw.peek(4)
            marked = (name for mark, name in BYTE_ORDER_MARKS if start.startswith(mark))
            text = io.TextIOWrapper(raw, next(marked, "utf-8-sig"), errors="surrogateescape")
            while line := text.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise JaxlocmError(f"{path}, line {count + 1}: the line is too long")
                line.encode()  # fails on the bytes that were escaped, and so names the right line
                count += 1
                yield line
    except UnicodeError:
        raise JaxlocmError(f"{path}, line {count + 1}: not text in UTF-8; save it so") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise JaxlocmError(f"{path}, line {count + 1}: damaged gzip data ({error})") from None
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    """The whole of a small text file."""
    text = io.StringIO()
    for line in read_lines(path):
        if text.tell() + len(line) > LONGEST_TEXT:
            raise JaxlocmError(f"{path} is too large: it has over {LONGEST_TEXT:,} characters")
        text.write(line)
    return text.getvalue()


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most:
        raise JaxlocmError(f"{path} is too large: it has over {most:,} bytes")
    return data


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only if the block ends well. `.gz` is compressed."""
    if path.is_dir():
        raise JaxlocmError(f"cannot write {path}: it is a folder")
    # A device or a pipe, such as /dev/stdout, cannot be replaced.
    in_place = path.exists() and not path.is_file()
    target = path if in_place else real_path(path)
    draft = path if in_place else target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("wb") as file:
            if path.suffix == ".gz":
                with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
                    yield compressed  # type: ignore[misc]
            else:
                yield file
        if not in_place:
            flush(draft)
            _replace(draft, target)
    except OSError as error:
        raise JaxlocmError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while either is open, if only in a virus scanner."""
    for pause in PAUSES_FOR_A_READER:
        with contextlib.suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def flush(path: Path) -> None:
    """To the disk, where that can be done. Windows and many mounts cannot do it for a folder."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in LOST_DATA:
            raise


def require_writable(path: Path, keeping: Sequence[str | Path] = ()) -> None:
    """For before long work. `keeping` are inputs, which the output must not replace."""
    if any(real_path(path) == real_path(each) for each in keeping):
        raise JaxlocmError(f"will not write over the input {path}; choose another --out")
    with contextlib.suppress(_OnlyTrying), replacing(path):
        raise _OnlyTrying


class _OnlyTrying(Exception):
    pass


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        try:
            file.write(text.encode())
        except UnicodeError as error:  # from a file's name in another encoding
            raise JaxlocmError(
                f"cannot write {path}: a name in it is not UTF-8 ({error})"
            ) from None


def real_path(path: str | Path) -> Path:
    """`Path.resolve` raises on a loop of links, before Python 3.13."""
    return Path(os.path.realpath(as_path(path)))


@contextlib.contextmanager
def locked(folder: Path, purpose: str) -> Iterator[None]:
    """Makes the folder if need be, and holds it for this process alone."""
    path = folder / LOCK_FILE
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
    except OSError as error:
        raise JaxlocmError(f"cannot use {folder} as {purpose}: {error.strerror}") from None
    with file:
        if not _takes_lock(file, path):
            raise InUse(f"another process is working in {folder}")
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                try:
                    path.unlink()
                except PermissionError:  # Windows removes a file only when nobody has it open
                    file.close()
                    path.unlink()


def _takes_lock(file: IO[bytes], path: Path) -> bool:
    """The system's own lock ends with its process, so a killed run leaves no stale one."""
    with warnings.catch_warnings(action="ignore"):  # of a fallback that we do not use
        import filelock

    try:
        is_taken = filelock.lock_descriptor(file.fileno(), blocking=False)
    except OSError:  # some network file systems have no locks
        return True
    # Its last holder may have removed the file since we opened it.
    return is_taken and path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())


def is_empty(folder: Path) -> bool:
    return all(path.name == LOCK_FILE for path in folder.iterdir())


def cache_folder(name: str) -> Path | None:
    """A folder for compiled programs, or None if there can be none."""
    import platformdirs

    folder = (
        as_path(os.environ.get("JAXLOCM_CACHE") or platformdirs.user_cache_dir("jaxlocm")) / name
    )
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
