"""The ways in which users may write a name or a path. Every entry point reads them alike."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxlocm.system.errors import JaxlocmError, unknown_name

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
