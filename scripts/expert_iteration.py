"""Trains an agent to play what its search finds, and plays the result against the original.

    python scripts/expert_iteration.py AGENT ROUNDS

Each round plays 8,192 steps of `+reply` against itself, with the latest weights. The policy is then
fitted to a mix of the search's move and the original's policy. The values are held to the
original's, since these games are too few to teach them.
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
from jaxlocm.env.clues import without_clues
from jaxlocm.nets.network import Params

ENVS, STEPS, MINIBATCHES, WORLDS, LEARNING_RATE, GAMES = 128, 64, 8, 8, 5e-5, 8000
TRUST_IN_SEARCH = 0.5  # its share of the target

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
games, forward = jaxlocm.AutoReset(env, ENVS), jax.vmap(network.forward, (None, 0, 0))


def loss(params: Params, seen: jaxlocm.Observation, enemy: jaxlocm.Card, actions: Array) -> Array:
    output, before = forward(params, seen, enemy), forward(original, seen, enemy)
    policy = jax.nn.softmax(before.logits)
    target = policy + TRUST_IN_SEARCH * (jax.nn.one_hot(actions, policy.shape[-1]) - policy)
    drift = (output.value - before.value) ** 2 + (
        output.informed_value - before.informed_value
    ) ** 2
    return (optax.softmax_cross_entropy(output.logits, target) + 10 * drift).mean()


@jax.jit
def one_round(params: Params, adam: optax.OptState, batch: Batch) -> tuple:
    expert = agent.replace(params=params).player(reply=WORLDS)

    def play(carry: tuple, _: None) -> tuple[tuple, tuple]:
        batch, plans = carry
        seen = jax.vmap(env.observe_with_clues)(batch.states)
        actions, plans = jax.vmap(expert.act, (None, 0, 0))(batch.key, seen, plans)
        sample = without_clues(seen), batch.states.battle.enemy_hand, actions
        return (games.step(batch, actions), plans), sample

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
