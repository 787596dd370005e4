"""What is kept of each run of an ablation: small enough to commit, and enough for the report."""

from pydantic import BaseModel, Field

from jaxlocm.config.conditions import Conditions
from jaxlocm.config.stored import Stored, StoredConfig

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
