"""Tells one state of a user's code from another, so that a result can name the code behind it."""

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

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
