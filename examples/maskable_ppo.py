"""Trains sb3-contrib's MaskablePPO on the Gymnasium adapter, and evaluates it as a `Player`.

pip install ".[gymnasium]" sb3-contrib
python examples/maskable_ppo.py [STEPS]
"""

import sys

import gymnasium
import jax.numpy as jnp
from jax import Array
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

import jaxlocm

STEPS = int(sys.argv[1]) if sys.argv[1:] else 20_000
# The part before the colon has each worker of a `SubprocVecEnv` import the adapter too.
ID = "jaxlocm.adapters.gymnasium:jaxlocm/Battle-v0"

envs = make_vec_env(lambda: gymnasium.make(ID, opponent="random", decks="inspirai"), 4, seed=0)
model = MaskablePPO("MlpPolicy", envs, n_steps=256, seed=0, device="cpu").learn(STEPS)

# Matches are compiled, so the policy's layers are copied from PyTorch into JAX.
linear = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
*hidden, last = [(each.weight.detach().numpy().T, each.bias.detach().numpy()) for each in linear]
env = jaxlocm.make("locm-1.5", decks="inspirai")


def policy(key: Array, observation: jaxlocm.Observation) -> Array:
    features = env.flatten(observation)
    for weights, bias in hidden:
        features = jnp.tanh(features @ weights + bias)
    logits = features @ last[0] + last[1]
    return jnp.where(observation.legal_action_mask, logits, -jnp.inf).argmax()


result = jaxlocm.evaluate(jaxlocm.Player.from_policy(policy), "random", 1000, decks="inspirai")
print(f"Against random, with inspirai decks for both, it wins {result}")
