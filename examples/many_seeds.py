"""Trains sixteen seeds at once under `vmap`, and plots how each one learns.

python examples/many_seeds.py [UPDATES]
"""

import sys

import jax
import matplotlib.pyplot as plt
from jax import Array

import jaxlocm

SEEDS, UPDATES = 16, int(sys.argv[1]) if sys.argv[1:] else 60

config = jaxlocm.load_config(decks="inspirai", width=8, num_envs=32, minibatches=4, games=1500)
learner = jaxlocm.make_learner(config)


def train(key: Array) -> tuple:
    return jax.lax.scan(lambda state, _: learner.update(state), learner.init(key), length=UPDATES)


states, metrics = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), SEEDS))

win_rates = []
for seed in range(SEEDS):
    agent = learner.agent(jax.tree.map(lambda leaf, seed=seed: leaf[seed], states))
    win_rates.append(jaxlocm.evaluate(agent.player(), "greedy", games=256).win_rate)
print("Win rates against greedy:", *(f"{rate:.0%}" for rate in win_rates))

figure, (losses, entropies, wins) = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for axes, name in ((losses, "value_loss"), (entropies, "entropy")):
    axes.plot(metrics[name].T, color="tab:blue", alpha=0.3)
    axes.set(xlabel="update", ylabel=name)
wins.bar(range(SEEDS), win_rates)
wins.set(xlabel="seed", ylabel="wins of 256 games against greedy", xticks=range(0, SEEDS, 3))
figure.savefig("many_seeds.png")
print("Saved many_seeds.png")
