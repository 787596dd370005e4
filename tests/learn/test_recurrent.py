"""Gradients through time, and a user's network with a carry."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.learn.ppo import Batch, Sequences, unrolled
from jaxlocm.nets.building import network_for

KEY = jax.random.key(0)
CONFIG = jaxlocm.load_config(TINY, decks="random")
WITH_HISTORY = jaxlocm.make_network(jaxlocm.load_config(history=True))


class Fading(nn.Module):
    """Its carry and its value are `rate * carry + 1`."""

    def first_carry(self):
        return {"total": 0.0}

    @nn.compact
    def __call__(self, carry, observation):
        total = self.param("rate", lambda key: jnp.float32(0.5)) * carry["total"] + 1
        return {"total": total}, (jnp.zeros(145), total)


def test_gradients_flow_along_each_seats_choices_until_its_game_ends():
    # The first seat moves twice, then the second, then the first: a forced pass, and a last move.
    sign = np.float32([1, -1, -1, 1, 0, -1, 1])
    chooses = np.array([1, 1, 1, 0, 1, 1, 1], bool)
    stored = np.float32([4, 99, 8, 99, 99, 0, 0])  # only a seat's first of a game may be read
    env = jaxlocm.make("locm-1.5", "random")
    shapes = jax.eval_shape(lambda: env.observe(env.init(KEY)))
    seen = jax.tree.map(lambda leaf: np.zeros((7, *leaf.shape), leaf.dtype), shapes)
    seen = seen._replace(legal_action_mask=chooses[:, None] | (np.arange(145) == 0))
    moves = Batch(seen, seen.position.hand, *[sign] * 5, {"total": stored})
    sequences = jax.tree.map(lambda leaf: leaf[None], Sequences(moves, sign))
    network = network_for(CONFIG, Fading())

    def values(rate):
        return unrolled(network, {"encoder": {"rate": rate}}, sequences)[1].value

    # The first seat's are 4r + 1, 4r^2 + r + 1 and, twice, 4r^3 + r^2 + r + 1.
    np.testing.assert_allclose(jax.jit(values)(0.5), [3, 2.5, 5, 2.25, 2.25, 1, 1])
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(0.5), [4, 5, 8, 5, 5, 0, 0])


class Remembering(nn.Module):
    def first_carry(self):
        return jnp.zeros(4), jnp.zeros(4)

    @nn.compact
    def __call__(self, carry, observation):
        cards = observation.plays.cards, observation.pool
        inputs = jnp.stack([each.cost.mean() for each in cards])
        carry, hidden = nn.LSTMCell(4, recurrent_kernel_init=nn.initializers.normal())(
            carry, inputs
        )
        return carry, (nn.Dense(145)(hidden), nn.Dense(1)(hidden))


@pytest.mark.slow
def test_a_users_network_with_a_carry_and_the_history_trains_saves_and_plays(tmp_path):
    config = jaxlocm.load_config(
        TINY, decks="random", history=True, fixed_opponent="random", fixed_share=0.5
    )
    learner = jaxlocm.make_learner(config, network=Remembering())
    update = jax.jit(lambda x, rate: learner.with_hyperparameters(learning_rate=rate).update(x))
    state = first = jax.jit(learner.init)(KEY)
    for _ in range(8):  # with unchanged weights, the replayed policy is the one that played
        state, metrics = update(state, 0.0)
        assert abs(metrics["kl"]) < 1e-7
    assert state.games > 10
    state, metrics = update(state, 0.01)
    before, after = (x.params["encoder"]["LSTMCell_0"]["hi"]["kernel"] for x in (first, state))
    assert np.abs(after - before).max() > 1e-3

    learner.agent(state).save(tmp_path / "agent")
    agent = jaxlocm.load_agent(tmp_path / "agent", network=Remembering())
    chex.assert_trees_all_equal(agent.params, state.params)
    assert jaxlocm.evaluate(agent, "random", games=4, decks="random").faults == ({}, {})


class Growing(Fading):
    def __call__(self, carry, observation):
        return {"total": jnp.zeros(2)}, (jnp.zeros(145), 0.0)


class Forgetting(Fading):
    def __call__(self, carry, observation):
        return jnp.zeros(145)


class Plain(nn.Module):
    def __call__(self, observation):
        return jnp.zeros(145), jnp.zeros(())


@pytest.mark.parametrize(
    ("network", "fields", "words"),
    [
        (Growing(), {}, "the carry that it returns must be arrays with the shapes of first_carry"),
        (Forgetting(), {}, r"must return carry, \(logits, value\)"),
        (Plain(), {"memory": "gru"}, "has no carry"),
        (jaxlocm.make_network(CONFIG), {"history": True}, "was made with history = False"),
        (WITH_HISTORY.clone(encoder=Plain()), {"history": True}, r"take \(observation, \*extras"),
        (WITH_HISTORY.clone(encoder=Fading()), {"history": True}, "only a whole network can have"),
        (Fading(), {"algorithm": "dqn"}, "dqn does not support memory"),
    ],
    ids=range(7),
)
def test_a_network_that_cannot_do_what_is_asked_is_refused(network, fields, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        jaxlocm.make_learner(jaxlocm.load_config(decks="random", **fields), network=network)
