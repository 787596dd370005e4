"""What is asked of a study: the `[ablate]` and `[tune]` tables of a config. Loads without JAX."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from jaxlocm.config.names import DECK_BUILDERS
from jaxlocm.config.presets import document_in, laid_over, require_fields, with_overrides
from jaxlocm.config.schema import BUDGET, Config
from jaxlocm.game.rules import SIZE_LIMITS, Sizes, is_deck_file
from jaxlocm.system.errors import JaxlocmError, as_path, first_problem, located

OWN_TEST, CHAMPION_TEST = "own", "champion"  # those that a config itself describes
METRIC_OF_TEST = {OWN_TEST: "win_rate", CHAMPION_TEST: "champion_win_rate"}
SPECIALIST = "specialist"  # as a test's opponent: the baseline, trained in that test's game
SPECIALISTS_SEED = 2**32 - 1
MOST_VARIANTS = 1000
NAME = re.compile(r"\w[\w.+-]{0,63}", re.ASCII)  # it becomes part of a file's name
WITHOUT_EFFECT = "seed", "allow_cpu", "keep_checkpoints"  # on a variant's results
OF_MEASURING = "validation_games test_games champion chunks_per_checkpoint early_checkpoints"
OF_THE_GAME = "rules", "decks", "cards", "generator", *SIZE_LIMITS
Table = TypeVar("Table", bound=BaseModel)


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def checked_temperature(temperature: float) -> float:
    if temperature and not 1e-3 <= temperature <= 1e3:
        raise JaxlocmError("a temperature is 0, or from 0.001 to 1000")
    return temperature


Size = Annotated[int | None, Field(strict=True)]  # the config knows the limits


class Test(_Strict):
    """Conditions under which every variant is tested, whatever it was trained with."""

    opponent: str | None = None
    decks: str | None = None
    cards: str | None = None
    generator: str | None = None
    test_games: int | None = None
    lanes: Size = None
    lane_size: Size = None
    hand_size: Size = None
    deck_size: Size = None
    health: Size = None
    max_mana: Size = None
    pools: Size = None
    temperature: Annotated[float, Field(strict=True), AfterValidator(checked_temperature)] = 0.0

    def config_for(self, trained: Config) -> Config:
        """The opponent and the deck builder are the variant's unless named. Its game never is."""
        decks = DECK_BUILDERS[trained.rules][0] if is_deck_file(trained.decks) else trained.decks
        cleared = dict.fromkeys(("cards", "generator", "pools", "fixed_opponent", "init"))
        named = self.model_dump(exclude_none=True, exclude={"temperature"})
        if self.opponent == SPECIALIST:  # which no config can name
            named["opponent"] = "greedy"
        config = with_overrides(trained, cleared | Sizes()._asdict() | {"decks": decks} | named)
        if config.learns_decks and not trained.learns_decks:
            raise JaxlocmError("this variant has not learned to build decks; name a builder")
        return config

    def specialist(self, baseline: Config) -> Config:
        """It learns as the baseline does, in this game, and on new pools."""
        game = self.config_for(baseline).model_dump(include=set(OF_THE_GAME))
        plain = {"pools": None, "opponent": "greedy", "champion": False, "keep_checkpoints": False}
        return with_overrides(baseline, game | plain)


def _as_share(level: Any) -> Any:
    is_percent = isinstance(level, str) and level.endswith("%")
    return round(float(level.removesuffix("%")) / 100, 12) if is_percent else level


Level = Annotated[float, BeforeValidator(_as_share), Field(gt=0, le=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class _AblateTable(_Strict):
    seeds: list[Seed] = Field([0, 1, 2], min_length=1, max_length=1000)
    variants: dict[str, dict[str, Any]] = {}
    grid: dict[str, Any] = {}
    tests: dict[str, Test] = {}
    metrics: list[str] = []
    attack_budget: float = 1.0
    levels: list[Level] | None = Field(None, max_length=20)
    devices: int | None = Field(None, ge=1, le=4096)


class Ablation(NamedTuple):
    variants: dict[str, Config]  # the first is the baseline
    seeds: list[int]
    tests: dict[str, Test]
    levels: list[float] | None  # None leaves a study's as they are, and so for its devices
    devices: int | None
    metrics: Sequence[str] = ()
    attack_budget: float = 1.0
    places: Mapping[str, dict[str, Any]] = {}  # of the variants in the grid


def load_ablation(
    source: str | Path = "default", variants: Any = None, seeds: Any = None, **overrides: Any
) -> Ablation:
    """With the arguments of `ablate`. A variant with a `base` starts from that config alone."""
    document = document_in(source)
    of_the_table = _AblateTable.model_fields.keys() - {"variants", "seeds"}
    given = {name: overrides.pop(name, None) for name in of_the_table}
    with located(f"{source}: [ablate]"):
        written = document.tables.get("ablate", {})
        table = _validated(_AblateTable, written, variants=variants, seeds=seeds, **given)
    if not (table.variants or table.grid):
        raise JaxlocmError(f"{source} has no [ablate.variants]; add some, or use --variant")
    with located(f"{source}: [ablate.grid]"):
        cells = list(_crossed(table, fixed=dotted(laid_over({}, overrides))))
    names = [cell.name for cell in cells]
    if len(set(table.seeds)) < len(table.seeds):
        raise JaxlocmError("each seed may be named only once")
    for before, name in itertools.pairwise(sorted(names, key=str.lower)):
        if before.lower() == name.lower():
            raise JaxlocmError(f"{name}: variants' names must differ by more than their case")
    for name in (*names, *table.tests):
        if not NAME.fullmatch(name):
            raise JaxlocmError(f"{name!r}: a name is up to 64 letters, digits and any of _ . + -")
    if taken := table.tests.keys() & {OWN_TEST, CHAMPION_TEST}:
        raise JaxlocmError(f"test {taken.pop()}: the report uses that name for a config's own test")
    if taken := {*table.metrics} & {*table.tests, *METRIC_OF_TEST, *METRIC_OF_TEST.values()}:
        raise JaxlocmError(f"metric {taken.pop()}: a test or its win rate has that name")
    has_specialists = any(test.opponent == SPECIALIST for test in table.tests.values())
    if has_specialists and SPECIALISTS_SEED in table.seeds:
        raise JaxlocmError(f"the seed {SPECIALISTS_SEED} is kept for the specialists")

    is_the_files = variants is None and "ablate" in document.folders
    folder = document.folders["ablate"] if is_the_files else as_path(source).parent
    configs = {}
    for name, changes, _ in cells:
        with located(f"variant {name}"):
            if "seed" in {*changes, *overrides}:
                raise JaxlocmError("an ablation takes `seeds`, not `seed`")
            base = document
            if "base" in changes:
                named = str(changes.pop("base"))
                beside = folder / as_path(named)
                base = document_in(beside if beside.is_file() else named)
            configs[name] = base.config(overrides, changes)
    places = {cell.name: cell.place for cell in cells}
    metrics = table.metrics, table.attack_budget
    return Ablation(
        configs, table.seeds, table.tests, table.levels, table.devices, *metrics, places
    )


class _Cell(NamedTuple):
    name: str
    changes: dict[str, Any]
    place: dict[str, Any]  # its value on each axis of the grid, if there is one


def _crossed(table: _AblateTable, fixed: Container[str]) -> Iterator[_Cell]:
    """Each variant at each point of the grid. As in a search, a `fixed` field is not varied."""
    axes = {key: values for key, values in dotted(table.grid).items() if key not in fixed}
    for key, values in axes.items():
        if not _are_choices(values):
            raise JaxlocmError(f"{key} needs a list of numbers or names, such as [16, 32]")
        if setters := [name for name, changes in table.variants.items() if key in dotted(changes)]:
            raise JaxlocmError(f"the variant {setters[0]} sets {key} too")
    if not (axes or table.variants):
        raise JaxlocmError("the command sets all of its fields, so nothing is left to vary")
    if axes and math.prod(map(len, axes.values())) > MOST_VARIANTS:
        raise JaxlocmError(f"it has more than {MOST_VARIANTS:,} combinations")
    for name, changes in (table.variants or {"": {}}).items():
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            parts = [_in_a_name(key, value) for key, value in point.items()]
            place = {"variant": name} | point if name and point else point
            yield _Cell("_".join(filter(None, [name, *parts])), changes | point, place)


def _in_a_name(key: str, value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else Path(str(value)).name
    return re.sub(r"[^\w.+-]", "-", f"{key.removeprefix('options.')}-{text}", flags=re.ASCII)


def _are_choices(entry: Any) -> bool:
    is_filled = isinstance(entry, list | tuple) and bool(entry)
    return is_filled and all(isinstance(each, int | float | str) for each in entry)


def checked_levels(levels: Sequence[float | str] | None) -> list[float] | None:
    return _validated(_AblateTable, {}, levels=levels).levels


class Range(_Strict):
    """Of whole numbers if both ends are."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.low > self.high or (self.log and self.low <= 0):
            raise ValueError("low must be at most high, and over 0 with log")
        return self


Choices = Annotated[list[bool | int | float | str], Field(min_length=1)]


class _TuneTable(_Strict):
    trials: int = Field(20, ge=1, le=100_000)
    space: dict[str, Any] = {}


class Search(NamedTuple):
    base: Config
    space: dict[str, Range | Choices]
    trials: int
    config_with: Callable[..., Config]  # the base under more fields, which its defaults follow


def load_search(
    source: str | Path = "default", trials: int | None = None, **overrides: Any
) -> Search:
    """A field among the `overrides` is not searched."""
    document = document_in(source)
    with located(f"{source}: [tune]"):
        table = _validated(_TuneTable, document.tables.get("tune", {}), trials=trials)
    base, fixed = document.config(overrides), dotted(laid_over({}, overrides))
    if not table.space:
        raise JaxlocmError(f"{source} has no [tune.space]; the preset paper-1.5 shows one")
    space = {}
    for name, entry in dotted(table.space).items():
        with located(f"{source}: tune.space.{name}"):
            if name not in fixed:
                space[name] = _dimension(name, entry, base)
    return Search(base, space, table.trials, functools.partial(document.config, overrides))


def dotted(fields: Mapping[str, Any]) -> dict[str, Any]:
    """With each option as a field of its own."""
    if not isinstance(options := fields.get("options"), dict):
        return dict(fields)
    others = {name: value for name, value in fields.items() if name != "options"}
    return others | {f"options.{name}": value for name, value in options.items()}


def _dimension(name: str, entry: Any, base: Config) -> Range | Choices:
    if not name.startswith("options."):
        require_fields([name])
    if name in (*BUDGET, *WITHOUT_EFFECT, *OF_MEASURING.split(), *OF_THE_GAME, "opponent"):
        raise JaxlocmError("this decides how a trial is scored, so trials must not differ in it")
    if _are_choices(entry):
        return list(dict.fromkeys(entry))
    if not isinstance(entry, dict):
        raise JaxlocmError("give a list of choices, or { low = ..., high = ..., log = ... }")
    low, high, log = dict(_validated(Range, entry)).values()
    if field := Config.model_fields.get(name):
        is_whole = int in (field.annotation, *get_args(field.annotation))
    else:  # an option has no type, so it is real if any of its values is, or if it is a share
        usual = dotted(base.model_dump()).get(name)
        is_whole = float not in map(type, (low, high, usual)) and (low, high) != (0, 1)
    number = int if is_whole else float
    if (number(low), number(high)) != (low, high):
        raise JaxlocmError("this is a whole number, and so must both ends be")
    return Range(low=number(low), high=number(high), log=log)


def _validated(model: type[Table], table: Any, **given: Any) -> Table:
    """What is `given` takes the place of the table's entries."""
    if not isinstance(table, dict):
        raise JaxlocmError("this must be a table")
    try:
        return model.model_validate(table | {k: v for k, v in given.items() if v is not None})
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
