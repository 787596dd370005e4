"""The one kind of error that is the user's to mend."""

import contextlib
import difflib
import reprlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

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
