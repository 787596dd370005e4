"""A user's own policy and value, in the place of our encoder and battle heads."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.game.cards import Card
from jaxlocm.nets.masking import masked
from jaxlocm.nets.network import Carry, Network, Output
from jaxlocm.system.errors import JaxlocmError


class CustomNetwork(Network):
    """Its `encoder` gives the logits and the value itself. The deck head is still ours.

    With a method `first_carry`, it maps `(carry, observation)` to `(carry, (logits, value))`.
    """

    @property
    def is_recurrent(self) -> bool:
        return hasattr(type(self.encoder), "first_carry")

    @nn.nowrap
    def first_carry(self) -> Carry:
        if not self.is_recurrent:
            return ()
        with jax.enable_x64(False):
            return jax.tree.map(
                lambda x: jnp.asarray(x, jnp.result_type(x)), self.encoder.first_carry()
            )

    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        self._refuse_without_carry()
        return self.decide(None, self.encoder(self._as_in_training(observation)), observation, None)

    def perceive(self, observation: Observation) -> tuple[None, Observation]:
        return None, self._as_in_training(observation)

    def _recur(self, carry: Carry, inputs: Observation) -> tuple[Carry, Any]:
        name, result = f"network: {type(self.encoder).__name__}", self.encoder(carry, inputs)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise JaxlocmError(f"{name} has a carry, so it must return carry, (logits, value)")
        returned, decision = result
        self._require_carry(returned, f"{name}: the carry that it returns")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), returned, carry), decision

    def decide(
        self, encoding: None, recalled: Any, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        result = recalled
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
