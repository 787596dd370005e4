"""Runs the files that `--import` names. Nothing else ever runs a user's file."""

import hashlib
import importlib.util
import sys
import traceback
import types
from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_bytes, real_path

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
