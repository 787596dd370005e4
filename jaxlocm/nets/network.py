"""The whole network: an encoder, and heads for the move, the value and the deck."""

import dataclasses
from typing import Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped

from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, has_choice, require_one_observation
from jaxlocm.env.state import plays_of
from jaxlocm.game.arrays import select, split, zeros
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE, Rules
from jaxlocm.methods.former import TakesFormerKeywords
from jaxlocm.methods.hand_head import PoolHistory
from jaxlocm.methods.memory import GRU
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.encoder import Encoding
from jaxlocm.nets.heads import CreatureHead, Critic, FlatHead, masked
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.guards import RAW_KEY, key_words, require_one_key, usual_settings

HEADS = "creature_head", "action_head", "lethal_head", "critic", "deck_head", "hand_head"

Params = Any
Carry = Any
"""What a recurrent network remembers of one seat's game. Any other network's is `()`."""


class Output(NamedTuple):
    logits: Float[Array, "145"]  # very low for illegal actions
    value: Float[Array, ""]  # the expected result for the player to move, from -1 to 1
    informed_value: Float[Array, ""]  # the privileged critic's, which knows the other hand


class Network(nn.Module, metaclass=TakesFormerKeywords):
    """A flax module of one observation. `make_network` builds it from a config.

    The methods that take `params` are pure functions of one game: `init_params`, `forward`,
    `step`, `build_deck` and `pick_log_probs`. Use `jax.vmap` for many.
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
    sees_history: bool = False  # it needs the plays
    sees_pool: bool = False  # and the pool, unless it learns from given decks, which have none
    history_input: nn.Module | None = None
    memory: GRU | None = None
    lethal_head: nn.Module | None = None
    # Of what a user's code in it computes, so that `jit` sees a change to that code.
    fingerprint: str | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        """Each head gets the network's rules and precision, if it has a field for them."""
        for name in HEADS:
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

    @property
    def is_recurrent(self) -> bool:
        return self.memory is not None

    @nn.nowrap
    def first_carry(self) -> Carry:
        """The carry with which each seat starts a game: `()` unless the network is recurrent."""
        return () if self.memory is None else np.zeros(self.memory.size, np.float32)

    @nn.nowrap
    def _as_in_training(self, observation: Any) -> Any:
        """It is shown no less of the history than it learns with, and no pool if it has none."""
        if not self.sees_history:
            return observation
        if plays_of(observation) is None:
            raise JaxlocmError(
                "this network has history = true, and the observation lacks the plays: take it "
                "from env.observe_with_clues, in a game that make(..., history=True) has dealt, "
                "or ask for it by with_clues(in_order=True)"
            )
        if self.sees_pool and observation.pool is None:
            raise JaxlocmError(
                "this network has history = true and learned with the pool, but given decks have "
                "none: fine-tune it on them, by `jaxlocm train --init AGENT --decks FILE.csv`"
            )
        return observation if self.sees_pool else observation._replace(pool=None)

    @nn.nowrap
    def _refuse_without_carry(self) -> None:
        if self.is_recurrent:
            raise JaxlocmError(
                "this network is recurrent, so one observation is not enough: call step, with "
                "network.first_carry() at a game's start and then with the carry that it returns"
            )

    def encode(self, observation: Observation) -> Encoding:
        observation = self._as_in_training(observation)
        inputs = self.deck_input, self.turn_memory, self.history_input
        extras = [module(observation) for module in inputs if module is not None]
        return self.encoder(observation, *extras)

    @usual_settings()
    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        require_one_observation(observation)
        self._refuse_without_carry()
        return self._heads(self.encode(observation), observation, enemy_hand)

    @nn.nowrap
    def _heads(
        self, encoding: Encoding, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        position, for_wins = observation.position, 0
        if self.lethal_head is not None:
            summary, for_wins = self.lethal_head(encoding.summary, observation)
            encoding = encoding._replace(summary=summary)
        has_embeddings = all(part is not None for part in encoding)
        head = (has_embeddings and self.creature_head) or self.action_head
        logits = head(encoding, position).astype(jnp.float32) + for_wins
        logits = masked(logits, observation.legal_action_mask)
        return Output(logits, *self.critic(encoding.summary, logits, position, enemy_hand))

    # A recurrent step has three parts, so that learning need loop only over the middle one.
    def perceive(self, observation: Observation) -> tuple[Any, Any]:
        """What `decide` needs of the observation, and what `remember` does."""
        assert self.memory is not None
        encoding = self.encode(observation)
        return encoding, self.memory.inputs(encoding.summary)

    def remember(self, carry: Carry, inputs: Any, chooses: Bool[Array, ""]) -> tuple[Carry, Any]:
        """A forced pass leaves no trace, as only some environments ask a player for it."""
        after, recalled = self._recur(carry, inputs)
        return select(chooses, after, carry), recalled

    def _recur(self, carry: Carry, inputs: Any) -> tuple[Carry, Any]:
        assert self.memory is not None
        return (self.memory(carry, inputs),) * 2

    def decide(
        self, encoding: Any, recalled: Any, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        assert self.memory is not None
        return self._heads(self.memory.recall(encoding, recalled), observation, enemy_hand)

    def _step(
        self, carry: Carry, observation: Observation, enemy_hand: Card | None
    ) -> tuple[Carry, Output]:
        encoding, inputs = self.perceive(observation)
        carry, recalled = self.remember(carry, inputs, has_choice(observation))
        return carry, self.decide(encoding, recalled, observation, enemy_hand)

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
    @usual_settings()
    def step(
        self, params: Params, carry: Carry, observation: Observation, enemy_hand: Card | None = None
    ) -> tuple[Carry, Output]:
        """The seat's next carry, and what `forward` gives. A recurrent network has only this.

        Call it for each of a seat's moves in a game, in order, starting from `first_carry()`.
        """
        if not self.is_recurrent:
            return carry, self.forward(params, observation, enemy_hand)
        require_one_observation(observation)
        self._require_carry(carry, "step: carry")
        inputs = carry, observation, enemy_hand
        return cast(tuple, self.apply({"params": params}, *inputs, method="_step"))

    @nn.nowrap
    def _require_carry(self, carry: Carry, name: str) -> None:
        given, wanted = (jax.tree.map(np.shape, each) for each in (carry, self.first_carry()))
        if given != wanted or not jax.tree.leaves(carry):
            raise JaxlocmError(
                f"{name} must be arrays with the shapes of first_carry(), {wanted}, not {given}"
            )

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
        env = Env(self.rules, history=self.sees_history)
        state = jax.eval_shape(env.init, RAW_KEY)
        observe = env.observe_with_clues if self.sees_history else env.observe
        return jax.eval_shape(observe, state)._replace(offer=None), state.building.pool

    @nn.nowrap
    def _use_every_weight(self, observation: Observation, pool: Pool) -> list:
        inputs = observation, observation.position.hand
        outputs: list = [
            self._step(jax.tree.map(jnp.asarray, self.first_carry()), *inputs)
            if self.is_recurrent
            else self(*inputs)
        ]
        if self.guesses_hand:
            outputs += [self.hand_log_probs(observation, PoolHistory(pool, pool.cost, pool.cost))]
        if self.builds_decks:
            outputs += [self.deck_head(pool, jnp.zeros(DECK_SIZE, jnp.int32))]
        return outputs
