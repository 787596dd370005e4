"""The whole network: an encoder, and heads for the move, the value and the deck."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, PRNGKeyArray, Shaped, UInt32

from jaxlocm.env.environment import Env
from jaxlocm.env.observation import (
    Observation,
    battle_mask,
    has_choice,
    require_one_observation,
    sizes_shown,
)
from jaxlocm.game.arrays import select, split, zeros
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import Layout, Rules, Sizes
from jaxlocm.nets.encoder import Encoding
from jaxlocm.nets.heads import Critic, DeckHead, FlatHead, masked
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import RAW_KEY, full_precision, key_words, require_one_key, usual_settings

Params = Any
Carry = Any
"""What a recurrent network remembers of one seat's game. Any other network's is `()`."""

Method = TypeVar("Method", bound=Callable[..., Any])


class Output(NamedTuple):
    logits: Float[Array, "145"]  # very low for illegal actions
    value: Float[Array, ""]  # the expected result for the player to move, from -1 to 1
    informed_value: Float[Array, ""]  # the privileged critic's, which knows the other hand


class Plugin(nn.Module):
    """A module that a method adds to a network's `inputs` or to its `heads`."""

    stored_as: ClassVar[str]  # the name of its weights

    def use_every_weight(self, summary: Array, pool: Pool) -> Any:
        """A head is called only by its method, so here it shows flax which weights it has."""


def entry_point(method: Method) -> Method:
    """Runs a network's method under JAX's usual settings, and an agent's in full precision.

    Ours is traced once for all the programs that use it. A user's may have changed, or not hash.
    """
    jitted = jax.jit(method, static_argnums=0, inline=True)

    @functools.wraps(method)
    def guarded(network: "Network", *arguments: Any, **named: Any) -> Any:
        may_have_changed = network.is_playing and not network.is_ours
        if may_have_changed and network.fingerprint != fingerprint(network):
            raise JaxlocmError(
                f"the code of {type(network.encoder).__name__} has been edited since this agent's "
                "weights were made, so they may mean something else now. Restore it, or train anew"
            )
        with full_precision() if network.is_playing else usual_settings():
            return (jitted if network.is_ours else method)(network, *arguments, **named)

    return cast(Method, nn.nowrap(guarded))


class Network(nn.Module):
    """A flax module of one observation. `make_network` builds it from a config.

    The methods that take `params` are pure functions of one game: `init_params`, `forward`,
    `step`, `build_deck` and `pick_log_probs`. Use `jax.vmap` for many.
    """

    rules: Rules
    encoder: nn.Module
    dtype: DTypeLike = jnp.float32
    lethal_head: nn.Module | None = None
    creature_head: nn.Module | None = None  # for an encoder that embeds every card
    action_head: nn.Module = FlatHead()  # otherwise
    critic: nn.Module = Critic()
    deck_head: DeckHead | None = None
    inputs: tuple[Plugin, ...] = ()  # each makes a vector of the observation, for the encoder
    heads: tuple[Plugin, ...] = ()
    sees_history: bool = False  # it needs the plays
    sees_pool: bool = False  # and the pool, unless it learns from given decks, which have none
    is_ours: bool = False  # it is known to hold no code of a user's or of another library
    is_playing: bool = False  # it is an agent's, whose products no GPU may round
    # Of a user's code in it, so that `jit` and a saved agent notice a change to that code.
    fingerprint: str | None = dataclasses.field(default=None, repr=False)

    is_recurrent: ClassVar[bool] = False

    def setup(self) -> None:
        nn.share_scope(self, self.critic)  # checkpoints store its layers at the top
        self.bound_inputs = [each.clone(parent=self, name=each.stored_as) for each in self.inputs]
        self.bound_heads = [each.clone(parent=self, name=each.stored_as) for each in self.heads]

    @nn.nowrap
    def clone(self, **changes: Any) -> Self:
        """With another encoder, it is yet to be vetted and to be made ready for play."""
        if "encoder" in changes:
            changes = {"is_ours": False, "is_playing": False, "fingerprint": None} | changes
        return super().clone(**changes)

    @nn.nowrap
    def resized(self, sizes: Sizes) -> Self:
        """For a game of these sizes, which it can play only if no weight belongs to a slot."""
        own = self.rules.sizes
        if sizes == own:
            return self
        for name in (*Layout._fields, "deck_size"):  # one at a time, as two changes could cancel
            had, asked = getattr(own, name), getattr(sizes, name)
            if asked != had and not self._has_same_weights(own._replace(**{name: asked})):
                raise JaxlocmError(
                    f"this network cannot play {name} = {asked}: it learned with {had}, and has "
                    "weights that belong to those slots, as an MLP or a flat action head does"
                )
        return self._in_game(sizes)

    @nn.nowrap
    def _in_game(self, sizes: Sizes) -> Self:
        rules = self.rules.resized(sizes)
        deck_head = self.deck_head and self.deck_head.clone(rules=rules)
        return self.clone(rules=rules, deck_head=deck_head)

    @nn.nowrap
    def _has_same_weights(self, sizes: Sizes) -> bool:
        own = jax.tree.map(np.shape, shapes_of(self))
        try:
            return own == jax.tree.map(np.shape, shapes_of(self._in_game(sizes)))
        except (TypeError, ValueError, JaxlocmError):  # a user's code counts on the shapes it had
            return False

    @nn.nowrap
    def facing(self, observation: Observation) -> Self:
        """For the game that one observation is of."""
        require_one_observation(observation)
        if observation.legal_action_mask.size < observation.position.layout.num_actions:
            raise JaxlocmError("an agent plays LOCM, and this observation is of another game")
        return self.resized(sizes_shown(observation, self.rules.sizes))

    @property
    def builds_decks(self) -> bool:
        return self.deck_head is not None

    @property
    def learns_card_values(self) -> bool:
        return self.deck_head is not None and self.deck_head.learns_values

    @property
    def sees_whole_decks(self) -> bool:
        return self.deck_head is not None and self.deck_head.sees_whole_decks

    @property
    def cpu_tile(self) -> int | None:
        """The most positions that the encoder wants at a time, if it says."""
        return getattr(self.encoder, "cpu_tile", None)

    @usual_settings()
    def __call__(
        self, observation: Observation, enemy_hand: Shaped[Card, "8"] | None = None
    ) -> Output:
        require_one_observation(observation)
        self.refuse_without_carry()
        return self.read_out(self.encode(observation), observation, enemy_hand)

    def encode(self, observation: Observation) -> Encoding:
        observation = self.as_in_training(observation)
        return self.encoder(observation, *(each(observation) for each in self.bound_inputs))

    @nn.nowrap
    def read_out(
        self, encoding: Encoding, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        position = observation.position
        for_wins = 0
        if self.lethal_head is not None:
            summary, for_wins = self.lethal_head(encoding.summary, observation)
            encoding = encoding._replace(summary=summary)
        head = self.action_head
        if self.creature_head is not None and encoding.has_embeddings:
            head = self.creature_head
        logits = head(encoding, position).astype(jnp.float32) + for_wins
        logits = masked(logits, observation.legal_action_mask)
        return Output(logits, *self.critic(encoding.summary, logits, position, enemy_hand))

    @nn.nowrap
    def as_in_training(self, observation: Observation) -> Observation:
        """It is shown no less of the history than it learns with, and no pool if it has none."""
        observation = observation._replace(legal_action_mask=battle_mask(observation))
        if not self.sees_history:
            return observation
        if observation.plays is None:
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
    def refuse_without_carry(self) -> None:
        if self.is_recurrent:
            raise JaxlocmError(
                "this network is recurrent, so one observation is not enough: call step, with "
                "network.first_carry() at a game's start and then with the carry that it returns"
            )

    # The battle

    @entry_point
    def forward(
        self, params: Params, observation: Observation, enemy_hand: Card | None = None
    ) -> Output:
        """The masked `logits` [145] and the `value` [] of a position in a battle.

        Its `informed_value` [], the privileged critic's, also sees `enemy_hand` [8] if given.
        """
        network = self.facing(observation)
        return cast(Output, network.apply({"params": params}, observation, enemy_hand))

    @entry_point
    def embed(self, params: Params, observation: Observation) -> Encoding:
        """What the encoder makes of a position in a battle."""
        network = self.facing(observation)
        return cast(Encoding, network.apply({"params": params}, observation, method="encode"))

    @nn.nowrap
    def step(
        self, params: Params, carry: Carry, observation: Observation, enemy_hand: Card | None = None
    ) -> tuple[Carry, Output]:
        """The seat's next carry, and what `forward` gives. A recurrent network has only this.

        Call it for each of a seat's moves in a game, in order, starting from `first_carry()`.
        """
        return carry, self.forward(params, observation, enemy_hand)

    @nn.nowrap
    def first_carry(self) -> Carry:
        """The carry with which each seat starts a game: `()` unless the network is recurrent."""
        return ()

    # The deck

    @entry_point
    def build_deck(
        self, params: Params, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> Any:
        """A deck's places in the pool [30], and their log-probabilities [30].

        Without a key, it makes the likeliest picks.
        """
        if pool.shape != (self.rules.pool_size,):
            raise JaxlocmError(f"this pool is not of the network's game, {self.rules.name}")
        return self._deck_head(params).build(key, pool, temperature)

    @entry_point
    def pick_log_probs(self, params: Params, pool: Pool, picks: Array) -> Any:
        """[30, pool]: the log-probabilities that stood before each of the given picks [30]."""
        return self._deck_head(params)(pool, picks)

    @entry_point
    def pick_logits(self, params: Params, pool: Pool, picks: Array) -> Array:
        return self._deck_head(params).of_picks(pool, picks)

    @entry_point
    def offer_logits(self, params: Params, offer: Card, picked: Card) -> Array:
        return self._deck_head(params).offer_logits(offer, picked)

    @entry_point
    def expected_copies(
        self, params: Params, pool: Pool, temperature: ArrayLike, bonus: Array
    ) -> Array:
        return self._deck_head(params).expected_copies(pool, temperature, bonus)

    @nn.nowrap
    def _deck_head(self, params: Params) -> DeckHead:
        if self.deck_head is None:
            raise JaxlocmError('this network has no deck head; it needs decks = "learned"')
        return self.deck_head.bind({"params": params["deck_head"]})

    # The weights

    @entry_point
    def init_params(self, key: PRNGKeyArray) -> Params:
        """New weights for every part, the deck head included."""
        require_one_key("init_params", key)
        words = key_words(key)
        return self.init_variables(words if words.size == 2 else key_words(split(key)[0]))["params"]

    @nn.nowrap
    def in_own_precision(self, params: Params) -> Params:
        """For a loop that would otherwise have each layer convert its weights in every step."""
        return jax.tree.map(lambda weights: weights.astype(self.dtype), params)

    @nn.nowrap
    def init_variables(self, words: UInt32[Array, "2"]) -> Any:
        # Philox compiles several times faster than the default generator, once for each layer.
        key, other = (jax.random.wrap_key_data(x, impl="philox4x32") for x in (words, ~words))
        rngs = {"params": key, "default": other}  # NNX takes its other streams from the second
        return self.init(rngs, *zeros(self.input_shapes()), method="use_every_weight")

    @nn.nowrap
    def input_shapes(self) -> tuple[Observation, Pool]:
        env = Env(self.rules, history=self.sees_history)
        state = jax.eval_shape(env.init, RAW_KEY)
        observe = env.observe_with_clues if self.sees_history else env.observe
        return jax.eval_shape(observe, state)._replace(offer=None), state.building.pool

    @nn.nowrap
    def use_every_weight(self, observation: Observation, pool: Pool) -> list:
        outputs = [self._first_move(observation, observation.position.hand)]
        for head in self.bound_heads:
            outputs.append(head.use_every_weight(self.encode(observation).summary, pool))
        if self.deck_head is not None:
            outputs.append(self.deck_head(pool, jnp.zeros(len(observation.deck), jnp.int32)))
        return outputs

    @nn.nowrap
    def _first_move(self, observation: Observation, enemy_hand: Card) -> Any:
        return self(observation, enemy_hand)


class RecurrentNetwork(Network):
    """Its step has three parts, so that learning need loop only over the middle one."""

    is_recurrent: ClassVar[bool] = True

    @abc.abstractmethod
    def perceive(self, observation: Observation) -> tuple[Any, Any]:
        """What `decide` needs of the observation, and what `remember` does."""

    @abc.abstractmethod
    def recur(self, carry: Carry, inputs: Any) -> tuple[Carry, Any]:
        """The next carry, and what `decide` is told of it."""

    @abc.abstractmethod
    def decide(
        self, encoding: Any, recalled: Any, observation: Observation, enemy_hand: Card | None
    ) -> Output: ...

    def remember(self, carry: Carry, inputs: Any, chooses: Bool[Array, ""]) -> tuple[Carry, Any]:
        """A forced pass leaves no trace, as only some environments ask a player for it."""
        after, recalled = self.recur(carry, inputs)
        return select(chooses, after, carry), recalled

    @entry_point
    def step(
        self, params: Params, carry: Carry, observation: Observation, enemy_hand: Card | None = None
    ) -> tuple[Carry, Output]:
        network = self.facing(observation)
        self.require_carry(carry, "step: carry")
        inputs = carry, observation, enemy_hand
        return cast(tuple, network.apply({"params": params}, *inputs, method="_move"))

    def _move(
        self, carry: Carry, observation: Observation, enemy_hand: Card | None
    ) -> tuple[Carry, Output]:
        encoding, inputs = self.perceive(observation)
        carry, recalled = self.remember(carry, inputs, has_choice(observation))
        return carry, self.decide(encoding, recalled, observation, enemy_hand)

    @nn.nowrap
    def _first_move(self, observation: Observation, enemy_hand: Card) -> Any:
        return self._move(jax.tree.map(jnp.asarray, self.first_carry()), observation, enemy_hand)

    @nn.nowrap
    def require_carry(self, carry: Carry, name: str) -> None:
        given = jax.tree.map(np.shape, carry)
        wanted = jax.tree.map(np.shape, self.first_carry())
        if given != wanted or not jax.tree.leaves(carry):
            raise JaxlocmError(
                f"{name} must be arrays with the shapes of first_carry(), {wanted}, not {given}"
            )


def shapes_of(network: Network) -> Params:
    return jax.eval_shape(network.init_params, RAW_KEY)
