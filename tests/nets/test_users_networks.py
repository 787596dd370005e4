"""Users' networks: those that cannot work, code that changes, and half precision."""

import itertools
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import TINY

import jaxlocm
from jaxlocm.game.arrays import zeros
from jaxlocm.nets.building import ENCODERS, network_for
from jaxlocm.nets.network import shapes_of
from jaxlocm.xla.hints import cpu_hints

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
CONFIG = jaxlocm.load_config(TINY, decks="random")


class Around(nn.Module):
    layer: object
    dtype: object = jnp.float32

    @nn.compact
    def __call__(self, observation):
        x = self.layer(self, jaxlocm.player_features(observation.position))
        return nn.Dense(145, dtype=self.dtype)(x), nn.Dense(1, dtype=self.dtype)(x)


class Centred(nnx.Module):
    def __init__(self, is_learning, rngs):
        self.mean, self.is_learning = nnx.Variable(jax.random.normal(rngs.params())), is_learning

    def __call__(self, x):
        if self.is_learning:
            self.mean[...] = 0.9 * self.mean[...] + 0.1 * x.mean()
        return x - self.mean[...]


def bridged(kind, *arguments, **named):
    return lambda _, x: nnx.bridge.to_linen(kind, *arguments, **named)(x[:4])


def sowing(module, x):
    module.sow("losses", "size", x.sum())
    return module.perturb("features", x)


def agent_with(network, config=CONFIG):
    network = network_for(config, network)
    chance = np.random.default_rng(0)
    params = jax.tree.map(lambda x: chance.random(x.shape, np.float32), shapes_of(network))
    return jaxlocm.Agent(config, network, params)


@pytest.fixture(scope="module")
def seen():
    env = jaxlocm.make("locm-1.5", "random")
    return env.observe(env.init(jax.random.key(0)))


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (lambda _, x: nn.BatchNorm(True)(x), "state in batch_stats"),
        (lambda _, x: nn.SpectralNorm(nn.Dense(4))(x, update_stats=False), "state in batch_stats"),
        (lambda _, x: nn.Dropout(0.5, deterministic=False)(x), "dropout"),
        (lambda own, x: x + own.variable("table", "row", jnp.ones, ()).value, "state in table"),
        (bridged(nnx.BatchNorm, 4), "state in .*(batch_stats|mean)"),
        (bridged(nnx.BatchNorm, 4, axis_name="batch"), "over a batch"),
        (bridged(nnx.Dropout, 0.5), "dropout"),
        (bridged(Centred, True), "state in .*mean"),
    ],
)
def test_a_layer_with_state_or_chance_is_refused_at_once(layer, cause):
    with pytest.raises(jaxlocm.JaxlocmError, match=cause):
        jaxlocm.make_learner(CONFIG, network=Around(layer))


@pytest.mark.parametrize(
    "layer",
    [
        lambda _, x: nn.WeightNorm(nn.Dense(4))(nn.LayerNorm()(x)),
        lambda _, x: nn.Dropout(0.5, deterministic=True)(x),
        lambda _, x: x * jax.random.normal(jax.random.key(0), x.shape),
        sowing,
        bridged(nnx.Linear, 4, 4),
        bridged(Centred, False),
    ],
)
def test_other_layers_are_taken(layer, seen):
    assert jax.eval_shape(agent_with(Around(layer)).apply, seen).logits.shape == (145,)


def test_a_saved_layer_that_the_network_lacks_is_not_dropped(tmp_path):
    agent_with(Around(lambda _, x: nn.LayerNorm()(x))).save(tmp_path / "agent")
    with pytest.raises(jaxlocm.JaxlocmError, match=r"another network: .*LayerNorm_0"):
        jaxlocm.load_agent(tmp_path / "agent", network=Around(lambda _, x: x))


def test_a_new_agent_runs_the_code_as_it_is_now(seen):
    scale = np.ones(1, np.float32)
    network = Around(lambda _, x: x * scale)
    first, same = agent_with(network), agent_with(network)
    before = first.apply(seen).value
    scale = np.zeros(1, np.float32)
    changed = agent_with(network)
    assert changed.apply(seen).value == changed.params["encoder"]["Dense_1"]["bias"][0] != before
    assert jax.tree.structure(first) == jax.tree.structure(same)  # and so nothing compiles again


ENCODER = """
import flax.linen as nn
import jaxlocm

SCALE = 2


def squashed(x):
    return nn.relu(x)


class Mine(nn.Module):
    size: int = 4

    @nn.compact
    def __call__(self, observation, *extras):
        features = SCALE * jaxlocm.player_features(observation.position)  # a comment
        return jaxlocm.Encoding(squashed(nn.Dense(self.size)(features)))


jaxlocm.register_encoder("mine", lambda config: Mine())
"""


@pytest.fixture(params=["file", "notebook"])
def run_code(request, tmp_path, monkeypatch):
    monkeypatch.setattr(ENCODERS, "entries", {})
    names, count = {"__name__": "__main__"}, itertools.count()

    def run(source):
        path = tmp_path / f"version_{next(count)}.py"
        if request.param == "file":
            path.write_text(source)
            exec(compile(source, path, "exec"), {"__name__": path.stem, "__file__": str(path)})
        else:
            exec(compile(source, "<cell>", "exec"), names)

    return run


def test_a_saved_agent_refuses_an_encoder_that_was_edited(run_code, tmp_path):
    run_code(ENCODER)
    agent_with(None, jaxlocm.load_config(TINY, decks="random", encoder="mine")).save(tmp_path / "a")
    run_code(ENCODER.replace("a comment", "another") + "UNUSED = 1")
    assert jaxlocm.load_agent(tmp_path / "a").config.encoder == "mine"
    for edit in (("nn.relu", "nn.sigmoid"), ("SCALE = 2", "SCALE = 3")):
        run_code(ENCODER.replace(*edit))
        with pytest.raises(jaxlocm.JaxlocmError, match="trained with other code in Mine"):
            jaxlocm.load_player(tmp_path / "a")
    jaxlocm.load_agent(tmp_path / "a", edited_code=True).save(tmp_path / "copy")
    assert jaxlocm.load_agent(tmp_path / "copy").config.encoder == "mine"


def test_a_saved_agent_refuses_another_network_with_the_same_weights(tmp_path):
    def relu(_, x):
        return nn.relu(x)

    agent_with(Around(relu, jnp.bfloat16)).save(tmp_path / "agent")
    assert jaxlocm.load_agent(tmp_path / "agent", network=Around(relu)).network.is_playing
    with pytest.raises(jaxlocm.JaxlocmError, match="trained with other code in Around"):
        jaxlocm.load_agent(tmp_path / "agent", network=Around(lambda _, x: nn.tanh(x)))


def test_an_agent_in_memory_refuses_code_that_has_changed_under_it(seen):
    scale = 1
    agent = agent_with(Around(lambda _, x: x * scale))
    scale = 2
    with pytest.raises(jaxlocm.JaxlocmError, match="Around has been edited"):
        agent.apply(seen)


def products_in(function):
    program = jax.jit(function).lower().as_text()
    return re.findall(r"stablehlo\.dot_general.*", program)


@pytest.mark.parametrize(
    ("fields", "network", "options"),
    [
        ({}, None, {}),
        ({"encoder": "mlp"}, None, {"reply": 2}),
        ({"memory": "gru", "encoder": "mlp"}, None, {"temperature": 1}),
        ({"algorithm": "dqn", "decks": "random", "encoder": "mlp"}, None, {"search": 2}),
        ({}, Around(lambda _, x: x, jnp.bfloat16), {}),
    ],
    ids=["default", "reply", "gru", "dqn", "own"],
)
def test_an_agent_plays_in_full_float32_and_its_network_trains_faster(fields, network, options):
    """A GPU rounds a product of float32 to TF32, unless it asks for the highest precision."""
    config = jaxlocm.load_config(TINY, precision="bfloat16", **fields)
    training, agent = network_for(config, network), agent_with(network, config)
    player, env = agent.player(**options), jaxlocm.make("locm-1.5")
    key, carry = jax.random.key(0), training.first_carry()
    state = jax.eval_shape(env.init, key)
    seen, pool = zeros((jax.eval_shape(env.observe_with_clues, state), state.building.pool))

    def plays():
        # Under `jit` and then `vmap`, a search is traced again after `act` has returned.
        act = jax.vmap(jax.jit(player.act), (0, None, None))
        move = act(key[None], seen._replace(offer=None), player.memory)
        guess = agent.sample_enemy_deck(key, seen)
        return move, player.build_deck(key, pool), agent.step(carry, seen), guess

    with cpu_hints(False):
        playing = products_in(plays)
        learning = products_in(lambda: training.step(agent.params, carry, seen))
    assert playing
    assert all("[HIGHEST, HIGHEST]" in each and "bf16" not in each for each in playing)
    assert all("HIGHEST" not in each for each in learning)
    assert any("bf16" in each for each in learning)
