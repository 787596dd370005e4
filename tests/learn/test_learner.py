"""`make_learner`: pure functions that a user transforms, and hands parts of their own."""

import functools
import sys
from pathlib import Path

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TINY, row

import jaxlocm
from jaxlocm.learn.optimizers import checked
from jaxlocm.xla.hints import cpu_hints

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
KEY = jax.random.key(0)
CONFIG = jaxlocm.load_config(TINY, num_envs=8)


STEPS = np.zeros((CONFIG.minibatches, 1))  # minibatches for a loss that needs none


class Linear(nn.Module):
    sizes: list  # a list makes a module unhashable, which must not matter

    @nn.compact
    def __call__(self, observation):
        features = jaxlocm.player_features(observation.position)
        return tuple(nn.Dense(size)(features) for size in self.sizes)


def train(learner, key, updates=3):
    return jax.lax.scan(lambda state, _: learner.update(state), learner.init(key), length=updates)


def toward_one(params, batch, output):
    gap = jnp.square(params["encoder"]["Dense_1"]["bias"][0] - 1)
    is_legal = jax.vmap(jnp.take)(batch.observation.legal_action_mask, batch.action)
    return 100 * gap, {"gap": gap, "legal": is_legal.all(), "clip_fraction": 7}


@functools.cache
def sweep():
    """Rows are (seed, learning rate): (0, 0.02), (1, 0.02), (0, 0) and the first again."""
    config = jaxlocm.load_config(TINY, num_envs=8, decks="random", learning_rate_decay=0)
    parts = {"optimizer": optax.adamw, "network": Linear([145, 1]), "extra_loss": toward_one}
    learner = jaxlocm.make_learner(config, **parts)

    def run(seed, rate):
        return train(learner.with_hyperparameters(learning_rate=rate), jax.random.key(seed))

    results = jax.jit(jax.vmap(run))(np.array([0, 1, 0, 0]), np.array([0.02, 0.02, 0, 0.02]))
    return learner, *jax.device_get(results)


def test_seeds_and_hyperparameters_are_vmapped_under_jit_and_scan():
    _, states, metrics = sweep()
    assert states.updates.tolist() == [3] * 4
    assert (metrics["steps"] > 0).all()
    chex.assert_trees_all_close(row(states, 0), row(states, 3), atol=1e-5)
    assert metrics["entropy"][0, 0] != metrics["entropy"][1, 0]
    assert metrics["gap"][2].tolist() == [1, 1, 1]


def test_every_epoch_has_all_the_samples_in_an_order_of_its_own():
    learner = jaxlocm.make_learner(jaxlocm.load_config(TINY, epochs=3))
    rows, doubled = learner.epochs(KEY, (np.arange(64), 2 * np.arange(64)))
    assert rows.shape == (3 * CONFIG.minibatches, 32)
    np.testing.assert_array_equal(doubled, 2 * rows)
    np.testing.assert_array_equal(np.sort(rows.reshape(3, 64)), [np.arange(64)] * 3)
    assert len(np.unique(np.sort(rows), axis=0)) == len(rows)


def test_a_learners_config_is_the_one_that_it_was_given_or_has_its_new_numbers():
    config = jaxlocm.load_config(TINY, learning_rate=0.0012345678912, seed=2**32 - 1)
    learner = jaxlocm.make_learner(config)
    assert (learner.config, learner.config.model_fields_set) == (config, config.model_fields_set)
    changed = learner.with_hyperparameters(games=50).with_hyperparameters(clip=0.1)
    expected = config.model_copy(update={"games": 50, "clip": 0.1})
    assert changed.config == jaxlocm.Trainer(changed).config == expected
    assert jax.tree.structure(changed) == jax.tree.structure(learner)
    clips = np.array([0.25, 0.5])
    of_config = jax.vmap(lambda clip: learner.with_hyperparameters(clip=clip).config.clip)
    assert of_config(clips).tolist() == [0.25, 0.5]


def test_a_swept_runs_agent_records_the_numbers_that_trained_it():
    learner, states, _ = sweep()
    configs = [learner.agent(row(states, run)).config for run in range(3)]
    assert [config.learning_rate for config in configs] == pytest.approx([0.02, 0.02, 0])
    assert configs[0].model_copy(update={"learning_rate": CONFIG.learning_rate}) == learner.config
    assert learner.agent(states).config.learning_rate is None
    mapped = jax.vmap(learner.agent)(states).config
    assert (mapped.learning_rate, mapped.clip) == (None, CONFIG.clip)

    def agent_within(rate, state):
        return learner.with_hyperparameters(learning_rate=rate).agent(state)

    within = jax.eval_shape(jax.vmap(agent_within), np.ones(4, np.float32), states).config
    assert (within.learning_rate, within.clip) == (None, CONFIG.clip)

    params = jnp.zeros(1)
    state = row(states, 0)._replace(params=params, optimizer_state=optax.adamw(1).init(params))
    later = learner.with_hyperparameters(clip=0.5)
    state, _ = later.optimize(state, 0.0, (lambda w, _: (w[0], {}), STEPS))
    assert learner.agent(state).config == later.config


def test_a_users_loss_sees_the_whole_minibatch_on_a_cpu_too():
    sizes = set()

    def noting(params, batch, output):
        sizes.add(len(batch.weight))
        return 0.0, {}

    class Tiled(Linear):
        cpu_tile = 16

    class Own(jaxlocm.PPO):
        def loss(self, state, params, batch, output):
            return noting(params, batch, output)

    config = jaxlocm.load_config(TINY, num_envs=8, decks="random", minibatches=1, sample_share=1)
    for learner in (
        jaxlocm.make_ppo(config, network=Tiled([145, 1]), extra_loss=noting),
        Own.create(config, network=Tiled([145, 1])),
    ):
        assert learner.network.cpu_tile == 16
        sizes.clear()
        jax.eval_shape(learner.update, jax.eval_shape(learner.init, KEY))
        assert sizes == {8 * 16}


def test_the_default_update_runs_functions_in_at_most_twenty_files():
    learner = jaxlocm.make_learner(jaxlocm.load_config())
    state = jax.eval_shape(learner.init, KEY)
    files = set()
    # A new context is a part of every key of `jit`'s caches, so that nothing is traced already.
    with jax.make_user_context(False)(True):
        sys.settrace(lambda frame, event, _: files.add(frame.f_code.co_filename))
        try:
            jax.eval_shape(learner.update, state)
        finally:
            sys.settrace(None)
    package = Path(jaxlocm.__file__).parent
    ours = {str(path.relative_to(package)) for path in map(Path, files) if package in path.parents}
    assert {"learn/ppo.py", "game/play.py"} <= ours
    assert len(ours) <= 20, " ".join(sorted(ours))


def test_a_users_optimiser_descends_a_users_loss_in_a_users_network():
    _, states, metrics = sweep()
    # Adam's steps are as long as the learning rate while the gradient keeps its sign.
    assert states.params["encoder"]["Dense_1"]["bias"][0] == pytest.approx(6 * 0.02, rel=0.02)
    assert (np.diff(metrics["gap"][0]) < 0).all()
    assert (metrics["legal"] == 1).all()
    assert (metrics["clip_fraction"] == 7).all()  # a name that we took later is still the user's


def test_an_agent_with_a_users_network_opens_only_with_that_network(tmp_path, refused):
    learner, states, _ = sweep()
    with pytest.raises(jaxlocm.JaxlocmError, match="one agent at a time"):
        learner.agent(states).save(tmp_path / "all")
    (agent := learner.agent(row(states, 0))).save(tmp_path / "mine")
    loaded = jaxlocm.load_agent(tmp_path / "mine", network=Linear([145, 1]))
    chex.assert_trees_all_equal(loaded.params, agent.params)
    assert jaxlocm.evaluate(loaded.player(), "random", 2).games == 2
    assert "has a network of its own, Linear" in refused("evaluate", tmp_path / "mine", "random")
    with pytest.raises(jaxlocm.JaxlocmError, match="saved with another network"):
        jaxlocm.load_agent(tmp_path / "mine", network=jaxlocm.make_network(agent.config))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.1),
        optax.contrib.muon(0.1),
        optax.MultiSteps(optax.lion(0.1), 2),
        optax.lbfgs(),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    ],
    ids=["sgd", "muon", "multi-steps", "lbfgs", "plateau"],
)
def test_any_optimiser_takes_a_step_down(optimizer):
    learner = jaxlocm.make_learner(CONFIG, optimizer=optimizer)
    state, params = sweep()[1], {"w": np.ones((2, 2), np.float32)}
    state = row(state, 0)._replace(params=params, optimizer_state=optimizer.init(params))

    def loss(params, batch):
        return jnp.square(params["w"]).sum(), {}

    after, _ = jax.jit(lambda state: learner.optimize(state, 0.0, (loss, STEPS)))(state)
    assert loss(after.params, None)[0] < 4


@pytest.mark.parametrize(
    ("games", "time_used", "rate"), [(150, 0, 0.75), (150, 0.5, 0.5), (900, 0, 0.1)]
)
def test_the_schedule_follows_whichever_budget_is_further_along(games, time_used, rate):
    learner = jaxlocm.make_learner(CONFIG, optimizer=optax.sgd).with_hyperparameters(
        learning_rate=1, max_grad_norm=0.5
    )
    start = jnp.zeros(1)
    state = row(sweep()[1], 0)._replace(
        params=start, optimizer_state=optax.sgd(1).init(start), games=games
    )
    used = learner.budget_used(state, time_used)
    after, metrics = learner.optimize(state, used, (lambda w, _: (3 * w[0], {}), STEPS))
    assert metrics == pytest.approx({"learning_rate": rate, "gradient_norm": 3})
    assert after.params[0] == pytest.approx(-CONFIG.minibatches * 0.5 * rate)


def test_a_weight_that_the_deck_head_shares_gets_the_decks_gradient():
    class Sharing(jaxlocm.Network):
        @nn.nowrap
        def pick_logits(self, params, pool, picks):
            return super().pick_logits(params, pool, picks) + params["value_head"]["kernel"][0] + 1

    ours = jaxlocm.make_network(config := jaxlocm.load_config(TINY, encoder="mlp", depth=1))
    learner = jaxlocm.make_learner(
        config, network=Sharing(ours.rules, ours.encoder, deck_head=ours.deck_head)
    )
    state = jax.eval_shape(learner.init, KEY)
    _, trajectory = jax.eval_shape(learner.play, state)
    values = trajectory.reward, trajectory.reward
    _, decks = jax.eval_shape(learner.deck_learning.samples, state.deck_credit, trajectory, *values)
    params, decks = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (state.params, decks))
    decks = decks._replace(weight=decks.weight + 1)
    gradient, _ = jax.jit(jax.grad(learner.deck_learning.loss, has_aux=True))(params, decks)
    assert np.flatnonzero(gradient["value_head"]["kernel"]).tolist() == [0]


@pytest.mark.slow
def test_the_path_of_a_gpu_learns_what_the_cpu_hints_do():
    config = jaxlocm.load_config(TINY, shaping="coac")
    learner = jaxlocm.make_learner(config, optimizer=optax.sgd(0.1))
    start = jax.jit(learner.init)(KEY)

    def two_updates(update):
        return update(update(start)[0])

    hinted = two_updates(jax.jit(learner.update))
    with cpu_hints(False):
        plain = two_updates(jax.jit(learner.update))
    chex.assert_trees_all_close(hinted, plain, atol=1e-4, rtol=1e-3)
    moved = jax.tree.map(lambda a, b: (a != b).any(), start.params, plain[0].params)
    assert all(jax.tree.leaves(moved["encoder"]))


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda make: jaxlocm.make_learner("default"), "must be a Config"),
        (lambda make: make(optimizer="adam"), "must be an optax optimiser"),
        (lambda make: make(network=Linear), "an instance of a flax.linen module"),
        (lambda make: make(extra_loss=0.1), "must be a function"),
        (lambda make: jax.eval_shape(make(network=Linear([144, 1])).init, KEY), r"not \(\(144,"),
        (lambda make: make().with_hyperparameters(clip=-1), "clip: input should be greater"),
        (lambda make: jaxlocm.make_ppo(CONFIG, opponents="greedy"), "a list of players"),
        (lambda make: make().init(0), "init takes a key"),
        (lambda make: make().init(jax.random.split(KEY)), "through jax.vmap"),
        (lambda make: make().with_hyperparameters(clips=1), "did you mean 'clip'"),
        (lambda make: make().with_hyperparameters(clip=[1, 2]), "under jax.vmap"),
        (lambda make: make().with_hyperparameters(hand_weight=1), "switched off"),
        (
            lambda make: make(optimizer=optax.sgd(1)).with_hyperparameters(learning_rate=1),
            "a learning rate of its own",
        ),
        (lambda make: checked(jnp.float32(1), "f"), "the loss and a dict"),
        (lambda make: checked((1.0, {"each": np.ones(3)}), "f"), "each must be one number"),
    ],
)
def test_misuse_is_named(misuse, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        misuse(functools.partial(jaxlocm.make_learner, CONFIG))
