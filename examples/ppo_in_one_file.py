"""A whole self-play PPO, on jaxlocm's environment and network and none of its learner.

python examples/ppo_in_one_file.py [UPDATES]
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxlocm

UPDATES = int(sys.argv[1]) if sys.argv[1:] else 100
ENVS, STEPS, MINIBATCHES = 64, 32, 8
GAE_LAMBDA, CLIP, ENTROPY_WEIGHT = 0.85, 0.2, 0.01

config = jaxlocm.load_config(decks="inspirai", width=8)
env = jaxlocm.make("locm-1.5", decks="inspirai", auto_pass=True)
games, network = jaxlocm.AutoReset(env, ENVS), jaxlocm.make_network(config)
forward = jax.vmap(network.forward, (None, 0))
schedule = optax.linear_schedule(5e-3, 0, UPDATES * MINIBATCHES)
optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))


class Step(NamedTuple):
    """Values and rewards are the first seat's, so that one estimate serves both players."""

    observation: jaxlocm.Observation
    action: Array
    log_prob: Array
    value: Array
    reward: Array
    ended: Array


def sign_of_mover(observation: jaxlocm.Observation) -> Array:
    return 1 - 2 * observation.position.seat


def log_prob_of(logits: Array, action: Array) -> Array:
    return -optax.softmax_cross_entropy_with_integer_labels(logits, action)


def collect(params: Any, batch: Any, key: Array) -> tuple[Any, Step]:
    def play(batch: Any, key: Array) -> tuple[Any, Step]:
        observation = jax.vmap(env.observe)(batch.states)
        output = forward(params, observation)
        action = jaxlocm.sample_action(key, observation.legal_action_mask, output.logits)
        batch, value = games.step(batch, action), sign_of_mover(observation) * output.value
        outcome = batch.states.rewards[:, 0], batch.states.terminated
        return batch, Step(observation, action, log_prob_of(output.logits, action), value, *outcome)

    return jax.lax.scan(play, batch, jax.random.split(key, STEPS + 1))


def gae(steps: Step) -> Array:
    """For all steps but the last, which gives only its value."""
    goes_on = ~steps.ended[:-1]
    td_errors = steps.reward[:-1] + goes_on * steps.value[1:] - steps.value[:-1]

    def look_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        advantage = step[0] + step[1] * GAE_LAMBDA * later
        return advantage, advantage

    return jax.lax.scan(look_back, jnp.zeros(ENVS), (td_errors, goes_on), reverse=True)[1]


def loss(params: Any, steps: Step, advantage: Array) -> Array:
    output, sign = forward(params, steps.observation), sign_of_mover(steps.observation)
    value_loss = jnp.square(output.value - sign * (steps.value + advantage))
    advantage = sign * advantage / (advantage.std() + 1e-8)
    ratio = jnp.exp(log_prob_of(output.logits, steps.action) - steps.log_prob)
    gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage)
    log_probs = jax.nn.log_softmax(output.logits)
    entropy = -(jnp.exp(log_probs) * log_probs).sum(axis=-1)
    return (value_loss - gain - ENTROPY_WEIGHT * entropy).mean()


def gradient_step(carry: tuple, minibatch: tuple[Step, Array]) -> tuple[tuple, None]:
    params, optimizer_state = carry
    updates, optimizer_state = optimizer.update(jax.grad(loss)(params, *minibatch), optimizer_state)
    return (optax.apply_updates(params, updates), optimizer_state), None


def update(carry: tuple, key: Array) -> tuple[tuple, None]:
    (params, optimizer_state), batch = carry
    batch, steps = collect(params, batch, key)
    samples = jax.tree.map(lambda leaf: leaf[:-1], steps), gae(steps)
    minibatches = jax.tree.map(lambda x: x.reshape(MINIBATCHES, -1, *x.shape[2:]), samples)
    learned, _ = jax.lax.scan(gradient_step, (params, optimizer_state), minibatches)
    return (learned, batch), None


@jax.jit
def train(key: Array) -> Any:
    params_key, deal_key, key = jax.random.split(key, 3)
    params = network.init_params(params_key)
    start = (params, optimizer.init(params)), games.init(deal_key)
    ((params, _), _), _ = jax.lax.scan(update, start, jax.random.split(key, UPDATES))
    return params


agent = jaxlocm.Agent(config, network, train(jax.random.key(0)))
print("Against greedy:", jaxlocm.evaluate(agent.player(), "greedy", games=512))
