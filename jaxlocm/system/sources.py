"""The code that is loaded, noted so that a later process can tell if any of it has changed.

That process need import none of it, for which a bot would have no time.
"""

import hashlib
import importlib.util
import sys
from pathlib import Path
from typing import NamedTuple

from jaxlocm.system.code_version import is_users


class Sources(NamedTuple):
    own_files: dict[str, str | None]  # the user's, with their digests
    installed_files: dict[str, tuple[int, int] | None]  # too many to read: their sizes and times
    origins: dict[str, str | None]  # where the user's top-level modules were found
    plug_ins: list[tuple[str, str, str]]

    @staticmethod
    def loaded() -> "Sources":
        named = {name: getattr(each, "__dict__", {}) for name, each in sys.modules.copy().items()}
        files = {
            name: str(each["__file__"]) for name, each in named.items() if each.get("__file__")
        }
        own = {name: file for name, file in files.items() if is_users(sys.modules[name])}
        on_the_path = (name for name in own if name.isidentifier() and named[name].get("__spec__"))
        return Sources(
            {file: _digest(file) for file in own.values()},
            {file: _stamp(file) for name, file in files.items() if name not in own},
            {name: _origin(name) for name in on_the_path if name != "__main__"},
            _plug_ins(),
        )

    def are_unchanged(self) -> bool:
        return (
            all(_digest(file) == digest for file, digest in self.own_files.items())
            and all(_stamp(file) == stamp for file, stamp in self.installed_files.items())
            and all(_origin(name) == origin for name, origin in self.origins.items())
            and _plug_ins() == self.plug_ins
        )


def _digest(file: str) -> str | None:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return None


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_size, int(status.st_mtime)  # a container's image keeps only whole seconds


def _origin(module: str) -> str | None:
    return spec.origin if (spec := importlib.util.find_spec(module)) else None


def _plug_ins() -> list[tuple[str, str, str]]:
    from importlib.metadata import entry_points

    installed = entry_points()
    ours = (group for group in installed.groups if group.startswith("jaxlocm."))
    found = (each for group in ours for each in installed.select(group=group))
    return sorted((each.group, each.name, each.value) for each in found)
