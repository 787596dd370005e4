"""This package's own version and place."""

import os
from pathlib import Path

from jaxlocm.system.errors import as_path

__version__ = "0.2.0"

PACKAGE = Path(__file__).parents[1]


def shipped(folder: str) -> Path:
    """A wheel has such a folder inside the package, and a checkout has it beside it."""
    return PACKAGE / folder if (PACKAGE / folder).is_dir() else PACKAGE.parent / folder


def generator_file(name: str | Path) -> Path:
    """A file, or else the shipped generator of that name."""
    path = as_path(name, "generator")
    known = {file.stem: file for file in shipped("configs").glob("generators/*.json")}
    return path if os.path.lexists(path) else known.get(str(path), path)
