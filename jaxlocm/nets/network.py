"""The whole network: an encoder, and heads for the move, the value and the deck."""

import dataclasses
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.keys import RAW_KEY, key_words, require_one_key
from jaxlocm.arrays.ops import zeros
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, require_one_observation
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE, Rules
from jaxlocm.nets.action_heads import CreatureHead, FlatHead
from jaxlocm.nets.critic import Critic
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.encoder import Encoding
from jaxlocm.nets.former import TakesFormerKeywords
from jaxlocm.nets.hand_head import PoolHistory
from jaxlocm.nets.masking import masked

Params = Any


class Output(NamedTuple):
    logits: Float[Array, "145"]  # very low for illegal actions
    value: Float[Array, ""]  # the expected result for the player to move, from -1 to 1
    informed_value: Float[Array, ""]  # the privileged critic's, which knows the other hand


class Network(nn.Module, metaclass=TakesFormerKeywords):
    """A flax module of one observation. `make_network` builds it from a config.

    The methods that take `params` are pure functions of one game: `init_params`, `forward`,
    `build_deck` and `pick_log_probs`. Use `jax.vmap` for many.
    """

    rules: Rules
    encoder: nn.Module
    builds_decks: bool
    dtype: DTypeLike = jnp.float32
    deck_input: nn.Module | None = None
    turn_memory: nn.Module | None = None
    creature_head: nn.Module | None = CreatureHead()  # for an encoder that embeds every card
    action_head: nn.Module = FlatHead()  # otherwise
    critic: nn.Module = Critic()
    deck_head: DeckHead = DeckHead()
    hand_head: nn.Module | None = None
    # Of what a user's code in it computes, so that `jit` sees a change to that code.
    fingerprint: str | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """Each head gets the network's rules and precision, if it has a field for them."""
        for name in ("creature_head", "action_head", "critic", "deck_head", "hand_head"):
            if (head := getattr(self, name)) is not None:
                ours = {key: getattr(self, key) for key in ("rules", "dtype") if hasattr(head, key)}
                setattr(self, name, head.clone(name=None, **ours))
        super().__post_init__()

    def setup(self) -> None:
        nn.share_scope(self, self.critic)  # checkpoints store its layers at the top

    @property
    def guesses_hand(self) -> bool:
        return self.hand_head is not None

    @property
    def learns_card_values(self) -> bool:
        return self.deck_head.learns_values

    @property
    def cpu_tile(self) -> int | None:
        """The most positions that the encoder wants at a time, if it says."""
        return getattr(self.encoder, "cpu_tile", None)

    def encode(self, observation: Observation) -> Encoding:
        inputs = self.deck_input, self.turn_memory
        extras = [module(observation) for module in inputs if module is not None]
        return self.encoder(observation, *extras)

    @usual_settings()
    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        require_one_observation(observation)
        encoding, position = self.encode(observation), observation.position
        has_embeddings = all(part is not None for part in encoding)
        head = (has_embeddings and self.creature_head) or self.action_head
        logits = masked(head(encoding, position).astype(jnp.float32), observation.legal_action_mask)
        return Output(logits, *self.critic(encoding.summary, logits, position, enemy_hand))

    def hand_log_probs(self, observation: Observation, history: PoolHistory) -> Array:
        assert self.hand_head is not None
        return self.hand_head(self.encode(observation).summary, history)

    @nn.nowrap
    def _deck_head(self, params: Params) -> DeckHead:
        return self.deck_head.bind({"params": params.get("deck_head", {})})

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
    @usual_settings()
    def pick_log_probs(self, params: Params, pool: Pool, picks: Array) -> Any:
        """[30, pool]: the log-probabilities that stood before each of the given picks [30]."""
        return self._deck_head(params)(pool, picks)

    @nn.nowrap
    @usual_settings()
    def pick_logits(self, params: Params, pool: Pool, picks: Array) -> Any:
        """[30]: the logit of each of the given picks, after those before it."""
        return self._deck_head(params).of_picks(pool, picks)

    @nn.nowrap
    @usual_settings()
    def offer_logits(self, params: Params, offer: Card, picked: Card) -> Any:
        return self._deck_head(params).offer_logits(offer, picked)

    @nn.nowrap
    @usual_settings()
    def build_deck(
        self, params: Params, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> Any:
        """A deck's places in the pool [30], and their log-probabilities [30].

        Without a key, it makes the likeliest picks.
        """
        return self._deck_head(params).build(key, pool, temperature)

    @nn.nowrap
    @usual_settings()
    def expected_copies(
        self, params: Params, pool: Pool, temperature: ArrayLike, bonus: Array
    ) -> Any:
        return self._deck_head(params).expected_copies(pool, temperature, bonus)

    @nn.nowrap
    def init_params(self, key: PRNGKeyArray) -> Params:
        """New weights for every part, the deck head included."""
        require_one_key("init_params", key)
        return self._init_variables(key)["params"]

    @nn.nowrap
    @usual_settings()
    def _init_variables(self, key: PRNGKeyArray) -> Any:
        # Philox compiles several times faster than the default generator, once for each layer.
        words = key_words(key)
        words = words if words.size == 2 else key_words(split(key)[0])
        key, other = (jax.random.wrap_key_data(x, impl="philox4x32") for x in (words, ~words))
        rngs = {"params": key, "default": other}  # NNX takes its other streams from the second
        return self.init(rngs, *zeros(self._input_shapes()), method=Network._use_every_weight)

    @nn.nowrap
    def _input_shapes(self) -> tuple[Observation, Pool]:
        env = Env(self.rules)
        state = jax.eval_shape(env.init, RAW_KEY)
        return jax.eval_shape(env.observe, state)._replace(offer=None), state.building.pool

    @nn.nowrap
    def _use_every_weight(self, observation: Observation, pool: Pool) -> list:
        outputs: list = [self(observation, observation.position.hand)]
        if self.guesses_hand:
            outputs += [self.hand_log_probs(observation, PoolHistory(pool, pool.cost, pool.cost))]
        if self.builds_decks:
            outputs += [self.deck_head(pool, jnp.zeros(DECK_SIZE, jnp.int32))]
        return outputs
