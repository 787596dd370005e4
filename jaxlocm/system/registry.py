"""Users' factories by name: those that they register, and those of installed plug-ins.

A config holds only the name, so opening a checkpoint can never import anything.
"""

from collections.abc import Callable, Collection
from importlib.metadata import entry_points
from typing import Any, NamedTuple

from jaxlocm.system.arguments import require_type
from jaxlocm.system.code_version import code_version
from jaxlocm.system.errors import JaxlocmError, unknown_name


class Entry(NamedTuple):
    factory: Callable[..., Any]
    version: str  # of its code when it was loaded, as the file may be edited while it runs


class Registry:
    def __init__(self, kind: str, built_in: Collection[str], makes: str) -> None:
        self.kind, self.built_in, self.makes = kind, built_in, makes
        self.entries: dict[str, Entry] = {}
        _REGISTRIES.append(self)

    def add(self, name: str, factory: Callable[..., Any]) -> None:
        require_type("name", name, str, "a string")
        require_type("factory", factory, Callable, f"a function from a config to {self.makes}")
        if name.lower() in self.built_in:
            raise JaxlocmError(f"{name} is a built-in {self.kind}; choose another name")
        self.entries[name] = Entry(factory, code_version(factory))

    def __getitem__(self, name: str) -> Entry:
        if name not in self.entries:
            self.entries[name] = self._installed(name)
        return self.entries[name]

    def _installed(self, name: str) -> Entry:
        installed = entry_points(group=f"jaxlocm.{self.kind}s")
        if name not in installed.names:
            error = unknown_name(self.kind, name, [*self.built_in, *self.entries, *installed.names])
            raise JaxlocmError(
                f"{error} (your own needs jaxlocm.register_{self.kind}, which a command runs "
                "with --import)"
            )
        factory, package = installed[name].load(), installed[name].dist
        release = f"{package.name} {package.version} " if package else ""
        return Entry(factory, release + code_version(factory))


_REGISTRIES: list[Registry] = []


def versions_in_use() -> list[str]:
    """Of every factory that has been registered or loaded."""
    return sorted(entry.version for each in _REGISTRIES for entry in each.entries.values())
