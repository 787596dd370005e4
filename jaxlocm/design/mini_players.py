"""TEMP."""

from jaxlocm.scripted import MINI_PLAYERS, mini_player

PLAYERS = MINI_PLAYERS
__all__ = ["PLAYERS", "mini_player"]
