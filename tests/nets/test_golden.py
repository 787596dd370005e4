"""What stored weights mean. Each fixture was written by a release, and must not change.

`PYTHONPATH=tests python tests/nets/test_golden.py` adds the outputs of a new agent or design.
"""

import functools
import json

import jax
import numpy as np
import pytest
from designs import (
    CHAMPIONS,
    DESIGNS,
    KEY,
    POSITIONS,
    network_and_weights,
    outputs_of,
    pools_of,
    shapes_of,
)
from helpers import FIXTURES, midgame_states

import jaxlocm

pytestmark = pytest.mark.gpu

ARRAYS, SHAPES = FIXTURES / "golden-outputs.npz", FIXTURES / "golden-parameters.json"


@functools.cache
def golden():
    return dict(np.load(ARRAYS)) if ARRAYS.exists() else {}


def new_inputs(version):
    env, states = midgame_states(version, POSITIONS)
    return jax.vmap(env.observe)(states), states.battle.enemy_hand, pools_of(env.rules)


@functools.cache
def stored_inputs(version):
    env = jaxlocm.make(f"locm-{version}", "random")
    state = jax.eval_shape(env.init, KEY)
    cards = state.battle.enemy_hand
    tree = jax.tree.structure((jax.eval_shape(env.observe, state), cards, cards))
    return tree.unflatten(golden()[f"{version}/{leaf}"] for leaf in range(tree.num_leaves))


@pytest.mark.parametrize("name", [*CHAMPIONS, *DESIGNS])
def test_stored_weights_keep_their_names_and_their_outputs(name):
    network, params = network_and_weights(name)
    assert shapes_of(network) == json.loads(SHAPES.read_text())[name]
    outputs = outputs_of(network, params, *stored_inputs(network.rules.version))
    expected = {key: array for key, array in golden().items() if key.startswith(f"{name}/")}
    assert {f"{name}/{part}" for part in outputs} == set(expected)
    for part, output in outputs.items():
        np.testing.assert_allclose(output, expected[f"{name}/{part}"], 1e-4, 1e-4, err_msg=part)


def add_what_is_missing():
    arrays, shapes = golden(), json.loads(SHAPES.read_text()) if SHAPES.exists() else {}
    for version in ("1.5", "1.2"):
        for number, leaf in enumerate(jax.tree.leaves(new_inputs(version))):
            arrays.setdefault(f"{version}/{number}", np.asarray(leaf))
    for name in sorted({*CHAMPIONS, *DESIGNS} - set(shapes)):
        network, params = network_and_weights(name)
        shapes[name] = shapes_of(network)
        outputs = outputs_of(network, params, *stored_inputs(network.rules.version))
        arrays |= {f"{name}/{part}": np.asarray(output) for part, output in outputs.items()}
    np.savez_compressed(ARRAYS, **arrays)
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in shapes.items())
    SHAPES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    add_what_is_missing()
