"""What is kept of each run of an ablation: small enough to commit, and enough for the report."""

from pydantic import BaseModel

from jaxlocm.config.stored import Stored, StoredConfig


class Curve(BaseModel):
    """A point for each validation."""

    games: list[int]
    seconds: list[float]  # of training alone: compiling, evaluating and saving are left out
    win_rate: list[float]
    champion_win_rate: list[float] | None = None


class Summary(Stored):
    config: StoredConfig
    machine: str
    parameters: int
    steps: int
    win_rate: float  # of the last weights, on the test deals
    ci95: tuple[float, float]
    champion_win_rate: float | None = None
    statistics: dict[str, float]  # of those games
    metrics: dict[str, float]  # the means over the last tenth of the training
    curve: Curve
