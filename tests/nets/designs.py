"""Networks with weights, and one program for each, which the tests of this folder share."""

import functools
import zlib

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from helpers import flattened, midgame_states, row, stacked

import jaxlocm
from jaxlocm.game.decks import deal
from jaxlocm.methods.heads import PoolHistory, guess_hand
from jaxlocm.nets.building import for_play
from jaxlocm.nets.network import Output
from jaxlocm.storage.locations import shipped_agents
from jaxlocm.xla.guards import full_precision

KEY, POSITIONS, POOLS = jax.random.key(0), 16, 2
CHAMPIONS = shipped_agents()
FORMAT_3 = {"relations": False, "lethal_features": False, "deck_depth": 1, "depth": 1}
FORMAT_3 |= {"deck_head": "values"}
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
    "whole": {"deck_head": "whole", "deck_depth": 2},
    "attention": FORMAT_4 | {"encoder": "set-transformer", "decks": "random"},
    "unshared": FORMAT_4 | {"encoder": "mlp-slots", "action_head": "flat", "decks": "random"},
}


@functools.cache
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


@functools.cache
def pools_of(rules):
    deals = jax.jit(jax.vmap(lambda key: deal(rules, key).pool))
    return jax.device_get(deals(jax.random.split(KEY, POOLS)))


def forward(network, params, seen, enemy_hands):
    """For any multiple of `POSITIONS`, by the program of the golden outputs."""
    starts, pools = range(0, len(seen.undrawn), POSITIONS), pools_of(network.rules)
    batches = (row((seen, enemy_hands), slice(start, start + POSITIONS)) for start in starts)
    outputs = flattened(stacked([outputs_of(network, params, *each, pools) for each in batches]))
    return Output(*(outputs[name] for name in Output._fields))


@functools.cache
def after_each_action(version):
    """512 states, their observations, and the position and rewards after each of the actions."""
    env, states = midgame_states(version, 512)

    def look_ahead(state):
        after = jax.vmap(env.step, (None, 0))(state, np.arange(145))
        return env.observe(state), after.battle.position, after.rewards

    return states, *jax.device_get(jax.jit(jax.vmap(look_ahead))(states))
