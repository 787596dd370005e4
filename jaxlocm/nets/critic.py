"""The value of a position: as its player sees it, and with the other hand known."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlocm.game.actions import PASS
from jaxlocm.game.cards import Card
from jaxlocm.game.state import Position
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import FEATURES, Features

WIDTH = 16
MOST_NATS = 40  # a masked pass would have a billion


class Critic(nn.Module):
    features: Features = FEATURES
    is_privileged: bool = True  # else its two values are the same
    is_bounded: bool = True  # from -1 to 1, which a shaped return is not
    dtype: DTypeLike = jnp.float32
    asks_policy: bool = False  # the value gains by how much the policy prefers acting to passing

    def setup(self) -> None:
        self.value_head = dense(1, self.dtype, "value_head", gain=0.1, bias=not self.is_bounded)
        self.hidden_card = dense(WIDTH, self.dtype, "hidden_card")
        self.both = dense(WIDTH, self.dtype, "informed")
        self.correction = dense(1, self.dtype, "informed_head", gain=0.1)
        self.initiative = dense(1, self.dtype, "initiative", gain=0.0)

    def __call__(
        self, summary: Array, logits: Array, position: Position, enemy_hand: Card | None
    ) -> list[Array]:
        lead = self.value_head(summary)[0]
        if self.asks_policy:
            surprise = -jax.nn.log_softmax(jax.lax.stop_gradient(logits))[PASS, None]
            lead += self.initiative(jnp.minimum(surprise, MOST_NATS) / 10)[0]
        privileged_lead = lead
        if enemy_hand is not None and self.is_privileged:
            cards = self.features.hand(enemy_hand, position.enemy.max_mana + 1)
            hidden = nn.relu(self.hidden_card(cards)).sum(axis=0) / 4
            both = nn.relu(self.both(jnp.concatenate([summary, hidden])))
            privileged_lead += self.correction(both)[0]
        values = [each.astype(jnp.float32) for each in (lead, privileged_lead)]
        return list(map(jnp.tanh, values)) if self.is_bounded else values
