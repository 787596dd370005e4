"""PPO with a moving magnet: the policy is pulled toward a slow average of its own past.

    python examples/magnet_ppo.py [GAMES]
    jaxlocm train --import examples/magnet_ppo.py --algorithm magnet-ppo

The idea is that of magnetic mirror descent (Sokota et al., 2023). The options are `strength`, the
weight of the divergence from the magnet, and `drift`, the share of the gap that it closes in
each update.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxlocm


class MagnetPPO(jaxlocm.PPO):
    """Its own state is the magnet's weights."""

    def init_own(self, params: Any) -> Any:
        return params

    def loss(self, state: Any, params: Any, batch: Any, output: Any) -> tuple[Any, dict]:
        loss, metrics = super().loss(state, params, batch, output)
        magnet = jax.vmap(self.network.forward, (None, 0))(state.own, batch.observation)
        ours, theirs = jax.nn.log_softmax(output.logits), jax.nn.log_softmax(magnet.logits)
        divergence = (batch.weight * (jnp.exp(ours) * (ours - theirs)).sum(axis=-1)).mean()
        strength = self.config.options.get("strength", 0.05)
        return loss + strength * divergence, metrics | {"magnet_kl": divergence}

    def update(self, state: Any, time_used: Any = 0.0) -> tuple[Any, dict]:
        state, metrics = super().update(state, time_used)
        drift = self.config.options.get("drift", 0.05)
        return state._replace(own=optax.incremental_update(state.params, state.own, drift)), metrics


jaxlocm.register_algorithm("magnet-ppo", MagnetPPO.create)

if __name__ == "__main__":
    jaxlocm.configure_jax()
    games = int(sys.argv[1]) if sys.argv[1:] else 20_000
    config = jaxlocm.load_config(algorithm="magnet-ppo", games=games, options={"strength": 0.1})
    print("Against greedy:", jaxlocm.run_training(config, "runs/magnet-ppo"))
