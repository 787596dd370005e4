"""Tells the policy and the value how near each action leaves the player to a win in this turn."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import stack_columns
from jaxlocm.env.observation import Observation
from jaxlocm.nets.action_heads import dot
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.reach import UNAFFORDABLE, reach

# Of the four terms. Wins are too rare for a short run to learn by itself that they are good.
PRIOR = np.array([0.5, 0.5, 0, 0], np.float32)


class LethalHead(nn.Module):
    """After any encoder, it gives a summary that knows the reach, and a term for each logit."""

    shares_weights: bool = True  # between the actions
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, summary: Float[Array, " summary"], observation: Observation
    ) -> tuple[Float[Array, " summary"], Float[Array, "145"]]:
        position, legal = observation.position, observation.legal_action_mask
        spare = materialize(jnp.where(legal, reach(position) - position.enemy.health, UNAFFORDABLE))
        most = materialize(spare.max())
        outlook = stack_columns(
            [2 * (most >= 0), *(jnp.clip(most, -n, n) / (n / 2) for n in (4, 20))]
        )
        summary = nn.relu(summary + dense(len(summary), self.dtype, "outlook", gain=0.3)(outlook))

        forgone = jnp.maximum(spare - most, -8) / 4
        columns = 4 * (spare >= 0), 4 * (most >= 0) * forgone, jnp.clip(spare, -4, 4) / 2, forgone
        rows = 1 if self.shares_weights else len(legal)
        learned = dense(rows * len(columns), self.dtype, "weights", gain=0.02, bias=True)(summary)
        weights = materialize(learned + np.repeat(PRIOR, rows))
        return summary, materialize(dot(jnp.split(weights, len(columns)), columns))
