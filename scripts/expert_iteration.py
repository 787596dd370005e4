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
from jaxlocm.train.agents import player_of, saved_params
from jaxlocm.train.locations import trained_agent
from jaxlocm.train.manifest import read_manifest
from jaxlocm.train.setup import network_of

ENVS, STEPS, MINIBATCHES, WIDTH, LEARNING_RATE, GAMES = 128, 64, 8, 16, 1e-4, 4000

if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
    sys.exit(__doc__)
jaxlocm.configure_jax(1)
try:
    checkpoint = trained_agent(sys.argv[1])
except jaxlocm.JaxlocmError as error:
    sys.exit(f"error: {error}")
config, original = read_manifest(checkpoint).config, saved_params(checkpoint)
if config.algorithm != "ppo":
    sys.exit(f"error: {sys.argv[1]} has no policy to fit")
network, optimizer = network_of(config), optax.adam(LEARNING_RATE)
decks = player_of(config, original).build_deck or default_builder(network.rules)
env = jaxlocm.make(f"locm-{config.rules}", functools.partial(decks))
games, judge = jaxlocm.AutoReset(env, ENVS), jax.vmap(network.judge, (None, 0))


def loss(params: Params, seen: jaxlocm.Observation, actions: Array) -> Array:
    judged, before = judge(params, seen), judge(original, seen)
    surprise = -chosen(jax.nn.log_softmax(judged.logits), actions)
    return (surprise + 10 * (judged.value - before.value) ** 2).mean()


@jax.jit
def one_round(params: Params, adam: optax.OptState, batch: Batch) -> tuple:
    expert = player_of(config, params, WIDTH)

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
student, teacher = player_of(config, state[0]), player_of(config, original)
result = jaxlocm.evaluate(student, teacher, GAMES, rules=config.rules)
print(f"against the original, both without search: wins {result}")
