"""What a trained agent makes of a position, from its seat's observation alone."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxlocm.env.observation import Observation
from jaxlocm.players.history import History
from jaxlocm.players.search import Advice
from jaxlocm.train.agents import appraiser_of, saved_params
from jaxlocm.train.locations import checkpoint_named
from jaxlocm.train.manifest import config_for_rules

MOVES_SHOWN = 3


class Opinion(NamedTuple):
    win_chance: float  # a discounted value, rescaled: it leans toward a half
    moves: list[tuple[int, float]]  # the likeliest actions, with their probabilities


class Analyst:
    """For one seat in one game."""

    def __init__(self, name: str, checkpoint: Path, version: str) -> None:
        config = config_for_rules(checkpoint, name, version)
        self.name, self._history = name, History.empty(config.memory_turns)
        self._appraise = jax.device_put(appraiser_of(config, saved_params(checkpoint)))

    def opinion(self, observation: Observation) -> Opinion:
        self._history, advice = _appraised(self._appraise, self._history, observation)
        logits, value = jax.device_get(advice)
        legal = np.flatnonzero(observation.legal_action_mask)
        odds = np.exp(logits[legal].astype(float) - logits[legal].max())
        likeliest = np.argsort(-odds, kind="stable")[:MOVES_SHOWN]
        moves = [(int(legal[at]), float(odds[at] / odds.sum())) for at in likeliest]
        return Opinion(float(np.clip((value + 1) / 2, 0, 1)), moves)


def analyst_named(name: str, version: str) -> Analyst | None:
    """None for a scripted player."""
    return Analyst(name, checkpoint, version) if (checkpoint := checkpoint_named(name)) else None


@jax.jit
def _appraised(
    appraise: Partial, history: History, observation: Observation
) -> tuple[History, Advice]:
    if len(history.starts):
        history = history.noting(observation.position)
        observation = history.added_to(observation)
    return history, appraise(jax.random.key(0), observation)
