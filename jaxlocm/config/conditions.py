"""All that a run's win rate is played with, but for the agent and the seed. Loads without JAX."""

import hashlib
import json
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, computed_field

from jaxlocm.config.names import DECK_BUILDERS, SCRIPTED_PLAYERS, checkpoint_named, without_search
from jaxlocm.config.schema import Config
from jaxlocm.game.rules import Sizes, is_builder_name, is_deck_file, rules_named
from jaxlocm.storage.checkpoints import open_checkpoint
from jaxlocm.system.errors import located
from jaxlocm.system.files import read_bytes
from jaxlocm.system.package import generator_file

LARGEST_FILE = 2**26
FILES = "decks", "cards", "generator"
PLAYERS = "init", "fixed_opponent", "opponent"


def digests_of(config: Any, ignored: Container[str] = ()) -> dict[str, str]:
    """Of the files and the agents that a config names, by their fields."""
    digests = {}
    for field in (*FILES, *PLAYERS):
        name = getattr(config, field)
        if not (name is None or field in ignored or (field == "decks" and is_builder_name(name))):
            with located(field):
                digests[field] = file_digest(name) if field in FILES else player_digest(name)
    return {field: digest for field, digest in digests.items() if digest is not None}


def file_digest(path: str | Path) -> str:
    """The start of its SHA-256, as `sha256sum` prints it. A shipped generator goes by its name."""
    return _digest(read_bytes(generator_file(path), LARGEST_FILE))


def player_digest(name: str | Path) -> str | None:
    """Of the checkpoint that the name stands for, wherever it lies. A script has none."""
    if (checkpoint := checkpoint_named(name)) is None:
        return None
    return _digest(json.dumps(open_checkpoint(checkpoint).files, sort_keys=True).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


OWN = "own"


class Conditions(BaseModel):
    model_config = ConfigDict(frozen=True)

    rules: Literal["1.5", "1.2"]
    opponent: str
    decks: str  # for both players, or OWN
    cards: str | None
    generator: str | None
    games: int
    sizes: dict[str, int] = {}  # those that are not the official game's
    pools: int | None = None  # it deals only so many fixed ones
    temperature: float = 0.0  # of the agent that is scored
    digests: dict[str, str] = {}  # of those that are files or agents

    @classmethod
    def of(cls, config: Config, digests: Mapping[str, str], champion: bool = False) -> Self:
        """Those of the run's own test against its opponent, or against the baseline agent."""
        named = FILES if champion else (*FILES, "opponent")
        return cls(
            rules=config.rules,
            opponent=str(config.champion_name) if champion else config.opponent,
            decks=OWN if config.learns_decks else config.decks,
            cards=config.cards,
            generator=config.generator,
            games=config.test_games,
            sizes=config.sizes.unofficial,
            digests={name: digests[name] for name in named if name in digests},
        )

    @computed_field  # type: ignore[prop-decorator]
    @property
    def opponent_decks(self) -> str:
        is_scripted = without_search(self.opponent)[0] in SCRIPTED_PLAYERS
        return DECK_BUILDERS[self.rules][0] if self.decks == OWN and is_scripted else self.decks

    def differences(self, other: Self) -> list[str]:
        """What keeps two win rates from being compared. An agent's own decks are part of it."""

        def differs(name: str) -> bool:
            digests = {each.digests.get(name.removeprefix("opponent_")) for each in (self, other)}
            return getattr(self, name) != getattr(other, name) or len(digests - {None}) > 1

        names = "rules opponent opponent_decks cards generator pools temperature"
        sizes = {name for name, _ in self.sizes.items() ^ other.sizes.items()}
        return [*filter(differs, names.split()), *sorted(sizes)]

    def named(self, field: str) -> str:
        digest = self.digests.get(field)
        return f"{getattr(self, field)} ({digest[:8]})" if digest else getattr(self, field)

    @property
    def setting(self) -> str:
        if self.decks != OWN:
            decks = f"{self.named('decks')} decks for both"
        elif self.opponent_decks == OWN:
            decks = "own decks for both"
        else:
            decks = f"its own decks against {self.opponent_decks} decks"
        if self.generator is not None:
            cards = f"cards from the generator {self.named('generator')}"
        elif self.cards is not None:
            cards = f"the cards of {self.named('cards')}"
        else:
            cards = "no other cards" if is_deck_file(self.decks) else "the official cards"
        pools = f", on the first {self.pools:,} fixed pools" if self.pools else ""
        game = rules_named(self.rules).resized(Sizes().changed(self.sizes))
        return f"with {decks} and {cards}{pools}, in {game.name}"

    @property
    def in_brief(self) -> str:
        """Only what is not as usual."""
        names = "cards", "generator", "pools", "temperature"
        changes = {"decks": self.decks != OWN and self.decks} | self.model_dump(include={*names})
        given = (f"{name} = {value}" for name, value in (changes | self.sizes).items() if value)
        return ", ".join([f"against {self.opponent}", *given])

    def __str__(self) -> str:
        return f"against {self.named('opponent')}, {self.setting}, {scoring(self.temperature)}"


def scoring(temperature: float) -> str:
    if temperature:
        return f"scoring moves sampled at temperature {temperature:g}"
    return "scoring the likeliest move"


def grouped(entries: Iterable[tuple[str, str]]) -> dict[str, str]:
    """The names that share each description, so that a report gives it only once."""
    groups: dict[str, list[str]] = {}
    for name, description in entries:
        groups.setdefault(description, []).append(name)
    return {description: ", ".join(names) for description, names in groups.items()}
