import importlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax._src import compilation_cache

from jaxlocm.system import programs

USE_A_PROGRAM = """
import sys
import jax
import jax.numpy as jnp
import numpy as np
import jaxlocm
from jaxlocm.system import programs

jaxlocm.configure_jax()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
recipe, devices, numbers = sys.argv[1], jax.devices()[:1], np.arange(9.0, dtype=np.float32)
lowered = jax.jit(lambda x: jnp.tanh(x).sum() > 3).lower(numbers)
if recipe == "unstored":
    program = lowered.compile()
else:
    program = programs.load(recipe, devices) or programs.build(recipe, devices, lowered.compile)
print(program(numbers))
"""


@pytest.mark.slow
def test_a_program_that_is_in_jaxs_cache_too_is_stored_whole(tmp_path):
    for recipe in ("unstored", "stored", "stored"):
        command = sys.executable, "-c", USE_A_PROGRAM, recipe
        environment = os.environ | {"JAXLOCM_CACHE": str(tmp_path)}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.stdout == "True\n", done.stderr
    assert [any((tmp_path / kind).iterdir()) for kind in ("xla", "programs")] == [True, True]


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [flipped, lambda data: data[:-60], lambda data: b""])
def test_a_damaged_entry_of_jaxs_cache_is_replaced(tmp_path, damage):
    cache, _ = compilation_cache.get_file_cache(str(tmp_path))
    entry = compilation_cache.compress_executable(code := np.arange(999).tobytes())
    cache.put("key", entry)
    (path,) = tmp_path.iterdir()
    assert compilation_cache.decompress_executable(path.read_bytes()) == code  # as JAX alone would
    path.write_bytes(damage(path.read_bytes()))
    assert cache.get("key") is None
    cache.put("key", entry)
    assert cache.get("key") == entry


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Stores a program, and gives a function that says whether it would be run."""
    monkeypatch.setenv("JAXLOCM_CACHE", str(tmp_path))
    devices = jax.devices()[:1]

    def build(**options):
        programs.build("recipe", devices, jax.jit(lambda x: x + 1).lower(1).compile, **options)
        assert programs.load("recipe", devices)(1) == 2
        return lambda: programs.load("recipe", devices) is not None

    return build


def test_no_bit_of_a_stored_program_can_change_unnoticed(store, tmp_path):
    is_served = store()
    (path,) = (tmp_path / "programs").iterdir()
    whole = path.read_bytes()
    for start in range(0, len(whole), len(whole) // 20):
        path.write_bytes(whole[:start] + flipped(whole[start:]))
        assert not is_served()


@pytest.mark.parametrize("change", ["edit", "upgrade", "shadow", "entry point"])
def test_a_plug_ins_program_is_dropped_when_its_code_changes(store, tmp_path, monkeypatch, change):
    installed, earlier = tmp_path / "site-packages", tmp_path / "earlier"
    (record := installed / "mine-1.dist-info").mkdir(parents=True)
    earlier.mkdir()
    (record / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (installed / "its_library.py").write_text("SCALE = 1")
    (tmp_path / "a_plug_in.py").write_text("from its_library import SCALE")
    for folder in installed, tmp_path, earlier:
        monkeypatch.syspath_prepend(folder)
    importlib.import_module("a_plug_in")
    is_served = store(has_plug_in=True)
    del sys.modules["a_plug_in"], sys.modules["its_library"]
    assert is_served()
    path, text = {
        "edit": (tmp_path / "a_plug_in.py", "from its_library import SCALF"),
        "upgrade": (installed / "its_library.py", "SCALE = 10"),
        "shadow": (earlier / "a_plug_in.py", "SCALE = 2"),
        "entry point": (record / "entry_points.txt", "[jaxlocm.encoders]\nmine = other:make\n"),
    }[change]
    path.write_text(text)
    importlib.invalidate_caches()
    assert not is_served()
