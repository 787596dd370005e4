"""The one kind of error that is the user's to mend."""

import difflib
from collections.abc import Iterable


class JaxlocmError(ValueError):
    """Bad input. The message names the cause; the command line prints it with no traceback."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> JaxlocmError:
    """An error for a misspelt name, with the nearest known one or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.75)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    return JaxlocmError(f"unknown {what} {name!r}; {hint}")
