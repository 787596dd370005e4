"""A user's code: running it, finding it by name, and telling whether it has changed."""

import functools
import hashlib
import importlib.util
import inspect
import sys
import traceback
import types
from collections.abc import Callable, Collection, Iterator
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxlocm.system.errors import JaxlocmError, require_type, unknown_name
from jaxlocm.system.files import read_bytes, real_path
from jaxlocm.system.package import PACKAGE

INSTALLED = {"site-packages", "dist-packages"}


def code_version(code: Any) -> str:
    """A digest of the module that defines it, and of the user's modules which that one imports."""
    while isinstance(code, functools.partial):
        code = code.func
    first = inspect.getmodule(code)
    modules = [] if first is None else [first]
    for module in modules:
        for used in map(_module_of, list(vars(module).values())):
            is_sibling = used is not None and _package_of(used) == _package_of(module)
            if used is not None and used not in modules and (is_sibling or is_users(used)):
                modules.append(used)
    sources = sorted(part for module in modules if not _is_ours(module) for part in _source(module))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def is_users(code: Any) -> bool:
    """Whether it is neither ours, nor Python's, nor an installed library's."""
    module = _module_of(code)
    if module is None or _is_ours(module) or _package_of(module) in sys.stdlib_module_names:
        return False
    file = vars(module).get("__file__")
    return not INSTALLED & set(Path(file).parts) if file else module.__name__ == "__main__"


def _module_of(value: Any) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    is_named = inspect.isclass(value) or inspect.isroutine(value)
    return sys.modules.get(str(getattr(value if is_named else type(value), "__module__", None)))


def _package_of(module: ModuleType) -> str:
    return module.__name__.partition(".")[0]


def _is_ours(module: ModuleType) -> bool:
    return _package_of(module) == PACKAGE.name


def _source(module: ModuleType) -> Iterator[bytes]:
    names = dict(vars(module))
    if (file := Path(names.get("__file__") or "")).is_file():
        yield file.read_bytes()
        return
    # A notebook has no file: its functions stand for it, with the numbers that they use.
    own = [value for value in names.values() if _module_of(value) is module]
    members = (each for value in own if inspect.isclass(value) for each in vars(value).values())
    functions = filter(inspect.isfunction, (*own, *members))
    codes = [inspect.unwrap(function).__code__ for function in functions]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        used = (*code.co_consts, *code.co_names, *map(names.get, code.co_names))
        yield code.co_code + repr([x for x in used if isinstance(x, int | float | str)]).encode()


LARGEST_FILE = 2**26
DIGESTS: set[str] = set()  # of the code that was run, on which a stored program may depend


def import_file(path: Path) -> None:
    """As a module, which can import the modules beside it."""
    source, file, before = read_bytes(path, LARGEST_FILE), real_path(path), set(sys.modules)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    name = file.stem.replace(".", "_")
    if name in sys.modules or (
        (spec := importlib.util.find_spec(name)) and spec.origin != str(file)
    ):
        name = f"_imported_{name}"  # it must not take the place of a library
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(file)
    try:
        exec(compile(source, file, "exec"), vars(module))  # a .pyc can miss a quick edit
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        line = lines[-1] if lines else getattr(error, "lineno", None) or 1
        raise JaxlocmError(f"{path}, line {line}: {type(error).__name__}: {error}") from None
    loaded = (getattr(sys.modules[each], "__file__", None) for each in sys.modules.keys() - before)
    beside = (Path(each) for each in loaded if each and "site-packages" not in each)
    sources = source, *(each.read_bytes() for each in beside if file.parent in each.parents)
    DIGESTS.update(hashlib.sha256(each).hexdigest() for each in sources)


# Users' factories by name: those that they register, and those of installed plug-ins.
#
# A config holds only the name, so opening a checkpoint can never import anything.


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
