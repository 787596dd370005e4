"""An algorithm that only counts, for the tests of folders, signals, locks and studies.

Import it, or give a command `--import` of this file, and train `COUNTING`. No game is compiled.
"""

import os
import zlib
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxlocm
from jaxlocm.arena.statistics import win_rate
from jaxlocm.learn.learner import LearnerState
from jaxlocm.runs.run import TEST, Evaluation

IMPORT = "--import", Path(__file__)
COUNTING = Path(__file__).parent / "fixtures" / "counting.toml"


class Counting(jaxlocm.Learner):
    """Each update counts `num_envs` games, and grows the weights by the learning rate."""

    name = "counting"

    def act(self, params, key, observation, memory, state):
        raise NotImplementedError

    def init(self, key):
        words = jax.random.key_data(key)
        shapes = jax.eval_shape(self.network.init_params, key)
        start = (1 + words[-1] % 1000).astype(jnp.float32) / 1000
        params = jax.tree.map(lambda leaf: jnp.full(leaf.shape, start, leaf.dtype), shapes)
        return LearnerState(params, (), words, jnp.int32(0), jnp.int32(0), None, None)

    def update(self, state, time_used=0.0):
        rate = self.hyper.learning_rate * (1 - self.budget_used(state, time_used) / 2)
        state = state._replace(
            params=jax.tree.map(lambda weight: weight * (1 + rate), state.params),
            updates=state.updates + 1,
            games=state.games + self.config.num_envs,
        )
        steps = jnp.int32(self.config.num_envs * self.config.rollout_steps)
        return state, {"steps": steps, "entropy": 1 / state.updates, "learning_rate": rate}


jaxlocm.register_algorithm("counting", Counting.create)


def made_up_match(evaluation, player, stream):
    """Its results follow from the weights, the opponent and the deals, as a real one's do."""
    config = evaluation.config
    weights = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(player))
    causes = zlib.crc32(weights + evaluation.conditions.opponent.encode()), config.seed, stream
    games = config.test_games if stream == TEST else config.validation_games
    won = np.random.default_rng(causes).random(games) < 0.5
    statistics = {"rounds": 6.0, "actions": 20.0}
    statistics |= dict.fromkeys(("pass", "summon", "use", "attack"), 0.25)
    return SimpleNamespace(a_won=won, result=win_rate(won), statistics=statistics)


def without_matches(monkeypatch):
    """Here, and in any command that is started from here and imports this file."""
    monkeypatch.setattr(Evaluation, "play", made_up_match)
    monkeypatch.setenv("COUNTING_WITHOUT_MATCHES", str(os.getpid()))


if os.environ.get("COUNTING_WITHOUT_MATCHES", str(os.getpid())) != str(os.getpid()):
    Evaluation.play = made_up_match
