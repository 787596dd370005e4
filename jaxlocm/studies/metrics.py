"""What a study measures of an agent besides its wins: Elo, exploitability, or a user's metric."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxlocm.agent import Agent
from jaxlocm.arena.ladder import rate
from jaxlocm.arena.statistics import Z95
from jaxlocm.attacks.exploit import LEAST_BUDGET, MOST_BUDGET, exploit
from jaxlocm.config.conditions import player_digest, scoring
from jaxlocm.config.names import NUMBER
from jaxlocm.game.rules import SIZE_LIMITS, is_deck_file
from jaxlocm.loading import load_agent, sampling
from jaxlocm.player import Player
from jaxlocm.runs.folder import RunFolder, Stopped
from jaxlocm.storage.checkpoints import open_checkpoint
from jaxlocm.storage.locations import checkpoints_in
from jaxlocm.studies.folder import Measure, Method
from jaxlocm.studies.plans import NAME, checked_temperature
from jaxlocm.system.errors import JaxlocmError, located, require_type
from jaxlocm.system.user_code import Registry, fingerprint

ELO, EXPLOITABILITY = "elo", "exploitability"
METRICS = Registry(
    "metric",
    {ELO: "jaxlocm.arena.ladder:rate", EXPLOITABILITY: "jaxlocm.attacks.exploit:exploit"},
    "a number",
)


def register_metric(name: str, function: Callable[[Agent], float]) -> None:
    """Makes `name`, among a study's `metrics`, mean `function(agent)`, which returns a number.

    Raises:
        JaxlocmError: if `name` is that of a built-in metric, or cannot be part of a file's name.
    """
    require_type("function", function, Callable, "a function from an agent to a number")
    if not (isinstance(name, str) and NAME.fullmatch(name)):
        raise JaxlocmError(f"{name!r}: a name is up to 64 letters, digits and any of _ . + -")
    METRICS.add(name, function)


def _split(name: str) -> tuple[str, float]:
    """Ours may end in a temperature, as a player's name may."""
    metric, sign, number = name.partition("@")
    if sign and not (metric in METRICS.built_in and NUMBER.fullmatch(number)):
        raise JaxlocmError(f"only {ELO} and {EXPLOITABILITY} take a temperature, as in {ELO}@1")
    return metric, checked_temperature(float(number or 0))


def method_of(name: str, attack_budget: float | None) -> Method:
    with located(f"metric {name}"):
        metric, _ = _split(name)
    if metric != EXPLOITABILITY:
        return Method(code=None if metric == ELO else fingerprint(METRICS[metric], always=True))
    if not LEAST_BUDGET <= (attack_budget or 0) <= MOST_BUDGET:
        raise JaxlocmError(f"attack_budget must be from {LEAST_BUDGET} to {MOST_BUDGET}")
    return Method(budget=attack_budget)


def has_changed(name: str, method: Method) -> bool:
    """As far as its code is at hand."""
    return name in METRICS.entries and fingerprint(METRICS[name], always=True) != method.code


def in_words(name: str, method: Method) -> str:
    metric, temperature = _split(name)
    if metric == ELO:
        return f"The rating on the benchmark of jaxlocm rate, {scoring(temperature)}."
    if metric == EXPLOITABILITY:
        attack = f"the best attack of jaxlocm exploit, with a budget of {method.budget:g}"
        return f"The share of games won by {attack}, {scoring(temperature)}."
    return f"The value of the function {name} ({method.code})."


def must_agree(name: str) -> set[str]:
    """The conditions of two agents' own tests that must be the same for it to compare them."""
    cards = ("opponent_decks", "cards", "generator") if _split(name)[0] == EXPLOITABILITY else ()
    return {"rules", *SIZE_LIMITS, *cards}


def player_of(agent: Agent, temperature: float) -> Player:
    return sampling(agent, temperature) if temperature else agent.player()


def measure(name: str, method: Method, agent: Agent, folder: RunFolder) -> Measure:
    """Of a finished run's agent, and of those that it kept."""
    if reason := _why_not(name, agent):
        return Measure(method=method, reason=reason)
    last = checkpoints_in(folder.latest)[-1]
    kept = [path for path in checkpoints_in(folder.kept) if int(path.name) < int(last.name)]
    curve = []
    for path in (*kept, last):
        attacks = folder.path / "attacks" / f"{name}-{method.budget}-{player_digest(path)}"
        value, error = _value(name, method, agent if path == last else load_agent(path), attacks)
        progress = open_checkpoint(path).progress
        curve.append((progress.games, round(progress.seconds, 3), value))
    return Measure(method=method, value=value, error=error, curve=curve if kept else [])


def _why_not(name: str, agent: Agent) -> str | None:
    (metric, temperature), config = _split(name), agent.config
    if metric == ELO and (config.sizes.unofficial or is_deck_file(config.decks)):
        return "the benchmark is of the official game, and it learned another"
    try:
        player_of(agent, temperature)
    except JaxlocmError as error:
        return str(error)
    return None


def _value(name: str, method: Method, agent: Agent, attacks: Path) -> tuple[float, float]:
    """With its standard error. An attack that is stopped goes on in its folder."""
    metric, temperature = _split(name)
    if metric == ELO:
        report = rate(player_of(agent, temperature))
        return _with_error(report["elo"], report["ci95"])
    if metric == EXPLOITABILITY:
        how: Any = {"budget": method.budget, "temperature": temperature, "seed": agent.config.seed}
        report = exploit(agent, out=attacks, **how)
        return _with_error(report["win_rate"], report["ci95"])
    try:
        given = METRICS[metric](agent)
    except (Stopped, JaxlocmError):
        raise
    except Exception as error:
        raise RuntimeError(f"the metric {name} raised {type(error).__name__}: {error}") from error
    value = np.asarray(given)
    if value.shape or value.dtype.kind not in "biuf" or not math.isfinite(value):
        raise JaxlocmError(f"the metric {name} gave {given!r:.60}, and not one finite number")
    return float(value), 0.0


def _with_error(value: float, ci95: Any) -> tuple[float, float]:
    margins = [abs(end - value) for end in ci95 if end is not None]
    return value, float(np.mean(margins or [0])) / Z95
