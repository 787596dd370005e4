"""What a training run can be told. Loads without JAX, so that mistakes are reported at once."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from jaxlocm.players.names import DECK_BUILDERS, ScriptedName
from jaxlocm.system.errors import unknown_name

CONFIG_FORMAT = 1
MOST_GAMES = 2_000_000_000  # the compiled loop counts them in 32 bits

Count = Annotated[int, Field(ge=1, le=2**24)]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Weight = Annotated[float, Field(ge=0, le=1e6)]
Fraction = Annotated[float, Field(ge=0, le=1)]


class Config(BaseModel):
    """The settings of a run. Each is a key in a TOML file, and a flag of `jaxlocm train`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    rules: Literal["1.5", "1.2"] = "1.5"
    """the version of the game"""
    decks: str = "learned"
    """"learned" trains the deck head; a scripted builder's name builds both decks"""
    seed: int = Field(0, ge=0, lt=2**32)
    """decides the first weights and every deal"""
    games: int = Field(200_000, ge=1, le=MOST_GAMES)
    """stop after this many games"""
    minutes: Positive | None = None
    """stop after this much training; such a run cannot be repeated bit for bit"""

    width: int = Field(24, ge=1, le=4096)
    """the size of a card's embedding"""
    precision: Literal["float32", "bfloat16"] = "float32"
    """of the network's arithmetic; weights and losses stay float32"""

    num_envs: Count = 512
    """games played at once, over all devices"""
    rollout_steps: Count = 32
    """steps of each game between updates"""
    minibatches: Count = 16
    """gradient steps in each pass over a rollout"""
    epochs: Count = 1
    """passes over each rollout"""

    learning_rate: Positive = 3e-3
    """Adam's first step size; it falls linearly to 0 over the budget"""
    max_grad_norm: Positive = 1.0
    """gradients are clipped to this norm"""
    clip: Positive = 0.2
    """how far PPO lets a probability's ratio move from 1"""
    discount: Fraction = 0.997
    """for each step"""
    gae_lambda: Fraction = 0.85
    """0 trusts the value of the next position, 1 waits for the result"""
    value_weight: Weight = 1.0
    """of the value loss"""
    entropy_weight: Weight = 0.01
    """the bonus for uncertain moves"""
    deck_lambda: Fraction = 0.9
    """`gae_lambda` for the credit that a pick gets when it is drawn"""
    deck_entropy_weight: Weight = 0.01
    """the bonus for uncertain picks"""

    updates_per_chunk: Count = 10
    """updates in one compiled call, and so between lines of metrics"""
    chunks_per_checkpoint: Count = 10
    """chunks between one evaluation and checkpoint and the next"""
    opponent: ScriptedName = "greedy"
    """whom to measure against; it is never trained against"""
    validation_games: int = Field(1024, ge=2, le=10**8, multiple_of=2)
    """games in each evaluation that picks the best checkpoint"""
    test_games: int = Field(4000, ge=2, le=10**8, multiple_of=2)
    """games in the final evaluation, on other deals"""

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.num_envs * self.rollout_steps % self.minibatches:
            raise ValueError(
                f"minibatches ({self.minibatches}) must divide num_envs x rollout_steps "
                f"({self.num_envs} x {self.rollout_steps})"
            )
        if self.num_envs * self.rollout_steps * self.updates_per_chunk >= 2**31:
            raise ValueError("num_envs x rollout_steps x updates_per_chunk must be under 2^31")
        if self.decks not in (known := ("learned", *DECK_BUILDERS[self.rules])):
            raise unknown_name(f"LOCM {self.rules} decks", self.decks, known)
        return self

    @property
    def learns_decks(self) -> bool:
        return self.decks == "learned"
