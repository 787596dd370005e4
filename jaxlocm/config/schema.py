"""What a training run can be told. Loads without JAX, so that mistakes are reported at once."""

import enum
import itertools
import math
import numbers
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal, Self, cast, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator
from pydantic_core import core_schema

from jaxlocm.config.names import DECK_BUILDERS, SCRIPTED_PLAYERS, as_name
from jaxlocm.game.rules import (
    MOST_POOLS,
    OFFICIAL_SIZES,
    SIZE_LIMITS,
    Rules,
    Sizes,
    is_builder_name,
    is_deck_file,
    rules_named,
    version_named,
)
from jaxlocm.system.errors import JaxlocmError, as_known, unknown_name

READ: set[str] = set()  # the options that any code in this process has asked for


class MissingOption(JaxlocmError, KeyError):
    __str__ = JaxlocmError.__str__  # a KeyError would put its message in quotes


class Options(Mapping[str, Any]):
    """Frozen and hashable, as a config is. So a list becomes a tuple."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        if isinstance(values, Options):
            values = values.plain()
        if not isinstance(values, Mapping) or not all(isinstance(k, str) and k for k in values):
            raise JaxlocmError("this must be a table of names and values, as in { strength = 4.0 }")
        self._values: dict[str, Any] = {key: _frozen(key, values[key]) for key in sorted(values)}

    def __getitem__(self, key: str) -> Any:
        READ.add(key)
        if key not in self._values:
            known = f"the config has only {', '.join(self)}" if self else "the config has none"
            raise MissingOption(f"the option {key!r} is not set ({known}); add it to [options]")
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return self._values == (other._values if isinstance(other, Options) else other)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)

    def plain(self) -> dict[str, Any]:
        """As a dict, for our own bookkeeping, which does not count as reading an option."""
        return dict(self._values)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        as_a_dict = core_schema.plain_serializer_function_ser_schema(cls.plain)
        return core_schema.no_info_plain_validator_function(cls, serialization=as_a_dict)


def _frozen(key: str, value: Any) -> Any:
    """Only what TOML and JSON can both store."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_frozen(key, each) for each in value)
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise JaxlocmError(f"{key} must be a finite number, true, false, text or a list of those")


MOST_GAMES = 2_000_000_000  # the compiled loop counts them in 32 bits
USUAL_GAMES = {"1.5": 600_000, "1.2": 450_000}  # about five minutes of two cores
USUAL_MINUTES = 4
BUDGET = "games", "minutes"
FOLLOW_THE_BUDGET = "num_envs", "validation_games"
FLAT_ENCODERS = "mlp", "mlp-shuffled"  # they embed no cards
MLPS = *FLAT_ENCODERS, "mlp-slots"
MAY_BE_PATHS = "decks", "cards", "generator", "init", "fixed_opponent", "opponent"
Q_LEARNING = "dqn", "turn-dqn"
ONLY_OF_PPO = "refresh_games", "fixed_opponent", "shaping", "hand_weight", "history", "memory"
NAMES = {
    "algorithm": ("ppo", *Q_LEARNING),
    "decks": ("learned", *(name for names in DECK_BUILDERS.values() for name in names)),
    "encoder": ("deep-sets", "set-transformer", *MLPS),
    **dict.fromkeys(("opponent", "fixed_opponent"), SCRIPTED_PLAYERS),
}


class Shapes(enum.Flag):
    """What a field of the config decides. Each says so once, and all else follows from that."""

    NETWORK = enum.auto()  # or what its weights mean; fine-tuning inherits these
    PROGRAM = enum.auto()  # the compiled update, which the network shapes too
    HYPERPARAMETER = enum.auto()  # data to that program: it can change, or be vmapped
    RUN = enum.auto()  # none of those: only the Python around the program reads it


NETWORK, PROGRAM, HYPERPARAMETER, RUN = Shapes

Count = Annotated[int, Field(ge=1, le=2**24)]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Weight = Annotated[float, Field(ge=0, le=1e6)]
Fraction = Annotated[float, Field(ge=0, le=1)]


# Some defaults follow the fields before them.
Fields = dict[str, Any]


def _by_encoder(deep_sets: int, mlps: int, others: int) -> Callable[[Fields], int]:
    """These defaults give the built-in encoders about as many weights each."""
    sizes = {"deep-sets": deep_sets} | dict.fromkeys(MLPS, mlps)
    return lambda fields: sizes.get(fields.get("encoder", ""), others)


def _only_in(version: str) -> Callable[[Fields], bool]:
    """For features that repay PPO's time in one version. The papers' encoder stays without."""
    return lambda fields: (
        fields.get("rules") == version
        and fields.get("encoder") not in FLAT_ENCODERS
        and fields.get("algorithm") not in Q_LEARNING
    )


def _usual_games(fields: Fields) -> int:
    return MOST_GAMES if fields.get("minutes") else USUAL_GAMES[fields.get("rules", "1.5")]


def _usual_entropy_weight(fields: Fields) -> float:
    return 0.025 if fields.get("rules") == "1.2" else 0.04


def _usual_deck_head(fields: Fields) -> Literal["whole", "values"]:
    return "values" if fields.get("rules") == "1.2" else "whole"


def _by_deck_head(whole: float, others: float) -> Callable[[Fields], float]:
    return lambda fields: whole if fields.get("deck_head") == "whole" else others


def _one_for_every(games: int, least: int, most: int) -> Callable[[Fields], int]:
    """A size in proportion to the budget, rounded down to a power of two."""

    def size(fields: Fields) -> int:
        budget = fields.get("games", MOST_GAMES)
        if minutes := fields.get("minutes"):
            budget = min(budget, USUAL_GAMES["1.5"] * minutes / USUAL_MINUTES)
        return min(max(2 ** math.floor(math.log2(budget / games)), least), most)

    return size


def _size(name: str) -> Any:
    low, high = SIZE_LIMITS[name]
    return Field(getattr(OFFICIAL_SIZES, name), ge=low, le=high)


class Config(BaseModel):
    """The settings of a run. Each is a key in a TOML file, and a flag of `jaxlocm train`.

    It is frozen. Make one with `load_config`, which reports a mistake as a `JaxlocmError`.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    rules: Annotated[Literal["1.5", "1.2"], NETWORK] = "1.5"
    """the version of the game"""
    decks: Annotated[str, NETWORK] = "learned"
    """"learned" trains the deck head; a builder, draft values or a CSV file gives both decks"""
    cards: Annotated[str | None, PROGRAM] = None
    """a file of cards to build decks from, in place of the official ones"""
    generator: Annotated[str | None, PROGRAM] = None
    """a file of other weights for the card generator of 1.5"""
    pools: Annotated[int | None, PROGRAM] = Field(None, ge=1, le=MOST_POOLS)
    """training deals only so many fixed pools, while validation and tests deal new ones"""
    lanes: Annotated[int, NETWORK] = _size("lanes")
    """of the board, from 1 to 4"""
    lane_size: Annotated[int, NETWORK] = _size("lane_size")
    """the most creatures that a player has in a lane, from 1 to 6"""
    hand_size: Annotated[int, NETWORK] = _size("hand_size")
    """the most cards in a hand, from 5 to 12"""
    deck_size: Annotated[int, NETWORK] = _size("deck_size")
    """the cards in a deck, from 10 to 30"""
    health: Annotated[int, NETWORK] = _size("health")
    """with which each player starts, from 1 to 100"""
    max_mana: Annotated[int, NETWORK] = _size("max_mana")
    """at which a player's mana stops growing, from 1 to 14"""
    algorithm: Annotated[str, NETWORK] = Field("ppo", min_length=1)
    """ppo; Double DQN on actions (dqn) or on a turn's afterstates (turn-dqn); or your own"""
    options: Annotated[Options, NETWORK] = Options({})
    """settings of your own, which your encoder or algorithm reads as config.options["name"]"""
    init: Annotated[str | None, RUN] = None
    """an agent to fine-tune; the defaults are then its game and network, and a low learning rate"""
    seed: Annotated[int, RUN] = Field(0, ge=0, lt=2**32)
    """decides the first weights and every deal"""
    minutes: Annotated[Positive | None, RUN] = None
    """stop after this much training; such a run depends on the machine, and cannot be repeated"""
    games: Annotated[int, HYPERPARAMETER] = Field(default_factory=_usual_games, ge=1, le=MOST_GAMES)
    """stop after this many games (600000 in 1.5 and 450000 in 1.2, unless minutes is set)"""
    clock: Annotated[Literal["wall", "cpu"], RUN] = "wall"
    """what minutes and speeds count: cpu, the processor time of all cores, suits a busy machine"""
    allow_cpu: Annotated[bool, RUN] = True
    """if false, as in the gpu preset, the commands refuse to train without an accelerator"""

    encoder: Annotated[str, NETWORK] = "deep-sets"
    """deep-sets, set-transformer, mlp, mlp-shuffled, mlp-slots, or your own"""
    width: Annotated[int, NETWORK] = Field(default_factory=_by_encoder(20, 56, 24), ge=1, le=4096)
    """the size of a card's embedding (20 in Deep Sets, else 24), or of an MLP's layers (56)"""
    depth: Annotated[int, NETWORK] = Field(default_factory=_by_encoder(3, 2, 1), ge=1, le=32)
    """Deep Sets' summary layers (3), attention blocks (1), or an MLP's hidden layers (2)"""
    outcome_features: Annotated[bool, NETWORK] = True
    """a set encoder's action head is told what each action changes at once"""
    product_features: Annotated[bool, NETWORK] = True
    """a card's features include products of its fields, such as its area times its damage"""
    relations: Annotated[bool, NETWORK] = Field(default_factory=_only_in("1.2"))
    """the network is told how creatures would fight, and how the hand fits the mana (in 1.2)"""
    lethal_features: Annotated[bool, NETWORK] = Field(default_factory=_only_in("1.5"))
    """the network is told how near each action comes to a win in this turn (in 1.5)"""
    deck_head: Annotated[Literal["whole", "values", "policy"], NETWORK] = Field(
        default_factory=_usual_deck_head
    )
    """learns a card's worth in a whole deck (1.5), or after the picks so far (1.2); or a policy"""
    deck_width: Annotated[int, NETWORK] = Field(64, ge=4, le=4096)
    """the size of the deck head's layers"""
    deck_depth: Annotated[int, NETWORK] = Field(2, ge=1, le=32)
    """the hidden layers with which the deck head embeds a card"""
    deck_curve: Annotated[bool, NETWORK] = True
    """the deck head is told how many cards of each cost it has picked"""
    precision: Annotated[Literal["float32", "bfloat16"], PROGRAM] = "float32"
    """of the network's arithmetic; weights and losses stay float32"""

    num_envs: Annotated[Count, PROGRAM] = Field(default_factory=_one_for_every(250, 32, 512))
    """games played at once, over all devices (512, or down to 32 for a small budget)"""
    rollout_steps: Annotated[Count, PROGRAM] = 32
    """steps of each game between updates"""
    minibatches: Annotated[Count, PROGRAM] = 8
    """gradient steps in each pass over a rollout"""
    epochs: Annotated[Count, PROGRAM] = 1
    """passes over each rollout"""
    sample_share: Annotated[float, PROGRAM] = Field(0.5, gt=0, le=1)
    """PPO learns from this share of its steps, drawn by the size of their advantage"""
    games_per_deck: Annotated[int, PROGRAM] = Field(4, ge=1, le=64)
    """about so many games are played with each pair of learned decks"""
    auto_pass: Annotated[bool, NETWORK] = False
    """skip forced passes: a ninth fewer steps, but a search needs the value of those positions"""

    optimizer: Annotated[Literal["muon", "adam"], PROGRAM] = "muon"
    """muon orthogonalises each weight matrix's step, and leaves vectors to Adam"""
    learning_rate: Annotated[Positive, HYPERPARAMETER] = 8e-3
    """the optimiser's first step size"""
    learning_rate_decay: Annotated[Fraction, HYPERPARAMETER] = 1.0
    """the share of it that is lost, linearly, over the budget"""
    max_grad_norm: Annotated[Positive, HYPERPARAMETER] = 1.0
    """gradients are clipped to this norm"""
    clip: Annotated[Positive, HYPERPARAMETER] = 0.2
    """how far PPO lets a probability's ratio move from 1"""
    discount: Annotated[Fraction, HYPERPARAMETER] = 0.997
    """for each step"""
    gae_lambda: Annotated[Fraction, HYPERPARAMETER] = 0.9
    """0 trusts the value of the next position, 1 waits for the result"""
    value_weight: Annotated[Weight, HYPERPARAMETER] = 2.0
    """of the value loss"""
    entropy_weight: Annotated[Weight, HYPERPARAMETER] = Field(default_factory=_usual_entropy_weight)
    """the bonus for uncertain moves (0.04 in 1.5, 0.025 in 1.2)"""
    deck_lambda: Annotated[Fraction, HYPERPARAMETER] = Field(
        default_factory=_by_deck_head(1.0, 0.9)
    )
    """`gae_lambda` for the credit of a pick that is drawn (1 with the head whole, else 0.9)"""
    deck_entropy_weight: Annotated[Weight, HYPERPARAMETER] = Field(
        default_factory=_by_deck_head(0.009, 0.005)
    )
    """the temperature of the picks' values (0.009 with the head whole), or their entropy's bonus"""

    updates_per_chunk: Annotated[Count, RUN] = 10
    """the most updates in one compiled call, and so between lines of metrics"""
    chunks_per_checkpoint: Annotated[Count | None, RUN] = None
    """validate and save every so many chunks, and not at each twentieth of the budget"""
    early_checkpoints: Annotated[int, RUN] = Field(0, ge=0, le=2**24)
    """the first so many chunks each end with one too, to show the steep start of a curve"""
    keep_checkpoints: Annotated[bool, RUN] = False
    """also keep the agent of every validation, in checkpoints/all, for ratings over training"""
    opponent: Annotated[str, RUN] = "greedy"
    """the player to measure against; this does not train against it"""
    champion: Annotated[bool, RUN] = True
    """also measure against the baseline agent, champion-VERSION"""
    validation_games: Annotated[int, RUN] = Field(
        default_factory=_one_for_every(1500, 64, 4096), ge=2, le=10**8, multiple_of=2
    )
    """games for each point of the learning curve (64 to 4096, by the budget)"""
    test_games: Annotated[int, RUN] = Field(4000, ge=2, le=10**8, multiple_of=2)
    """games in the final test, on other deals"""

    # From here on, the fields belong to methods that the default run does not use.
    deck_input: Annotated[Literal["none", "mean", "undrawn-mean", "undrawn-set"], NETWORK] = "none"
    """an extra input: mean (deck card; the paper's DI), undrawn-mean, or undrawn-set (learned)"""
    action_head: Annotated[Literal["creatures", "totals", "flat"], NETWORK] = "creatures"
    """an outcome is valued creature by creature, or by its totals; flat shares no weights"""
    history: Annotated[bool, NETWORK] = False
    """the network also sees the cards that both players have played, in order, and the pool"""
    memory: Annotated[Literal["none", "gru"], NETWORK] = "none"
    """with gru the policy is recurrent: each seat has a carry, which lasts for a game"""
    critic: Annotated[Literal["informed", "plain"], NETWORK] = "informed"
    """informed (privileged) sees the other hand and lies in [-1, 1]; the papers' plain does not"""
    hand_weight: Annotated[Weight, PROGRAM | HYPERPARAMETER] = 0.0
    """of an auxiliary loss for guessing the opponent's hand"""
    shaping: Annotated[Literal["none", "opponent-health", "coac"], NETWORK] = "none"
    """the potential that shapes the rewards: opponent-health (RS1) or coac (RS2)"""

    refresh_games: Annotated[int | None, PROGRAM | HYPERPARAMETER] = Field(
        None, ge=1, le=MOST_GAMES
    )
    """self-play is against a frozen copy, made every so many games"""
    league_size: Annotated[int, PROGRAM] = Field(1, ge=1, le=1024)
    """frozen copies kept; those that the learner does worst against are played most"""
    frozen_share: Annotated[Fraction, PROGRAM] = 1.0
    """of self-play, with `refresh_games`; in the rest the learner has both seats"""
    fixed_opponent: Annotated[str | None, PROGRAM] = None
    """a player to train against: scripted, or a trained agent"""
    fixed_share: Annotated[Fraction, PROGRAM] = 1.0
    """of the games, with `fixed_opponent`; the rest are self-play"""

    replay_rollouts: Annotated[int, PROGRAM] = Field(16, ge=1, le=2**16)
    """DQN: the rollouts that its replay buffer holds"""
    target_updates: Annotated[Count, PROGRAM] = 2
    """DQN: updates between two copies to the target network"""
    exploration: Annotated[Fraction, HYPERPARAMETER] = 0.05
    """DQN: the chance of a random choice, after the first tenth of the budget"""
    resource_weight: Annotated[Weight, NETWORK | HYPERPARAMETER] = 0.05
    """DQN: the reward for a lead in resources, at the end and at the start of a turn"""
    turn_penalty: Annotated[Weight, NETWORK | HYPERPARAMETER] = 0.01
    """DQN: the price of a turn"""
    decompose_reward: Annotated[bool, NETWORK] = True
    """DQN: the network learns only the part of the reward that a search cannot know"""
    turn_options: Annotated[int, NETWORK] = Field(8, ge=1, le=1024)
    """turn-dqn: a turn's afterstates that it chooses from"""
    memory_turns: Annotated[int, NETWORK] = Field(0, ge=0, le=32)
    """DQN: the last turns that a recurrent network reads"""

    @field_validator("*", mode="before")
    @classmethod
    def _as_we_spell_it(cls, value: Any, field: ValidationInfo) -> Any:
        """Paths become text, and our own names lose any other case."""
        name = str(field.field_name)
        if name == "rules":
            return version_named(value)
        if name in MAY_BE_PATHS and isinstance(value, str | os.PathLike):
            value = as_name(value)
        if getattr(value, "shape", None) == () and isinstance(value, numbers.Number):
            return cast(Any, value).item()
        choices = get_args(cls.model_fields[name].annotation)
        return as_known(value, NAMES.get(name, [each for each in choices if isinstance(each, str)]))

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.num_envs * self.rollout_steps % self.minibatches:
            raise ValueError(
                f"minibatches ({self.minibatches}) must divide num_envs x rollout_steps "
                f"({self.num_envs} x {self.rollout_steps})"
            )
        if self.num_envs * self.rollout_steps * self.updates_per_chunk >= 2**31:
            raise ValueError("num_envs x rollout_steps x updates_per_chunk must be under 2^31")
        known = ("learned", *DECK_BUILDERS[self.rules])
        if self.decks not in known and is_builder_name(self.decks):
            raise unknown_name(f"LOCM {self.rules} decks", self.decks, [*known, "FILE.csv"])
        if self.pools and is_deck_file(self.decks):
            raise ValueError("pools: a game with a deck's file has no pool")
        if self.relations and self.encoder in FLAT_ENCODERS:
            raise ValueError(f"relations needs an encoder of cards, which {self.encoder} is not")
        if self.deck_head == "whole" and self.rules == "1.2" and self.learns_decks:
            raise ValueError("deck_head whole needs the whole pool, which 1.2 hides; use values")
        if self.league_size > 1 and self.refresh_games is None:
            raise ValueError("league_size needs refresh_games, the games between two copies")
        return self

    @model_validator(mode="after")
    def _suits_the_algorithm(self) -> Self:
        if self.algorithm == "ppo" and self.memory_turns:
            raise ValueError("memory_turns needs the algorithm dqn or turn-dqn; ppo has memory")
        if not self.is_q_learning:
            return self
        if self.learns_decks:
            builders = " or ".join(DECK_BUILDERS[self.rules])
            raise ValueError(f"{self.algorithm} does not learn decks; set decks to {builders}")
        for name in ONLY_OF_PPO:
            if getattr(self, name) != Config.model_fields[name].default:
                raise ValueError(f"{name} needs the algorithm ppo")
        return self

    @property
    def sizes(self) -> Sizes:
        return Sizes(*(getattr(self, name) for name in Sizes._fields))

    @property
    def game(self) -> Rules:
        """Its version and its sizes, with the official cards."""
        return rules_named(self.rules).resized(self.sizes)

    @property
    def is_q_learning(self) -> bool:
        return self.algorithm in Q_LEARNING

    @property
    def learns_decks(self) -> bool:
        return self.decks == "learned"

    @property
    def trained_with(self) -> tuple[tuple[str, str], ...]:
        """The decks, cards and generator that both sides were given, which a match gives again."""
        decks = None if self.learns_decks else self.decks
        given = {"decks": decks, "cards": self.cards, "generator": self.generator}
        return tuple((name, value) for name, value in given.items() if value is not None)

    @property
    def champion_name(self) -> str | None:
        return f"champion-{self.rules}" if self.champion else None


def fields_that_shape(what: Shapes) -> tuple[str, ...]:
    return tuple(
        name
        for name, field in Config.model_fields.items()
        if any(isinstance(note, Shapes) and note & what for note in field.metadata)
    )


INHERITED = fields_that_shape(NETWORK)
OF_METHODS = tuple(itertools.dropwhile(lambda name: name != "deck_input", Config.model_fields))
