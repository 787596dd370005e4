"""The `[ablate]` and `[tune]` tables of a config. Loads without JAX."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.names import DECK_BUILDERS
from jaxlocm.config.presets import (
    BUDGET,
    document_in,
    laid_over,
    read_config,
    require_fields,
    varied,
    with_overrides,
)
from jaxlocm.config.schema import MOST_GAMES, Config
from jaxlocm.config.stored import Stored, StoredConfig
from jaxlocm.game.rules import is_deck_file
from jaxlocm.system.errors import JaxlocmError, as_path, first_problem, located

OWN_TEST, CHAMPION_TEST = "own", "champion"  # those that a config itself describes
TEST_OF_METRIC = {"win_rate": OWN_TEST, "champion_win_rate": CHAMPION_TEST}


class Curve(BaseModel):
    """A point for each validation."""

    games: list[int]
    seconds: list[float]  # of training alone: compiling, evaluating and saving are left out
    win_rate: list[float]
    champion_win_rate: list[float] | None = None


class Result(BaseModel):
    """Of the last weights, on the test deals."""

    conditions: Conditions
    win_rate: float
    ci95: tuple[float, float] | None


class Summary(Stored):
    config: StoredConfig
    machine: str
    parameters: int
    steps: int
    win_rate: float
    ci95: tuple[float, float]
    champion_win_rate: float | None = None
    statistics: dict[str, float]  # of the games against the config's opponent
    metrics: dict[str, float]  # the means over the last tenth of the training
    curve: Curve
    # Earlier releases did not record these.
    tests: dict[str, Result] = Field(default_factory=dict)
    inputs: dict[str, str] | None = None
    versions: dict[str, str] = Field(default_factory=dict)
    budget_changed_at: list[int] = Field(default_factory=list)  # games

    @property
    def results(self) -> dict[str, Result]:
        """By the test's name, whichever release wrote it."""
        rates = {OWN_TEST: self.win_rate, CHAMPION_TEST: self.champion_win_rate}
        return self.tests or {
            name: Result(
                conditions=Conditions.of(self.config, {}, name == CHAMPION_TEST),
                win_rate=rate,
                ci95=self.ci95 if name == OWN_TEST else None,
            )
            for name, rate in rates.items()
            if rate is not None
        }


Table = TypeVar("Table", bound=BaseModel)
Seed = Annotated[int, Field(ge=0, lt=2**32)]
NAME = re.compile(r"\w[\w.+-]{0,63}", re.ASCII)  # it becomes part of a file's name


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Test(_Strict):
    """Conditions under which every variant is tested, whatever it was trained with."""

    opponent: str | None = None
    decks: str | None = None
    cards: str | None = None
    generator: str | None = None
    test_games: int | None = None

    def config_for(self, trained: Config) -> Config:
        """The opponent and the deck builder are the variant's unless named. Its cards never are."""
        decks = DECK_BUILDERS[trained.rules][0] if is_deck_file(trained.decks) else trained.decks
        fields = {"decks": decks, "cards": None, "generator": None, "fixed_opponent": None}
        config = with_overrides(trained, fields | self.model_dump(exclude_none=True))
        if config.learns_decks and not trained.learns_decks:
            raise JaxlocmError("this variant has not learned to build decks; name a builder")
        return config.model_copy(update={"init": None})


def _as_share(level: Any) -> Any:
    is_percent = isinstance(level, str) and level.endswith("%")
    return round(float(level.removesuffix("%")) / 100, 12) if is_percent else level


Level = Annotated[float, BeforeValidator(_as_share), Field(gt=0, le=1)]


class _AblateTable(_Strict):
    seeds: list[Seed] = Field([0, 1, 2], min_length=1, max_length=1000)
    variants: dict[str, dict[str, Any]] = {}
    tests: dict[str, Test] = {}
    levels: list[Level] | None = Field(None, max_length=20)
    devices: int | None = Field(None, ge=1, le=4096)


class Ablation(NamedTuple):
    variants: dict[str, Config]  # the first is the baseline
    seeds: list[int]
    tests: dict[str, Test]
    levels: list[float] | None  # None leaves a study's as they are, and so for its devices
    devices: int | None
    read_again: Callable[[int], "Ablation"]  # for `as_begun`

    def tests_of(self, trained: Config) -> dict[str, Config]:
        configs = {}
        for name, test in self.tests.items():
            with located(f"test {name}"):
                configs[name] = test.config_for(trained)
        return configs


def load_ablation(
    source: str | Path = "default",
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: Sequence[int] | None = None,
    *,
    tests: Mapping[str, Mapping[str, Any]] | None = None,
    levels: Sequence[float | str] | None = None,
    devices: int | None = None,
    **overrides: Any,
) -> Ablation:
    """A variant is the fields that it changes. With `base`, it starts from another config."""
    given = {"variants": variants, "seeds": seeds, "tests": tests}
    return _ablation(source, overrides, given | {"levels": levels, "devices": devices})


def checked_levels(levels: Sequence[float | str] | None) -> list[float] | None:
    return _validated(_AblateTable, {"levels": levels}).levels


def budget_in_words(config: Config) -> str:
    games = [f"{config.games:,} games"] * (config.games < MOST_GAMES or not config.minutes)
    clock = "processor time" if config.clock == "cpu" else "wall time"
    return " or ".join(games + ([f"{config.minutes:g} min of {clock}"] if config.minutes else []))


def _ablation(
    source: str | Path, overrides: dict[str, Any], given: dict[str, Any], release: int | None = None
) -> Ablation:
    table = _table(_AblateTable, "ablate", source, release, given)
    config_in = functools.cache(lambda base: read_config(base, overrides, release))
    if not table.variants:
        raise JaxlocmError(f"{source} has no [ablate.variants]; add some, or use --variant")
    if len(set(table.seeds)) < len(table.seeds):
        raise JaxlocmError("each seed may be named only once")
    if len({name.lower() for name in table.variants}) < len(table.variants):
        raise JaxlocmError("variants' names must differ by more than their case")
    for name in table.tests:
        with located(f"test {name}"):
            _require_name(name)
            if name in (OWN_TEST, CHAMPION_TEST):
                raise JaxlocmError("the report uses that name for a config's own test")
    configs = {}
    for name, changes in table.variants.items():
        with located(f"variant {name}"):
            _require_name(name)
            fields = {key: value for key, value in changes.items() if key != "base"}
            if "seed" in {*fields, *overrides}:
                raise JaxlocmError("an ablation takes `seeds`, not `seed`")
            base = _beside(source, str(changes["base"])) if "base" in changes else source
            configs[name] = varied(config_in(base), fields)
    read_again = functools.partial(_ablation, source, overrides, given)
    return Ablation(configs, table.seeds, table.tests, table.levels, table.devices, read_again)


def _require_name(name: str) -> None:
    if not NAME.fullmatch(name):
        raise JaxlocmError("a name is up to 64 letters, digits and any of _ . + -")


def _beside(source: str | Path, name: str) -> str | Path:
    path = as_path(source).parent / as_path(name)
    return path if path.is_file() else name


class Range(_Strict):
    """Whole numbers if both ends are."""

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
    read_again: Callable[[int], "Search"]  # for `as_begun`


def load_search(
    source: str | Path = "default", trials: int | None = None, **overrides: Any
) -> Search:
    return _search(source, laid_over({}, overrides), {"trials": trials})


def _search(
    source: str | Path, overrides: dict[str, Any], given: dict[str, Any], release: int | None = None
) -> Search:
    table = _table(_TuneTable, "tune", source, release, given)
    base = read_config(source, overrides, release)
    if not table.space:
        raise JaxlocmError(f"{source} has no [tune.space]; the preset paper-1.5 shows one")
    space, fixed = {}, _dotted(overrides)
    for name, entry in _dotted(table.space).items():
        with located(f"{source}: tune.space.{name}"):
            if name == "options":
                raise JaxlocmError("name one of them, as in options.strength = [1, 2, 4]")
            require_fields([] if name.startswith("options.") else [name])
            if name in (*BUDGET, "seed", "rules", "opponent"):
                raise JaxlocmError("trials that differ in this cannot be compared")
            space[name] = _dimension(entry)
    space = {name: space[name] for name in space if name not in fixed}
    return Search(base, space, table.trials, functools.partial(_search, source, overrides, given))


def _dotted(fields: dict[str, Any]) -> dict[str, Any]:
    """With each option as a field of its own."""
    if not isinstance(options := fields.get("options"), dict):
        return fields
    others = {name: value for name, value in fields.items() if name != "options"}
    return others | {f"options.{name}": value for name, value in options.items()}


def _dimension(entry: Any) -> Range | Choices:
    if isinstance(entry, dict):
        return _validated(Range, entry)
    if isinstance(entry, list) and entry and all(isinstance(x, int | float | str) for x in entry):
        return entry
    raise JaxlocmError("give a list of choices, or { low = ..., high = ..., log = ... }")


def _table(
    model: type[Table], name: str, source: str | Path, release: int | None, given: dict[str, Any]
) -> Table:
    table = document_in(source, release).tables.get(name, {})
    with located(f"{source}: [{name}]"):
        if not isinstance(table, dict):
            raise JaxlocmError("this must be a table")
        return _validated(model, table | {k: v for k, v in given.items() if v is not None})


def _validated(model: type[Table], fields: Mapping[str, Any]) -> Table:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
