"""What stored weights mean. Each fixture was written by a release, and must not change.

`PYTHONPATH=tests python tests/nets/test_golden.py` adds the outputs of a new agent or design.
"""

import functools
import json
import zlib

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict, unflatten_dict
from helpers import FIXTURES, midgame_states

import jaxlocm
from jaxlocm.game.decks import deal
from jaxlocm.methods.heads import PoolHistory, guess_hand
from jaxlocm.nets.building import for_play
from jaxlocm.storage.locations import shipped_agents
from jaxlocm.xla.guards import full_precision

pytestmark = pytest.mark.gpu

ARRAYS, SHAPES = FIXTURES / "golden-outputs.npz", FIXTURES / "golden-parameters.json"
KEY, POSITIONS, POOLS = jax.random.key(0), 16, 2
CHAMPIONS = shipped_agents()
FORMAT_3 = {"relations": False, "lethal_features": False, "deck_depth": 1, "depth": 1}
FORMAT_4 = {"relations": True, "lethal_features": True, "deck_depth": 2, "depth": 2}
FORMAT_1 = {"action_head": "totals", "product_features": False, "deck_head": "policy"}
DESIGNS = {
    "transformer": FORMAT_1 | {"encoder": "set-transformer", "hand_weight": 1, "deck_curve": False},
    "papers": {"encoder": "mlp", "critic": "plain", "deck_input": "mean", "decks": "random"}
    | {"depth": 2},
    "slots": FORMAT_1
    | {"depth": 2}
    | {"encoder": "mlp-slots", "deck_input": "undrawn-set", "shaping": "coac", "decks": "random"},
    "recurrent": {
        "rules": "1.2",
        "algorithm": "dqn",
        "decks": "random",
        "outcome_features": False,
        "memory_turns": 2,
    },
    "relations": FORMAT_4,
    "attention": FORMAT_4 | {"encoder": "set-transformer", "decks": "random"},
    "unshared": FORMAT_4 | {"encoder": "mlp-slots", "action_head": "flat", "decks": "random"},
}


@functools.cache
def golden():
    return dict(np.load(ARRAYS)) if ARRAYS.exists() else {}


def new_inputs(version):
    env, states = midgame_states(version, POSITIONS)
    pools = jax.vmap(lambda key: deal(env.rules, key).pool)(jax.random.split(KEY, POOLS))
    return jax.vmap(env.observe)(states), states.battle.enemy_hand, pools


@functools.cache
def stored_inputs(version):
    env = jaxlocm.make(f"locm-{version}", "random")
    state = jax.eval_shape(env.init, KEY)
    cards = state.battle.enemy_hand
    tree = jax.tree.structure((jax.eval_shape(env.observe, state), cards, cards))
    return tree.unflatten(golden()[f"{version}/{leaf}"] for leaf in range(tree.num_leaves))


def network_and_weights(name):
    if name in CHAMPIONS:
        agent = jaxlocm.load_agent(name)
        return agent.network, agent.params
    design = FORMAT_3 | DESIGNS[name]
    network = jaxlocm.make_network(jaxlocm.load_config(width=8, deck_width=8, **design))
    weights = {
        path: np.random.RandomState(zlib.crc32(path.encode())).normal(0, 0.2, shape).astype("f4")
        for path, shape in shapes_of(network).items()
    }
    return for_play(network), unflatten_dict(weights, sep="/")


@functools.cache
def shapes_of(network):
    shapes = flatten_dict(jax.eval_shape(network.init_params, KEY), sep="/")
    return {path: list(leaf.shape) for path, leaf in shapes.items()}


@functools.partial(jax.jit, static_argnums=0)
def outputs_of(network, params, seen, enemy_hands, pools):
    def of_position(seen, enemy_hand):
        outputs = network.forward(params, seen, enemy_hand)._asdict()
        if "hand_head" in params:
            history = PoolHistory(pools[0], pools[0].id % 2, pools[0].id % 3)
            with full_precision():
                outputs["hand"] = guess_hand(network, params, seen, history)
        return outputs

    def of_pool(pool):
        picks, log_probs = network.build_deck(params, None, pool)
        logits = network.pick_logits(params, pool, picks)
        return {"picks": picks, "pick_log_probs": log_probs, "pick_logits": logits}

    decks = jax.vmap(of_pool)(pools) if network.builds_decks else {}
    return jax.vmap(of_position)(seen, enemy_hands) | decks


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
