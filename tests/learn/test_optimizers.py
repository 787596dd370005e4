"""Muon is optax's, and each of optax's works in a learner or is refused with the cause."""

import functools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TINY
from jax.sharding import Mesh, PartitionSpec
from optax import contrib

import jaxlocm
from jaxlocm.learn import optimizers as muon
from jaxlocm.learn.learner import LearnerState
from jaxlocm.learn.optimizers import at_learning_rate, check_optimizer
from jaxlocm.storage import checkpoints as checkpoint
from jaxlocm.xla.hints import cpu_hints

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
CONFIG = jaxlocm.load_config(TINY, decks="random", learning_rate=0.1, max_grad_norm=100)
PARAMS = {"w": np.float32([[1, 2], [3, 4]]), "b": np.float32([1, -1])}
KINDS = {"w": "matrix", "b": "rest"}
ASCENT = optax.chain(contrib.normalize(), optax.sgd(0.01))


class Tiny(nn.Module):
    @nn.compact
    def __call__(self, observation):
        return jnp.zeros(145), nn.Dense(1)(observation.position.me.health[None] / 30)


@functools.cache
def plain_learner():
    return jaxlocm.make_learner(CONFIG, network=Tiny())


def started(optimizer):
    learner = plain_learner().replace(optimizer=optimizer)
    inner = at_learning_rate(optimizer, learner.hyper.learning_rate).init(PARAMS)
    return learner, LearnerState(PARAMS, inner, None, 0, 0, None, None)


def squares(params, targets):
    return optax.tree.norm(jax.tree.map(lambda x: x - targets[0], params), squared=True), {}


def descend(learner, state, budget_used=0.0, steps=3):
    return learner.optimize(state, budget_used, (squares, np.zeros((steps, 1), np.float32)))[0]


OF_THE_RATE = """adabelief adadelta adafactor adagrad adam adamax adamaxw adamw adan amsgrad fromage
    lamb lars lbfgs lion nadam nadamw novograd optimistic_adam_v2 optimistic_gradient_descent
    polyak_sgd radam rmsprop sgd sign_sgd signum sm3 yogi acprop ademamix adopt cocob dadapt_adamw
    dog dowg galore madgrad momo momo_adam muon prodigy schedule_free_adamw schedule_free_sgd
    simplified_ademamix sophia"""


@pytest.mark.parametrize("name", OF_THE_RATE.split())
def test_every_optimiser_of_a_rate_is_taken(name):
    if not (optimizer := getattr(optax, name, None) or getattr(contrib, name, None)):
        pytest.skip("this optax does not have it yet")
    learner, state = started(optimizer)
    after = jax.eval_shape(lambda: descend(learner, state))
    chex.assert_trees_all_equal_shapes(after.params, PARAMS)


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (optax.lookahead(optax.sgd(0.1), 2, 0.5), "lookahead needs a fast and a slow copy"),
        (contrib.dpsgd(0.1, 1.0, 1.0, 0), "a gradient for each example"),
        (optax.rprop, "only at the start"),
        (optax.flatten(contrib.schedule_free_sgd()), "inside optax.flatten"),
        (optax.partition({"matrix": optax.sgd(1)}, KINDS), "fails on this network's weights"),
    ],
)
def test_the_others_are_refused_at_once(optimizer, cause):
    with pytest.raises(jaxlocm.JaxlocmError, match=cause):
        jaxlocm.make_learner(CONFIG, optimizer=optimizer, network=Tiny())


def test_a_rate_that_is_read_once_or_never():
    check_optimizer(optax.rprop, PARAMS, decays=False)
    with pytest.raises(jaxlocm.JaxlocmError, match="or never"):
        check_optimizer(lambda rate: optax.sgd(0.1), PARAMS, decays=True)


def test_an_injected_rate_decays_and_other_injected_numbers_are_kept():
    def optimizer(rate):
        return optax.chain(optax.zero_nans(), optax.inject_hyperparams(optax.sgd)(rate, 0.9))

    learner, state = started(optimizer)
    state = state._replace(optimizer_state=optax.tree.set(state.optimizer_state, momentum=0.0))
    after = jax.jit(lambda: descend(learner, state, budget_used=0.75))()
    assert after.optimizer_state[1].hyperparams["learning_rate"] == pytest.approx(0.025)
    np.testing.assert_allclose(after.params["w"], PARAMS["w"] * 0.95**3, rtol=1e-5)


def test_the_agent_has_a_schedule_free_optimisers_average():
    parts = {"matrix": contrib.schedule_free_adamw(0.1), "rest": optax.sgd(0.1)}
    learner, state = started(optax.apply_if_finite(optax.partition(parts, KINDS), 1))
    state = jax.jit(lambda: descend(learner, state))()
    inner = state.optimizer_state.inner_state.inner_states["matrix"].inner_state
    only_w = state.params | {"b": optax.MaskedNode()}
    average = contrib.schedule_free_eval_params(inner, only_w)["w"]
    assert abs(average - state.params["w"]).min() > 1e-3
    chex.assert_trees_all_close(learner.agent(state).params, state.params | {"w": average})
    seeds = jax.tree.map(lambda leaf: np.stack([leaf] * 3), state)
    np.testing.assert_allclose(learner.agent(seeds).params["w"][2], average, rtol=1e-6)


def test_the_agent_has_the_weights_before_sams_ascent():
    learner, state = started(contrib.sam(optax.sgd(0.1), ASCENT))
    opaque, start = started(contrib.sam(optax.sgd(0.1), ASCENT, opaque_mode=True))
    state, one_step = jax.jit(lambda: (descend(learner, state), descend(opaque, start, steps=1)))()
    assert abs(state.params["w"] - one_step.params["w"]).min() > 1e-3
    chex.assert_trees_all_close(learner.agent(state).params, one_step.params, rtol=1e-5)


def test_devices_agree_on_a_gradient_that_the_optimiser_takes_itself():
    learner, state = started(contrib.sam(optax.sgd(0.1), ASCENT, opaque_mode=True))

    def step(learner, targets):
        return learner.optimize(state, 0.0, (squares, targets))[0].params["w"][None]

    each, shared = PartitionSpec("x"), functools.partial(step, learner.sharded("x", 2))
    mesh = Mesh(jax.devices(), "x")
    spread = jax.shard_map(shared, mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
    apart, alone = jax.jit(spread)(np.float32([[-1], [3]])), step(learner, np.float32([[1]]))
    np.testing.assert_allclose(apart, np.concatenate([alone, alone]), rtol=1e-5)


def test_a_noisy_optimisers_key_is_saved_and_restored(tmp_path):
    _, state = started(optax.noisy_sgd(0.1, key=jax.random.key(7, impl="rbg")))
    state = jax.device_get(state.optimizer_state)
    checkpoint.save(tmp_path / "saved", CONFIG, checkpoint.Progress(), state)
    again = checkpoint.restore(
        checkpoint.open_checkpoint(tmp_path / "saved"), jax.eval_shape(lambda: state)
    )
    assert again[0].rng_key == jax.random.key(7, impl="rbg")


@pytest.mark.parametrize("hints", [True, False], ids=["cpu", "gpu"])
def test_stacking_the_matrices_leaves_muons_steps_as_optax_makes_them(hints):
    generator = np.random.default_rng(0)
    shapes = {"tall": (9, 4), "wide": (3, 7), "square": (20, 20), "bias": (5,)}
    params, first, second = (
        {name: generator.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}
        for _ in range(3)
    )
    options = {"weight_decay": muon.WEIGHT_DECAY, "consistent_rms": muon.UPDATE_RMS}
    momentum = optax.trace(muon.MOMENTUM, nesterov=True)
    theirs = optax.chain(momentum, optax.contrib.muon(0.1, beta=0, nesterov=False, **options))

    def second_step(optimizer, *trees):
        _, state = optimizer.update(trees[1], optimizer.init(trees[0]), trees[0])
        return optimizer.update(trees[2], state, trees[0])[0]

    step = jax.jit(second_step, static_argnums=0)
    with cpu_hints(hints):
        traced = str(jax.make_jaxpr(muon._orthogonalized)([params["tall"], params["square"]], None))
        assert traced.count("scan[") == (2 if hints else 1)
        ours = step(
            muon.muon(0.1), *({"encoder": x, "deck_head": x} for x in (params, first, second))
        )
    expected = step(theirs, params, first, second)
    for name in ("tall", "wide", "square"):
        np.testing.assert_allclose(ours["encoder"][name], expected[name], atol=1e-4)
    agreed = np.sign(first["bias"]) == np.sign(second["bias"])
    assert agreed.any()
    assert (np.sign(ours["encoder"]["bias"]) == -np.sign(second["bias"]))[agreed].all()
    slower = optax.tree.scale(muon.DECK_HEAD_RATE, ours["encoder"])
    chex.assert_trees_all_close(ours["deck_head"], slower, atol=1e-6)
