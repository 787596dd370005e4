"""A user's own policy and value, in the place of our encoder and battle heads."""

import jax
import jax.numpy as jnp
from jaxtyping import Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.game.cards import Card
from jaxlocm.nets.masking import masked
from jaxlocm.nets.network import Network, Output
from jaxlocm.system.errors import JaxlocmError


class CustomNetwork(Network):
    """Its `encoder` gives the logits and the value itself. The deck head is still ours."""

    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        result = self.encoder(observation)
        if hasattr(result, "logits") and hasattr(result, "value"):
            result = result.logits, result.value
        shapes = jax.tree.map(jnp.shape, result)
        if shapes not in (((NUM_ACTIONS,), ()), ((NUM_ACTIONS,), (1,))):
            raise JaxlocmError(
                f"network: {type(self.encoder).__name__} must return the logits and the value of "
                f"one observation, with the shapes ({NUM_ACTIONS},) and (), not {shapes}"
            )
        logits, value = result[0].astype(jnp.float32), result[1].astype(jnp.float32).reshape(())
        return Output(masked(logits, observation.legal_action_mask), value, value)
