"""The whole network: an encoder, and heads for the move, the value and the deck."""

from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.keys import require_one_key
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import zeros
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, require_one_observation
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE, Rules
from jaxlocm.nets.action_head import ActionHead
from jaxlocm.nets.creature_head import CreatureHead
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import hand_features
from jaxlocm.nets.hand_head import HandHead, PoolHistory
from jaxlocm.nets.masking import masked

Params = Any
CRITIC_WIDTH = 16


class Output(NamedTuple):
    logits: Float[Array, "145"]  # very low for illegal actions
    value: Float[Array, ""]  # the expected result for the player to move, from -1 to 1
    informed_value: Float[Array, ""]  # the privileged critic's, which knows the other hand


class Network(nn.Module):
    """A flax module of one observation. `make_network` builds it from a config.

    The methods that take `params` are pure functions of one game: `init_params`, `forward`,
    `build_deck` and `pick_log_probs`. Use `jax.vmap` for many.
    """

    rules: Rules
    encoder: nn.Module
    builds_decks: bool
    dtype: DTypeLike = jnp.float32
    deck_input: nn.Module | None = None
    attends_to_pool: bool = False
    uses_outcomes: bool = True
    informs_critic: bool = True
    bounds_value: bool = True
    guesses_hand: bool = False
    deck_width: int = 32
    sees_curve: bool = False
    turn_memory: nn.Module | None = None
    values_creatures: bool = True
    products: bool = True
    learns_card_values: bool = True

    def setup(self) -> None:
        self.action_head = ActionHead(self.uses_outcomes, self.dtype)
        self.creature_head = CreatureHead(self.dtype)
        self.value_head = dense(1, self.dtype, "value_head", gain=0.1, bias=not self.bounds_value)
        self.hidden_card = dense(CRITIC_WIDTH, self.dtype, "hidden_card")
        self.informed = dense(CRITIC_WIDTH, self.dtype, "informed")
        self.informed_head = dense(1, self.dtype, "informed_head", gain=0.1)
        self.deck_head = DeckHead(
            self.rules,
            self.deck_width,
            self.attends_to_pool,
            self.dtype,
            self.sees_curve,
            self.products,
            self.learns_card_values,
        )
        self.hand_head = HandHead(self.dtype)

    @property
    def cpu_tile(self) -> int | None:
        """The most positions that the encoder wants at a time, if it says."""
        return getattr(self.encoder, "cpu_tile", None)

    def encode(self, observation: Observation) -> Encoding:
        inputs = self.deck_input, self.turn_memory
        extras = [module(observation) for module in inputs if module is not None]
        return self.encoder(observation, *extras)

    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        require_one_observation(observation)
        encoding = self.encode(observation)
        has_embeddings = all(part is not None for part in encoding)
        by_creature = self.values_creatures and self.uses_outcomes and has_embeddings
        logits = (self.creature_head if by_creature else self.action_head)(
            encoding, observation.position
        )
        lead = privileged_lead = materialize(self.value_head(encoding.summary)[0])
        if enemy_hand is not None and self.informs_critic:
            next_mana = observation.position.enemy.max_mana + 1
            hidden = nn.relu(
                self.hidden_card(hand_features(enemy_hand, next_mana, products=self.products))
            )
            hidden = materialize(hidden).sum(axis=0) / 4
            both = nn.relu(self.informed(jnp.concatenate([encoding.summary, hidden])))
            privileged_lead += self.informed_head(both)[0]
        values = [each.astype(jnp.float32) for each in (lead, privileged_lead)]
        if self.bounds_value:
            values = list(map(jnp.tanh, values))
        return Output(masked(logits, observation.legal_action_mask), *values)

    def hand_log_probs(
        self, observation: Observation, history: PoolHistory
    ) -> Float[Array, " pool"]:
        return self.hand_head(self.encode(observation).summary, history)

    @nn.nowrap
    def in_own_precision(self, params: Params) -> Params:
        """For a loop that would otherwise have each layer convert its weights in every step."""
        return jax.tree.map(lambda weights: weights.astype(self.dtype), params)

    @nn.nowrap
    def forward(
        self, params: Params, observation: Observation, enemy_hand: Card | None = None
    ) -> Output:
        """The masked `logits` [145] and the `value` [] of a position in a battle.

        Its `informed_value` [], the privileged critic's, also sees `enemy_hand` [8] if given.
        """
        return cast(Output, self.apply({"params": params}, observation, enemy_hand))

    @nn.nowrap
    def guess_hand(self, params: Params, observation: Observation, history: PoolHistory) -> Any:
        return self.apply({"params": params}, observation, history, method="hand_log_probs")

    @nn.nowrap
    def pick_log_probs(self, params: Params, pool: Pool, picks: Array) -> Any:
        """[30, pool]: the log-probabilities that stood before each of the given picks [30]."""
        return self.apply({"params": params}, method=lambda bound: bound.deck_head(pool, picks))

    @nn.nowrap
    def pick_logits(self, params: Params, pool: Pool, picks: Array) -> Any:
        """[30]: the logit of each of the given picks, after those before it."""
        return self.apply(
            {"params": params}, method=lambda bound: bound.deck_head.of_picks(pool, picks)
        )

    @nn.nowrap
    def offer_logits(self, params: Params, offer: Card, picked: Card) -> Any:
        return self.apply(
            {"params": params}, method=lambda bound: bound.deck_head.offer_logits(offer, picked)
        )

    @nn.nowrap
    def build_deck(
        self, params: Params, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> Any:
        """A deck's places in the pool [30], and their log-probabilities [30].

        Without a key, it makes the likeliest picks.
        """
        return self.apply(
            {"params": params}, method=lambda bound: bound.deck_head.build(key, pool, temperature)
        )

    @nn.nowrap
    def expected_copies(
        self, params: Params, pool: Pool, temperature: ArrayLike, bonus: Array
    ) -> Any:
        return self.apply(
            {"params": params},
            method=lambda bound: bound.deck_head.expected_copies(pool, temperature, bonus),
        )

    @nn.nowrap
    def init_params(self, key: PRNGKeyArray) -> Params:
        """New weights for every part, the deck head included."""
        require_one_key("init_params", key)
        env = Env(self.rules)
        state = jax.eval_shape(env.init, key)
        observation = zeros(jax.eval_shape(env.observe, state)._replace(offer=None))
        pool = zeros(state.building.pool)

        def use_every_weight(bound: Network) -> None:
            bound(observation, observation.position.hand)
            if self.guesses_hand:
                bound.hand_log_probs(observation, PoolHistory(pool, pool.cost, pool.cost))
            if self.builds_decks:
                bound.deck_head(pool, jnp.zeros(DECK_SIZE, jnp.int32))

        # Philox compiles several times faster than the default generator, once for each layer.
        words = jax.random.key_data(key)
        words = words if words.size == 2 else jax.random.key_data(split(key)[0])
        key = jax.random.wrap_key_data(words, impl="philox4x32")
        return self.init(key, method=use_every_weight)["params"]
