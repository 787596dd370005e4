"""The names of the scripted players and deck builders, for code that must load without JAX."""

from typing import Literal, get_args

ScriptedName = Literal["random", "rule-based", "max-attack", "greedy"]
SCRIPTED_PLAYERS: tuple[str, ...] = get_args(ScriptedName)
DECK_BUILDERS = {"1.5": ("inspirai", "random"), "1.2": ("random", "rule-based", "max-attack")}
