"""A user's code: running it, finding it by name, and telling whether it has changed."""

import ast
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import linecache
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlocm.system.errors import JaxlocmError, require_type, unknown_name
from jaxlocm.system.files import LONGEST_TEXT, read_bytes, real_path

OURS = "jaxlocm"
LIBRARIES = {OURS, "jax", "jaxlib", "flax", "optax", "numpy", *sys.stdlib_module_names}
LIFTED = "flax.linen.transforms"  # has the subclasses that `nn.remat` and the like make
INSTALLED = {"site-packages", "dist-packages"}
PLAIN = bool, int, float, complex, str, bytes, range, slice, type(None), np.dtype
WITHOUT_EFFECT = {"annotation", "returns", "type_comment", "kind"}  # fields of the syntax tree
ADDING = {"append", "extend", "add", "update", "setdefault"}

_REGISTRIES: list["Registry"] = []
_PLUG_INS: set[str] = set()  # packages that lie among the libraries, and are still the user's


def import_file(path: Path) -> None:
    """Runs it as a module, which can import the modules beside it."""
    source, file = read_bytes(path, LONGEST_TEXT), real_path(path)
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    name = file.stem.replace(".", "_")
    if name in sys.modules or (
        (spec := importlib.util.find_spec(name)) and spec.origin != str(file)
    ):
        name = f"_imported_{name}"  # it must not take the place of a library
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    try:
        exec(compile(source, file, "exec"), vars(module))  # a .pyc can miss a quick edit
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        line = lines[-1] if lines else getattr(error, "lineno", None) or 1
        raise JaxlocmError(f"{path}, line {line}: {type(error).__name__}: {error}") from None


class Registry:
    """Factories by name: ours, those that users register, and those of installed plug-ins.

    A config holds only the name, so opening a checkpoint never runs a file that it names.
    `built_in` has each of ours as "module:function", which is imported when it is first used.
    """

    def __init__(self, kind: str, built_in: Mapping[str, str], makes: str) -> None:
        self.kind, self.built_in, self.makes = kind, built_in, makes
        self.entries: dict[str, Callable[..., Any]] = {}
        _REGISTRIES.append(self)

    def add(self, name: str, factory: Callable[..., Any]) -> None:
        require_type("name", name, str, "a string")
        require_type("factory", factory, Callable, f"a function from a config to {self.makes}")
        if name.lower() in self.built_in:
            raise JaxlocmError(f"{name} is a built-in {self.kind}; choose another name")
        _PLUG_INS.add(_package_of(factory))
        fingerprint(factory)  # reads its source now, as the file may be edited while it runs
        self.entries[name] = factory

    def __getitem__(self, name: str) -> Callable[..., Any]:
        if name in self.built_in:
            return pkgutil.resolve_name(self.built_in[name])
        if name not in self.entries:
            self.add(name, self._installed(name))
        return self.entries[name]

    def _installed(self, name: str) -> Callable[..., Any]:
        from importlib.metadata import entry_points

        installed = entry_points(group=f"jaxlocm.{self.kind}s")
        if name not in installed.names:
            error = unknown_name(self.kind, name, [*self.built_in, *self.entries, *installed.names])
            raise JaxlocmError(
                f"{error} (your own needs jaxlocm.register_{self.kind}, which a command runs "
                "with --import)"
            )
        return installed[name].load()


def versions_in_use() -> list[str]:
    """The fingerprint of every factory of a user's that has been registered or loaded."""
    factories = (each for registry in _REGISTRIES for each in registry.entries.values())
    return sorted(filter(None, map(fingerprint, factories)))


def users_files() -> list[Path]:
    """Of the modules that have been loaded."""
    modules = [each for each in list(sys.modules.values()) if isinstance(each, ModuleType)]
    files = (Path(vars(each).get("__file__") or "") for each in modules if is_users(each))
    return [file.absolute() for file in files if file.is_file()]


def is_users(thing: Any) -> bool:
    """Whether it is neither ours, nor Python's, nor an installed library's."""
    if (package := _package_of(thing)) in LIBRARIES or package.startswith("namedtuple_"):
        return False
    file = _globals_of(thing).get("__file__") or ""
    return package in _PLUG_INS or INSTALLED.isdisjoint(Path(file).parts)


def _package_of(thing: Any) -> str:
    return _globals_of(thing).get("__name__", "__main__").partition(".")[0]


def _globals_of(thing: Any) -> Mapping[str, Any]:
    """Of the module that defines it."""
    if isinstance(thing, functools.partial):
        return _globals_of(_function_of(thing))
    if isinstance(thing, ModuleType):
        return vars(thing)
    if isinstance(thing, FunctionType | MethodType):
        return getattr(thing, "__globals__", {})
    classes = (thing if isinstance(thing, type) else type(thing)).__mro__
    name = next(str(each.__module__) for each in classes if each.__module__ != LIFTED)
    return getattr(sys.modules.get(name), "__dict__", {"__name__": name})


def _function_of(partial: functools.partial) -> Callable[..., Any]:
    return getattr(partial.func, "fun", partial.func)  # JAX wraps a partial within a partial


def fingerprint(*things: Any, always: bool = False) -> str | None:
    """A digest of the user's code in these functions, classes or objects; None if there is none.

    It follows the helpers, classes and constants that the code uses, as they are in memory now.
    A library's count by name. Comments, docstrings, annotations, layout and paths do not count.
    `always` is for what a user may have put together from libraries alone, such as an optimiser.
    """
    digest = _Walk().digest(things, named=None)
    return digest.text if digest.has_users_code or always else None


class _Digest(NamedTuple):
    text: str
    has_users_code: bool


def _joined(parts: Iterable[Any], has_users_code: bool = False) -> _Digest:
    parts = list(parts)
    has_users_code |= any(isinstance(each, _Digest) and each.has_users_code for each in parts)
    texts = [each.text if isinstance(each, _Digest) else each for each in parts]
    return _Digest(hashlib.sha256(repr(texts).encode()).hexdigest()[:16], has_users_code)


Names = tuple[str, ...] | None
"""The attributes that a user's function names, or None until the walk has come to a user's code."""


class _Walk:
    """From a value to all that it depends on."""

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[Any, _Digest]] = {}  # with the value, to keep its id taken

    def digest(self, value: Any, named: Names = ()) -> _Digest:
        """Of a module, or an object that is not the user's, only the `named` attributes count."""
        if (key := (id(value), named)) not in self._known:
            self._known[key] = value, _joined(["a circle"])
            parts = self._parts(value, (named or ()) if is_users(value) else named)
            self._known[key] = value, _joined(parts, is_users(value))
        return self._known[key][1]

    def _parts(self, value: Any, named: Names) -> Iterable[Any]:
        if isinstance(value, enum.Enum):
            return value.name, self.digest(value.value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return value.shape, _numbers_in(value)
        if isinstance(value, PLAIN):
            return [value]
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, functools.partial):
            return [self.digest((_function_of(value), value.args, value.keywords), named)]
        if isinstance(value, MethodType):
            return [self.digest((value.__func__, value.__self__), named)]
        if isinstance(value, property):
            return [self.digest(value.fget)]
        if isinstance(value, ModuleType) and is_users(value):
            return self._attributes(value, named)
        if isinstance(value, type) and is_users(value):
            return self._class(value)
        if isinstance(value, FunctionType) and is_users(value):
            return self._function(value)
        return self._object(value, named)

    def _object(self, value: Any, named: Names) -> Iterator[Any]:
        is_ours = _package_of(value) == OURS
        if is_users(value):
            yield self.digest(type(value))
        elif inner := _wrapped_by(value):
            yield self.digest(inner, named)
            return
        elif not (is_ours and "<locals>" in getattr(value, "__qualname__", "")):
            yield str(getattr(value, "__name__", ""))
        # An upgrade may change all that we put around a user's code.
        held = (self.digest(each, named) for each in _contents(value))
        is_around = is_ours and named is None
        yield from (each for each in held if each.has_users_code or not is_around)
        if not callable(value) and not isinstance(value, ModuleType):
            yield from self._attributes(value, named)

    def _attributes(self, value: Any, named: Names) -> Iterator[Any]:
        attributes = getattr(value, "__dict__", {})
        for name in named or ():
            if name in attributes:
                yield from (name, self.digest(attributes[name], named))

    def _class(self, cls: type) -> Iterator[Any]:
        yield from map(self.digest, cls.__bases__)
        for name, member in sorted(vars(cls).items()):
            if not (name.startswith("_") and name.endswith("_")) or _is_written_by_user(member):
                yield from (name, self.digest(member))
        if dataclasses.is_dataclass(cls):
            yield from (self.digest(field.default_factory) for field in dataclasses.fields(cls))

    def _function(self, function: FunctionType) -> Iterator[Any]:
        code = function.__code__
        source, codes = _source_of(code), list(_nested(code))
        instructions = [each for part in codes for each in _instructions(part)]
        used = {
            each.argval: function.__globals__[each.argval]
            for each in instructions
            if each.opname in ("LOAD_GLOBAL", "LOAD_NAME") and each.argval in function.__globals__
        }
        used |= _closure(function) | _imports(function, instructions)
        named = tuple(sorted({name for part in codes for name in part.co_names}))
        yield source.text
        yield self.digest((function.__defaults__, function.__kwdefaults__))
        for name in sorted(used.keys() - source.written - {"__file__", "__name__"}):
            yield self.digest(used[name], named)


def _wrapped_by(value: Any) -> Any:
    """The function inside a library's decorator."""
    attributes = getattr(value, "__dict__", {})
    if isinstance(value, staticmethod | classmethod | functools.cached_property):
        return attributes.get("func") or value.__wrapped__  # type: ignore[union-attr]
    if isinstance(value, jax.custom_jvp | jax.custom_vjp):  # with its derivative
        return [attributes.get(name) for name in ("fun", "jvp", "fwd", "bwd")]
    return attributes.get("__wrapped__") or attributes.get("wrapped")  # the second is flax's


def _is_written_by_user(member: Any) -> bool:
    """Of a class's special members. Those that Python generates vary with its version."""
    function = inspect.unwrap(member) if callable(member) else None
    if not isinstance(function, FunctionType) or not is_users(function):
        return False
    return not function.__code__.co_qualname.startswith("__create_fn__")


def _numbers_in(array: Any) -> bytes | None:
    if isinstance(array, jax.core.Tracer) or array.dtype == object:
        return None
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _contents(value: Any) -> Iterable[Any]:
    package = _package_of(value)
    if hasattr(type(value), "_fields"):  # a card would be iterated by rows
        return [getattr(value, name) for name in value._fields]
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, FunctionType) and package not in sys.stdlib_module_names:
        return [each for each in _closure(value).values() if not isinstance(each, type | None)]
    if isinstance(value, Mapping):
        fields = dict(value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = dict(_fields_of(value))
    else:
        is_open = is_users(value) or type(value).__module__.startswith("optax.")  # as `MultiSteps`
        fields = getattr(value, "__dict__", {}) if is_open else {}
    return fields.values() if package == OURS else fields.items()


def _fields_of(value: Any) -> Iterator[tuple[str, Any]]:
    """Without a library's defaults, to which an upgrade may add."""
    for field in dataclasses.fields(value):
        held = getattr(value, field.name, None)
        counts = field.repr or field.name == "params"  # an agent does not print its weights
        if counts and (held is not field.default or is_users(value)):
            yield field.name, held


def _closure(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _imports(function: FunctionType, instructions: list[dis.Instruction]) -> dict[str, ModuleType]:
    """The modules that it imports only when it runs."""
    modules = {}
    for level, names, each in zip(instructions, instructions[1:], instructions[2:], strict=False):
        if each.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                module = __import__(
                    each.argval, function.__globals__, {}, names.argval, level.argval
                )
                modules[f"import {each.argval}"] = module
    return modules


class _Source(NamedTuple):
    text: str
    written: set[str]  # names of what it changes as it runs, such as a counter: no constants


_SOURCES: dict[int, tuple[CodeType, _Source]] = {}


def _source_of(code: CodeType) -> _Source:
    """Its syntax, which every Python reads alike, or its bytecode if no file or cell has that."""
    if id(code) not in _SOURCES:
        nodes = _definitions(code)
        text = repr(_syntax(nodes) if nodes else _bytecode(code))
        written = {name for node in nodes for each in ast.walk(node) for name in _written(each)}
        _SOURCES[id(code)] = code, _Source(text, written)
    return _SOURCES[id(code)][1]


def _definitions(code: CodeType) -> list[ast.AST]:
    """A line can have several lambdas."""
    linecache.checkcache(code.co_filename)
    try:
        tree, compiled = _parsed("".join(linecache.getlines(code.co_filename)))
    except SyntaxError:
        return []
    if Path(code.co_filename).is_file() and code not in compiled:  # edited since it was run
        return []
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]


@functools.lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[ast.AST, list[CodeType]]:
    return ast.parse(text), list(_nested(compile(text, "", "exec")))


def _syntax(node: Any) -> Any:
    if isinstance(node, list):
        is_text = (
            isinstance(each, ast.Expr) and isinstance(each.value, ast.Constant) for each in node
        )
        return [_syntax(each) for each, skip in zip(node, is_text, strict=True) if not skip]
    if not isinstance(node, ast.AST):
        return node
    fields = [each for each in ast.iter_fields(node) if each[0] not in WITHOUT_EFFECT]
    return type(node).__name__, [(name, _syntax(x)) for name, x in fields if x not in (None, [])]


def _written(node: ast.AST) -> list[str]:
    match node:
        case ast.Global(names) | ast.Nonlocal(names):
            return names
        case ast.Attribute(ast.Name(name), _, ast.Store()):
            return [name]
        case ast.Subscript(ast.Name(name), _, ast.Store()):
            return [name]
        case ast.Expr(ast.Call(ast.Attribute(ast.Name(name), method))) if method in ADDING:
            return [name]
    return []


def _bytecode(code: CodeType) -> list[Any]:
    def operand(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return _bytecode(value) if isinstance(value, CodeType) else value

    return [(each.opname, operand(each.argval)) for each in _instructions(code)]


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
