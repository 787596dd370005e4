"""Other people's JAX settings and processes, and their code changing within one process."""

import contextlib
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.adapters.pettingzoo import LocmEnv
from jaxlocm.player import fingerprinted

KEY = jax.random.key(0)


@contextlib.contextmanager
def strict_modes():
    with (
        jax.default_prng_impl("rbg"),
        jax.legacy_prng_key("error"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_key_reuse(True),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def test_training_traces_under_every_strict_mode():
    with strict_modes():
        learner = jaxlocm.make_learner(jaxlocm.load_config(TINY, fixed_opponent="greedy"))
        _, metrics = jax.eval_shape(lambda key: learner.update(learner.init(key)), KEY)
        games = jaxlocm.AutoReset(learner.env, 2)
        batch = jax.eval_shape(lambda key: games.step(games.init(key), np.zeros(2, int)), KEY)
    assert (metrics["deck_loss"].shape, batch.key.shape) == ((), (2,))


def test_a_match_is_the_same_under_every_strict_mode():
    def policy(key, observation):
        return jax.random.categorical(key, jnp.where(observation.legal_action_mask, 0, -1e9))

    def draft(key, pool):
        return 3 * jnp.arange(30) + jax.random.randint(key, (30,), 0, 3)

    player = jaxlocm.Player.from_policy(policy, draft)
    usual = jaxlocm.evaluate(player, player, 32, rules="1.2")
    with strict_modes(), jax.disable_jit():
        assert jaxlocm.evaluate(player, player, 32, rules="1.2") == usual


def test_a_step_without_jit_takes_a_plain_number():
    env = jaxlocm.make("locm-1.5", "random")
    with jax.disable_jit():
        after = jax.eval_shape(lambda key: env.step(env.init(key), 0), KEY)
    assert after.rewards.shape == (2,)


def test_a_changed_policy_or_builder_is_another_program():
    class Choice:
        number = 0

        def policy(self, key, observation):
            return jnp.int32(self.number)

        def draft(self, key, pool):
            return 3 * np.arange(30) + self.number

    def programs():
        player = fingerprinted(jaxlocm.Player.from_policy(choice.policy))
        return jax.tree.structure(player), jaxlocm.make("locm-1.2", choice.draft)

    choice = Choice()
    before = programs()
    assert programs() == before
    choice.number = 1
    assert [new == old for new, old in zip(programs(), before, strict=True)] == [False, False]


def test_a_truncated_pettingzoo_game_ends_and_so_does_its_copy():
    env = LocmEnv(decks="random")
    env.reset(seed=0)
    env.truncations = dict.fromkeys(env.agents, True)
    for each in (pickle.loads(pickle.dumps(env)), env):
        for _ in each.agent_iter(2):
            each.step(None)
        assert each.agents == []


@pytest.mark.slow
def test_a_worker_leaves_the_card_alone_and_never_hangs():
    program = """
import multiprocessing, os, jax, jaxlocm.adapters.pettingzoo
from jax._src.lib import xla_client
print(xla_client.generate_pjrt_gpu_plugin_options()["preallocate"])
jax.devices()
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(jaxlocm.evaluate, ("random", "random", 2)).get(60)
    except jaxlocm.JaxlocmError as refusal:
        print(refusal)
"""
    clean = {name: value for name, value in os.environ.items() if "CLIENT_" not in name}
    output = subprocess.check_output([sys.executable, "-c", program], text=True, env=clean)
    assert output.startswith("False\nthis process was forked after JAX had started")
