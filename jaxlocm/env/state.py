"""TEMP."""

from typing import Any

from jaxlocm.env.environment import State as State
from jaxlocm.env.environment import at_battle_start as at_battle_start
from jaxlocm.env.environment import at_first_move as at_first_move
from jaxlocm.env.environment import scene_for as scene_for
from jaxlocm.env.environment import seen_from as seen_from
from jaxlocm.game.battle import MOST_PLAYS as MOST_PLAYS
from jaxlocm.game.battle import Plays as Plays
from jaxlocm.game.battle import keeping_plays as keeping_plays


def plays_of(holder: Any) -> Any:
    return getattr(holder, "plays", None)
