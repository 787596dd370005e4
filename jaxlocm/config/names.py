"""What a player's name stands for. Loads neither JAX nor pydantic, since a bot must start fast."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxlocm.storage.locations import AGENTS, find_checkpoint, shipped_agents
from jaxlocm.system.errors import JaxlocmError, as_known, as_text, unknown_name

SCRIPTED_PLAYERS = ("random", "rule-based", "max-attack", "greedy")
DECK_BUILDERS = {"1.5": ("inspirai", "random"), "1.2": ("random", "rule-based", "max-attack")}
SEARCH_WIDTH, WIDEST_SEARCH = 32, 1024  # positions kept at each depth by `NAME+search:WIDTH`
REPLY_DETERMINIZATIONS, MOST_DETERMINIZATIONS = 16, 1024  # of `NAME+reply:COUNT`
# These start the name of a program that speaks the referee's protocol: today's, or that of 2022.
OUTSIDE_2022 = "cmd2022:"
OUTSIDE = ("cmd:", OUTSIDE_2022)
WITH_SEARCH = re.compile(r"(.*)\+(search|reply)(?::([^/]*))?", re.IGNORECASE)
WITH_TEMPERATURE = re.compile(r"(.+)@([^/@]*)")
NUMBER = re.compile(r"(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class Search(NamedTuple):
    width: int
    determinizations: int | None = None  # in which the opponent's reply is played out


class Temperature(NamedTuple):
    value: float  # at which an agent samples its moves and picks


def as_name(name: str | os.PathLike, what: str = "a path") -> str:
    """A `Path` drops the `./` that tells a folder from the scripted player of the same name."""
    text = as_text(name, what)
    is_ambiguous = not isinstance(name, str) and text.lower() in SCRIPTED_PLAYERS
    return f"./{text}" if is_ambiguous and _exists(text) else text


def without_search(player: str | Path) -> tuple[str, Search | Temperature | None]:
    """Splits `NAME+search:WIDTH`, `NAME+reply:COUNT` or `NAME@TEMPERATURE` after the name.

    A path that exists is never split.
    """
    player = as_name(player, "a player")
    name, suffix = _split(player)
    if suffix is not None and (inner := _split(name)[1]) is not None:
        if type(inner) is type(suffix):
            what = "+search or +reply" if isinstance(suffix, Search) else "a temperature"
            raise JaxlocmError(f"{player}: {what} can be added only once")
        raise JaxlocmError(f"{player}: a search plays its best line, and takes no temperature")
    return name, suffix


def _split(player: str) -> tuple[str, Search | Temperature | None]:
    """At its last suffix."""
    if _exists(player):
        return player, None
    match = WITH_TEMPERATURE.fullmatch(player)
    if match and not WITH_SEARCH.fullmatch(match[2]):
        return _with_temperature(player, *match.groups())
    if match := WITH_SEARCH.fullmatch(player):
        return _with_search(player, *match.groups())
    return _as_we_spell_it(player), None


def _with_temperature(player: str, name: str, number: str) -> tuple[str, Temperature | None]:
    name = _as_we_spell_it(name)
    if name in SCRIPTED_PLAYERS:
        raise JaxlocmError(f"{player}: a temperature needs a trained agent's policy to sample from")
    if NUMBER.fullmatch(number):
        return name, Temperature(float(number))
    if _exists(name) or name in shipped_agents():
        raise JaxlocmError(f"{player}: a temperature is a number from 0 up, as in {name}@0.5")
    return player, None  # a path with an @ in it, which does not exist


def _with_search(player: str, name: str, kind: str, number: str | None) -> tuple[str, Search]:
    def budget(what: str, usual: int, most: int) -> int:
        if number is None:
            return usual
        if not (number.isdecimal() and len(number) < 9 and 1 <= int(number) <= most):
            raise JaxlocmError(f"{player}: a search's {what} is from 1 to {most}")
        return int(number)

    name = _as_we_spell_it(name)
    if kind.lower() == "search":
        return name, Search(budget("width", SEARCH_WIDTH, WIDEST_SEARCH))
    if name in SCRIPTED_PLAYERS:
        raise JaxlocmError(f"{player}: +reply needs a trained agent's values; try {name}+search")
    return name, Search(
        SEARCH_WIDTH,
        budget("number of determinizations", REPLY_DETERMINIZATIONS, MOST_DETERMINIZATIONS),
    )


def spelled_out(player: str) -> str:
    """With the budget of its search, even if that is the default."""
    match without_search(player):
        case name, Search(width, None):
            return f"{name}+search:{width}"
        case name, Search(_, determinizations):
            return f"{name}+reply:{determinizations}"
    return _as_we_spell_it(player)


def _as_we_spell_it(name: str) -> str:
    return name if _exists(name) else as_known(name, [*SCRIPTED_PLAYERS, *shipped_agents()])


def checkpoint_named(player: str | Path) -> Path | None:
    """The checkpoint that a player's name stands for, or None for a scripted player."""
    name, _ = without_search(player)
    if name in SCRIPTED_PLAYERS:
        return None
    if _exists(name):
        return find_checkpoint(Path(name))
    if name in shipped_agents():
        return AGENTS / name
    if os.sep in name:
        raise JaxlocmError(f"there is no run folder or checkpoint at {name}")
    known = [*SCRIPTED_PLAYERS, *shipped_agents(), "a run folder", "a checkpoint"]
    raise unknown_name("player", name, known)


def trained_agent(player: str | Path) -> Path:
    name, suffix = without_search(player)
    if isinstance(suffix, Temperature):
        raise JaxlocmError(f"{player}: a temperature has no effect on weights; name only {name}")
    if suffix or (checkpoint := checkpoint_named(player)) is None:
        raise JaxlocmError(f"{player} has no weights of its own; name a trained agent")
    return checkpoint


def _exists(name: str) -> bool:
    return os.path.exists(name)  # noqa: PTH110 - `Path.exists` raises on a very long name
