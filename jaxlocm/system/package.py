"""This package's own version and place."""

from pathlib import Path

__version__ = "0.2.0"

PACKAGE = Path(__file__).parents[1]


def shipped(folder: str) -> Path:
    """A wheel has such a folder inside the package, and a checkout has it beside it."""
    return PACKAGE / folder if (PACKAGE / folder).is_dir() else PACKAGE.parent / folder
