"""The one kind of error that is the user's to mend, and the checks of arguments that raise it."""

import contextlib
import difflib
import operator
import os
import re
import reprlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pydantic import ValidationError


class JaxlocmError(ValueError):
    """Bad input. The message names the cause; the command line prints it with no traceback."""


class InUse(JaxlocmError):
    """Another process holds the folder."""


class MissingExtra(ImportError):
    """The message says how to install it."""


def is_out_of_memory(error: Exception) -> bool:
    """XLA's errors all have one class, and differ only in their words."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def unknown_name(what: str, name: object, known: Iterable[str]) -> JaxlocmError:
    """An error for a misspelt name, with the nearest known one or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.75)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    return JaxlocmError(f"unknown {what} {name!r}; {hint}")


def first_problem(error: "ValidationError") -> str:
    """The first of pydantic's complaints, on one line."""
    problem = error.errors()[0]
    where = ".".join(map(str, problem["loc"]))
    message = problem["msg"].removeprefix("Value error, ")
    if not where:
        return message
    given = "" if problem["type"] == "missing" else f" (got {reprlib.repr(problem['input'])})"
    return f"{where}: {message[0].lower()}{message[1:]}{given}"


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Puts the place where it happened before the message of an error in the block."""
    try:
        yield
    except JaxlocmError as error:
        raise JaxlocmError(f"{place}: {error}") from None


@contextlib.contextmanager
def needs_extra(name: str) -> Iterator[None]:
    """For the imports of an optional dependency."""
    try:
        yield
    except ImportError as error:
        command = f"pip install 'jaxlocm[{name}]'"
        raise MissingExtra(f"{error.name} is not installed; run: {command}") from None


def require_format(what: str, version: object, newest: int = 1) -> int:
    """The version of a stored format, which must be one that this release reads."""
    for known in range(1, newest + 1):
        if version in (known, str(known)):
            return known
    raise JaxlocmError(f"{what} format {version!r} needs a newer jaxlocm")


def whole_number(name: str, value: Any, least: int | None = 0) -> int:
    """Python's integers, NumPy's and JAX's all count."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None:
        raise JaxlocmError(f"{name} must be a whole number, not {value!r}")
    if least is not None and number < least:
        raise JaxlocmError(f"{name} must be at least {least}, not {number}")
    return number


def require_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    """`wanted` says what it should be, and where to get one."""
    if not isinstance(value, kind):
        raise JaxlocmError(f"{name} must be {wanted}, not {type(value).__name__}")


# `Path` leaves a URL only one of its slashes. A single letter is a drive, and `cmd:` a bot.
URL = re.compile(r"(?!cmd\d*:)[a-z][a-z0-9+.-]+:(:[a-z0-9]+:)*[/\\]", re.IGNORECASE)


def as_known(name: Any, known: Iterable[str]) -> Any:
    """The known name that differs from `name` only in its case, or else `name` as it is."""
    if not isinstance(name, str) or name in (known := list(known)):
        return name
    return next((each for each in known if each.lower() == name.lower()), name)


def known_name(what: str, name: Any, known: Iterable[str]) -> str:
    """As `as_known`, for a name that must be one of them."""
    if not isinstance(name, str) or (name := as_known(name, known := list(known))) not in known:
        raise unknown_name(what, name, known)
    return name


def as_text(name: Any, what: str = "a path") -> str:
    """A name or a path as a string, with `~` expanded unless a file is really called that."""
    if not isinstance(name, str | os.PathLike):
        raise JaxlocmError(f"{what} must be a string or a Path, not {type(name).__name__}")
    # By `str` first, because a cloud library's path may download its file when asked for a name.
    if URL.match(text := str(name)) or URL.match(text := os.fsdecode(name)):
        raise JaxlocmError(
            f"{text} is a URL, and jaxlocm reads and writes only local files; "
            "use a local or mounted folder, and copy from or to it"
        )
    return text if os.path.lexists(text) else os.path.expanduser(text)  # noqa: PTH111


def as_path(name: Any, what: str = "a path") -> Path:
    return Path(as_text(name, what))
