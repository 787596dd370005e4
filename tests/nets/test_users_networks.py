"""Users' networks: those that cannot work, code that changes, and half precision."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import TINY

import jaxlocm
from jaxlocm.agent import shapes_of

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
    network = jaxlocm.make_learner(config, network=network).network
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
        (lambda _, x: nn.BatchNorm(True)(x), "BatchNorm_0 keeps batch_stats"),
        (lambda _, x: nn.SpectralNorm(nn.Dense(4))(x, update_stats=False), "spectral"),
        (lambda _, x: nn.Dropout(0.5, deterministic=False)(x), "dropout"),
        (lambda own, x: x + own.variable("table", "row", jnp.ones, ()).value, "state in table"),
        (bridged(nnx.BatchNorm, 4), "keeps batch_stats"),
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


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
@pytest.mark.parametrize("network", [None, Around(lambda _, x: x, jnp.bfloat16)])
def test_an_agent_that_trains_in_bfloat16_plays_in_float32(algorithm, network, seen):
    config = jaxlocm.load_config(TINY, decks="random", precision="bfloat16", algorithm=algorithm)
    agent = agent_with(network, config)
    assert "bf16" in str(jax.make_jaxpr(agent.network.forward)(agent.params, seen))
    player = agent.player()
    moves = jax.make_jaxpr(lambda: (agent.apply(seen), player.act(jax.random.key(0), seen, ())))
    assert "bf16" not in str(moves())
