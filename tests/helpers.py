import functools
import gzip
import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxlocm
from jaxlocm import scripted

JAXLOCM = [sys.executable, "-m", "jaxlocm"]
ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
TINY, SAVED_RUN = FIXTURES / "tiny.toml", FIXTURES / "run-format-1"


def json_lines(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as lines:
        return [json.loads(line) for line in lines]


def row(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def flattened(tree):
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


@functools.cache
def random_games(version, decks="random", games=64, steps=320):
    """An environment, and its states over whole random games, as [step, game] on the host."""
    env = jaxlocm.make(f"locm-{version}", decks)

    def step(state, key):
        keys = jax.random.split(key, games)
        actions = jax.vmap(scripted.random)(keys, jax.vmap(env.observe)(state))
        return jax.vmap(env.step)(state, actions), state

    start = jax.vmap(env.init)(jax.random.split(jax.random.key(0), games))
    _, states = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), steps))
    return env, jax.device_get(states)


def midgame_states(version, count, decks="random"):
    env, states = random_games(version, decks)
    states = flattened(states)
    is_building = False if decks else states.building.is_under_way
    ongoing = np.flatnonzero(~(states.terminated | is_building))
    return env, row(states, np.random.default_rng(0).choice(ongoing, count, replace=False))
