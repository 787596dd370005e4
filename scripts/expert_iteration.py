"""Trains an agent to play what its search finds, and plays the result against the original.

    python scripts/expert_iteration.py AGENT ROUNDS

Each round searches 8,192 steps of self-play with the latest weights, and then fits the policy to
the search's moves. The value is held to the original's, since these games are too few to teach it.
"""

import functools
import sys
import time

import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxlocm
from jaxlocm.env.auto_reset import Batch
from jaxlocm.env.builders import default_builder
from jaxlocm.nets.masking import chosen
from jaxlocm.nets.network import Params

ENVS, STEPS, MINIBATCHES, WIDTH, LEARNING_RATE, GAMES = 128, 64, 8, 16, 1e-4, 4000

if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
    sys.exit(__doc__)
jaxlocm.configure_jax(1)
try:
    agent = jaxlocm.load_agent(sys.argv[1])
except jaxlocm.JaxlocmError as error:
    sys.exit(f"error: {error}")
config, original = agent.config, agent.params
if config.algorithm != "ppo":
    sys.exit(f"error: {sys.argv[1]} has no policy to fit")
network, optimizer = agent.network, optax.adam(LEARNING_RATE)
decks = agent.player().build_deck or default_builder(network.rules)
env = jaxlocm.make(f"locm-{config.rules}", functools.partial(decks))
games, forward = jaxlocm.AutoReset(env, ENVS), jax.vmap(network.forward, (None, 0))


def loss(params: Params, seen: jaxlocm.Observation, actions: Array) -> Array:
    output, before = forward(params, seen), forward(original, seen)
    cross_entropy = -chosen(jax.nn.log_softmax(output.logits), actions)
    return (cross_entropy + 10 * (output.value - before.value) ** 2).mean()


@jax.jit
def one_round(params: Params, adam: optax.OptState, batch: Batch) -> tuple:
    expert = agent.replace(params=params).player(search=WIDTH)

    def play(carry: tuple, _: None) -> tuple[tuple, tuple]:
        batch, plans = carry
        seen = jax.vmap(env.observe)(batch.states)
        actions, plans = jax.vmap(expert.act, (None, 0, 0))(batch.key, seen, plans)
        return (games.step(batch, actions), plans), (seen, actions)

    def learn(carry: tuple, samples: tuple) -> tuple[tuple, None]:
        changes, adam = optimizer.update(jax.grad(loss)(carry[0], *samples), carry[1])
        return (optax.apply_updates(carry[0], changes), adam), None

    plans = jax.tree.map(lambda leaf: jnp.stack([leaf] * ENVS), expert.memory)
    (batch, _), samples = jax.lax.scan(play, (batch, plans), length=STEPS)
    samples = jax.tree.map(lambda leaf: leaf.reshape(MINIBATCHES, -1, *leaf.shape[2:]), samples)
    return *jax.lax.scan(learn, (params, adam), samples)[0], batch


state = original, optimizer.init(original), games.init(jax.random.key(0))
program = one_round.lower(*state).compile()
started = time.process_time()
for _ in range(int(sys.argv[2])):
    state = jax.block_until_ready(program(*state))
print(f"{time.process_time() - started:.0f} s of processor time")
student, teacher = agent.replace(params=state[0]).player(), agent.player()
result = jaxlocm.evaluate(student, teacher, GAMES, rules=config.rules)
print(f"against the original, both without search: wins {result}")
