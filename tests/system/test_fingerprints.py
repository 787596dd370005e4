"""What counts as a change of a user's code, in a file, in a notebook, and with no source at all."""

import dataclasses
import functools
import itertools
import linecache
import os
import subprocess
import sys

import jax
import pytest

import jaxlocm
from jaxlocm.system import user_code
from jaxlocm.system.user_code import Registry, fingerprint, import_file

CODE = '''
import dataclasses, enum, functools, typing
import flax.linen as nn, jax, numpy as np, optax, jaxlocm
from jax.nn import relu as squash

SCALE, SETTINGS, TABLE = 2, {"floor": 0.5, "kinds": {"a", "b"}}, np.arange(3)
SCHEDULE, KEY = optax.linear_schedule(1.0, 0.25, 10), jax.random.key(7)

CARD = jaxlocm.Card.of(cost=6)

class Mode(enum.Enum):
    FAST = 11

class Pair(typing.NamedTuple):
    left: int = 12

def doubled(function):
    @functools.wraps(function)
    def wrapper(x):
        return 13 * function(x)
    return wrapper

@jax.jit
@doubled
def helper(x, power=3):
    """Its words."""
    return squash(x) ** power * SCALE + SETTINGS["floor"] + TABLE.sum()  # a remark

def adding(amount):
    return lambda x: x + amount

shifted = adding(14)

class Base(nn.Module):
    @property
    def size(self):
        return 15

    @staticmethod
    def twice(x):
        return x + x

class Mine(Base):
    """An encoder."""
    width: int = 8
    start: typing.Callable = nn.initializers.normal(0.125)

    @nn.compact
    def __call__(self, x: int):
        if x is None:
            return make(x)
        return [shifted(helper(x)) for _ in x], Mode.FAST, Pair(), SCHEDULE(0), KEY, CARD

def make(config):
    return Mine()

def unrelated():
    return 99
'''
CHANGES = [
    ("= 2,", "= 3,"),
    ("0.5", "0.6"),
    ('"b"', '"c"'),
    ("arange(3)", "arange(4)"),
    ("0.25", "0.26"),
    ("key(7)", "key(8)"),
    *((str(number), "1") for number in range(11, 16)),
    ("cost=6", "cost=5"),
    ("relu", "sigmoid"),
    ("power=3", "power=2"),
    ("* SCALE", "/ SCALE"),
    ("x + x", "x - x"),
    ("int = 8", "int = 9"),
    ("0.125", "0.1"),
    ("is None", "is not None"),
]
NO_CHANGES = [
    ("a remark", "another"),
    ("Its words.", "Other\n    words."),
    ('    """An encoder."""\n', ""),
    ("def make(config):", '# Above.\n\n\ndef make(config):\n    """New."""\n    # Inside.'),
    ("import dataclasses", "# All lines move.\nimport dataclasses"),
    ("x: int", "x: float"),
    ("return 99", "return 100"),
]
NUMBERS = itertools.count()


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs code in a new place, and gives its names."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    modules = set(sys.modules)

    def run(text, kind="file"):
        name = f"users_code_{next(NUMBERS)}"
        if kind == "file":
            (tmp_path / f"{name}.py").write_text(text)
            import_file(tmp_path / f"{name}.py")
            return vars(sys.modules[name])
        if kind == "notebook":
            entry = len(text), None, text.splitlines(keepends=True), name
            monkeypatch.setitem(linecache.cache, name, entry)
        exec(compile(text, name, "exec"), names := {"__name__": "a_notebook"})
        return names

    yield run
    for name in sys.modules.keys() - modules:
        if name.startswith("users_"):
            del sys.modules[name]


@pytest.mark.parametrize("kind", ["file", "notebook", "no source"])
def test_only_what_the_code_does_counts(run, kind):
    def edited(old, new):
        assert CODE.count(old) >= 1
        return fingerprint(run(CODE.replace(old, new), kind)["make"])

    first = fingerprint(run(CODE, kind)["make"])
    assert [edit for edit in CHANGES if edited(*edit) == first] == []
    assert [edit for edit in NO_CHANGES if edited(*edit) != first] == []


def test_it_is_the_same_in_a_notebook_a_file_and_another_process(run, tmp_path):
    script = tmp_path / "script.py"
    ending = "from jaxlocm.system.user_code import fingerprint\nprint(fingerprint(make, Mine(4)))"
    script.write_text(CODE + ending)
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    printed = subprocess.check_output([sys.executable, script], env=environment, text=True)
    for names in run(CODE), run(CODE, "notebook"):
        assert fingerprint(names["make"], names["Mine"](4)) == printed.strip()
    assert fingerprint(names["Mine"](4)) != fingerprint(names["Mine"](5))


def test_a_cell_that_is_run_again_counts_after_registering(run, monkeypatch):
    monkeypatch.setattr(user_code, "_REGISTRIES", [])
    names = run(CODE, "notebook")
    Registry("encoder", {}, "a module").add("mine", names["make"])
    before = user_code.versions_in_use()
    names["SCALE"] = 5
    assert user_code.versions_in_use() != before


@pytest.mark.parametrize(
    "use",
    [
        "import users_helpers as helpers\ndef make(): return helpers.used()",
        "from users_helpers import used\ndef make(): return used()",
        "def make():\n    from users_helpers import used\n    return used()",
    ],
)
def test_it_follows_the_users_own_modules(run, tmp_path, monkeypatch, use):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def with_helpers(used, unused):
        text = f"def used(): return {used}\ndef unused(): return {unused}"
        (tmp_path / "users_helpers.py").write_text(text)
        sys.modules.pop("users_helpers", None)
        return fingerprint(run(use)["make"])

    assert with_helpers(1, 1) == with_helpers(1, 22) != with_helpers(333, 22)


def test_a_file_that_is_edited_while_it_runs_counts_as_it_was_loaded(run):
    make = run(CODE)["make"]
    before = fingerprint(make)
    with open(make.__code__.co_filename, "w") as file:  # noqa: PTH123
        file.write("def make(config): pass")
    assert fingerprint(make) == before


def test_a_player_of_ours_that_the_code_refers_to_counts(run):
    names = run("def act(*arguments): return helper.act(*arguments)", "notebook")
    found = set()
    for name in "random", "greedy", "random":
        names["helper"] = jaxlocm.load_player(name)
        found.add(fingerprint(names["act"]))
    assert len(found) == 2


@pytest.mark.parametrize(
    "text",
    [
        "class A(nn.Module):\n    def __call__(self, x): return {} * x\nused = nn.remat(A)",
        "class A(nn.Module):\n    def __call__(self, x): return {} * x\nused = nn.jit(A)()",
        "used = jax.custom_vjp(abs)\nused.defvjp(lambda x: (x, 0), lambda _, g: [{} * g])",
        "used = jax.custom_jvp(abs)\nused.defjvp(lambda x, t: (x[0], {} * t[0]))",
        "import optax\nused = optax.MultiSteps(optax.adam({}), 2)",
        "class used: lambda_ = {}",
        "used = np.dtype('i{}')",
        "config = jaxlocm.load_config()\n"
        "used = jaxlocm.Agent(config, jaxlocm.make_network(config), [np.ones({})])",
    ],
)
def test_it_sees_through_what_libraries_put_around_the_code(run, text):
    code = f"import flax.linen as nn, jax, jaxlocm, numpy as np\n{text}\ndef make(): return used"
    first, again, edited = (fingerprint(run(code.format(n))["make"]) for n in (1, 1, 2))
    assert first == again != edited


def test_a_default_that_is_written_out_is_no_change(run):
    mine = run("import flax.linen as nn\nclass Mine(nn.Module): scale: float = 0.5")["Mine"]
    assert fingerprint(mine()) == fingerprint(mine(0.5)) != fingerprint(mine(0.25))


def test_what_the_code_only_notes_down_is_no_constant(run):
    make = run(
        "calls, seen, count = [], {}, 0\n"
        "def make():\n    global count\n    count += 1\n    calls.append(1)\n    seen[count] = 1"
    )["make"]
    before = fingerprint(make)
    make()
    assert fingerprint(make) == before


def test_our_own_objects_count_only_for_the_users_code_in_them(run):
    names = run(CODE)
    assert fingerprint(jaxlocm.load_config(), jaxlocm.make, jaxlocm.make("locm-1.5")) is None

    def ours(**fields):
        kind = dataclasses.make_dataclass("Part", fields)
        kind.__module__ = "jaxlocm.any_release"
        return fingerprint(kind(**fields))

    assert ours(encoder=names["Mine"]()) == ours(width=3, renamed=names["Mine"]())
    assert ours(encoder=names["Mine"]()) != ours(encoder=names["Mine"](9))
    losses = (functools.partial(names["helper"], power=power) for power in (1, 2))
    assert len({ours(loss=jax.tree_util.Partial(loss)) for loss in losses}) == 2
