"""How a network is built: from a config, or around a user's module, which is vetted first."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError
from flax.traverse_util import flatten_dict
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxlocm.config.schema import Config
from jaxlocm.env.observation import Observation
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import is_deck_file
from jaxlocm.nets.encoder import DeepSets
from jaxlocm.nets.heads import (
    CreatureHead,
    Critic,
    DeckHead,
    FlatHead,
    LethalHead,
    WholeDeckHead,
    masked,
)
from jaxlocm.nets.network import Carry, Network, Output, RecurrentNetwork
from jaxlocm.system.errors import JaxlocmError, require_type
from jaxlocm.system.user_code import Registry, fingerprint
from jaxlocm.xla.guards import RAW_KEY, usual_settings

EncoderFactory = Callable[[Config], nn.Module]
Module = TypeVar("Module", bound=nn.Module)

ENCODERS = Registry(
    "encoder",
    {
        "deep-sets": "jaxlocm.nets.building:deep_sets",
        "set-transformer": "jaxlocm.methods.encoders:set_transformer",
        "mlp": "jaxlocm.methods.encoders:mlp",
        "mlp-shuffled": "jaxlocm.methods.encoders:mlp",  # it is the rollout that shuffles
        "mlp-slots": "jaxlocm.methods.encoders:slot_mlp",
    },
    "a flax module",
)


def register_encoder(name: str, factory: EncoderFactory) -> None:
    """Makes `encoder = name` mean `factory(config)`, a flax module that returns an `Encoding`.

    Raises:
        JaxlocmError: if `name` is that of a built-in encoder.
    """
    ENCODERS.add(name, factory)


def make_network(config: Config) -> Network:
    """The network that `config` describes, without weights: `init_params(key)` makes those.

    Raises:
        JaxlocmError: if the config's encoder is not registered, or has state or chance.
    """
    require_type("config", config, Config, "a Config, from load_config")
    return _vetted(_assembled(config))


def _assembled(config: Config) -> Network:
    rules, dtype = config.game, jnp.dtype(config.precision)
    is_privileged = config.critic == "informed" and not config.is_q_learning
    critic = Critic(
        products=config.product_features,
        is_privileged=is_privileged,
        is_bounded=is_privileged and config.shaping == "none",
        asks_policy=config.relations and not config.is_q_learning,
        dtype=dtype,
    )
    deck_head = (WholeDeckHead if config.deck_head == "whole" else DeckHead)(
        rules,
        config.deck_width,
        config.deck_depth,
        products=config.product_features,
        sees_curve=config.deck_curve,
        dtype=dtype,
    )
    lethal_head = LethalHead(shares_weights=config.action_head != "flat", dtype=dtype)
    network = Network(
        rules,
        ENCODERS[config.encoder](config),
        dtype,
        lethal_head=lethal_head if config.lethal_features else None,
        creature_head=CreatureHead(dtype, config.relations),
        action_head=FlatHead(dtype),
        critic=critic,
        deck_head=deck_head if config.learns_decks else None,
        **knowledge_of(config),
    )
    # Each is a function `(network, config) -> network`. The inputs' order is the encoder's.
    methods = {
        "heads:with_action_head": config.action_head != "creatures" or not config.outcome_features,
        "heads:with_policy_deck_head": config.deck_head == "policy",
        "heads:with_hand_head": config.hand_weight > 0,
        "encoders:with_attention_to_pool": config.encoder == "set-transformer",
        "memory:with_deck_input": config.deck_input != "none",
        "memory:with_turn_memory": config.memory_turns > 0,
        "memory:with_history_input": config.history,
        "memory:with_gru": config.memory == "gru",
    }
    for name, is_wanted in methods.items():
        if is_wanted:
            network = pkgutil.resolve_name(f"jaxlocm.methods.{name}")(network, config)
    return network


def deep_sets(config: Config) -> nn.Module:
    dtype = jnp.dtype(config.precision)
    return DeepSets(config.width, config.depth, dtype, config.product_features, config.relations)


def knowledge_of(config: Config) -> dict[str, Any]:
    """The fields of a network that say what it must be shown."""
    has_pool = not is_deck_file(config.decks)
    return {"sees_history": config.history, "sees_pool": config.history and has_pool}


def fields_of(module: nn.Module) -> dict[str, Any]:
    """Without those that say where flax has put it."""
    names = (field.name for field in dataclasses.fields(module) if field.init)
    return {name: getattr(module, name) for name in names if name not in ("parent", "name")}


def is_described_by(config: Config, network: Network) -> bool:
    """Whether `make_network` would build an agent's network again."""
    built = for_play(_assembled(config))
    # A factory may define its class anew at each call, and the code is then all that is the same.
    is_same_code = built.fingerprint is not None and built.fingerprint == network.fingerprint
    if not (is_same_code or built.encoder == network.encoder):
        return False
    return network.clone(encoder=None) == built.clone(encoder=None)


# An agent's network


def for_play(network: Network) -> Network:
    """In float32, with products that no GPU rounds, so that it plays the same moves anywhere."""
    if network.is_playing:
        return network
    if not (network.is_ours or network.fingerprint):
        network = _identified(network)
    known = {"is_ours": network.is_ours, "fingerprint": network.fingerprint}
    return _in_float32(network).clone(is_playing=True, **known)


def _identified(network: Network) -> Network:
    """Saying whose code it holds. The precision is no part of that, as it is the same in play."""
    code = fingerprint(_in_float32(network))
    is_ours = code is None and type(network.encoder).__module__.startswith("jaxlocm.")
    return network.clone(is_ours=is_ours, fingerprint=code)


def _in_float32(module: Module) -> Module:
    """With float32 in every field that names half precision, in its submodules too."""
    changes = {}
    for name, value in fields_of(module).items():
        leaves, structure = jax.tree.flatten(value)
        widened = leaves if name == "param_dtype" else list(map(_widened, leaves))
        if any(new is not old for new, old in zip(widened, leaves, strict=True)):
            changes[name] = jax.tree.unflatten(structure, widened)
    return module.clone(**changes) if changes else module


def _widened(value: Any) -> Any:
    halves = "bfloat16", "float16"
    if isinstance(value, nn.Module):
        return _in_float32(value)
    if isinstance(value, Config) and value.precision in halves:
        return value.model_copy(update={"precision": "float32"})
    if isinstance(value, str) and value in halves:
        return "float32"
    if isinstance(value, np.dtype) and value.name in halves:
        return jnp.dtype("float32")
    if isinstance(value, type) and value.__name__ in halves:
        return jnp.float32
    return value


# A user's network


class CustomNetwork(Network):
    """Its `encoder` gives the logits and the value itself. The deck head is still ours."""

    def encode(self, observation: Observation) -> Any:
        return self.encoder(self.as_in_training(observation))

    @nn.nowrap
    def read_out(self, encoding: Any, observation: Observation, enemy_hand: Card | None) -> Output:
        result = encoding
        if hasattr(result, "logits") and hasattr(result, "value"):
            result = result.logits, result.value
        shapes = jax.tree.map(jnp.shape, result)
        wanted = (observation.position.layout.num_actions,)
        if shapes not in ((wanted, ()), (wanted, (1,))):
            raise JaxlocmError(
                f"network: {type(self.encoder).__name__} must return the logits and the value of "
                f"one observation, with the shapes {wanted} and (), not {shapes}"
            )
        logits = masked(result[0].astype(jnp.float32), observation.legal_action_mask)
        value = result[1].astype(jnp.float32).reshape(())
        return Output(logits, value, value)


class RecurrentCustomNetwork(RecurrentNetwork, CustomNetwork):
    """Its `encoder` maps `(carry, observation)` to `(carry, (logits, value))`."""

    @nn.nowrap
    def first_carry(self) -> Carry:
        with jax.enable_x64(False):
            carry = self.encoder.first_carry()
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)

    def perceive(self, observation: Observation) -> tuple[None, Observation]:
        return None, self.as_in_training(observation)

    def recur(self, carry: Carry, inputs: Observation) -> tuple[Carry, Any]:
        name = f"network: {type(self.encoder).__name__}"
        result = self.encoder(carry, inputs)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise JaxlocmError(f"{name} has a carry, so it must return carry, (logits, value)")
        returned, decision = result
        self.require_carry(returned, f"{name}: the carry that it returns")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), returned, carry), decision

    def decide(
        self, encoding: None, recalled: Any, observation: Observation, enemy_hand: Card | None
    ) -> Output:
        return self.read_out(recalled, observation, enemy_hand)


def network_for(config: Config, given: nn.Module | None) -> Network:
    """The config's network, or a user's, which must be able to do what the config asks."""
    if given is None:
        return make_network(config)
    if not isinstance(given, nn.Module):
        raise JaxlocmError(
            "network must be an instance of a flax.linen module, or an NNX class through "
            f"nnx.bridge.to_linen, not {given!r:.60}"
        )
    network = given if isinstance(given, Network) else _around(given, config)
    if config.memory != "none" and not network.is_recurrent:
        raise JaxlocmError("the network has no carry; give it first_carry, or set memory to none")
    if config.history != network.sees_history:
        raise JaxlocmError(f"the network was made with history = {network.sees_history}; set that")
    if network.rules.version != config.rules:
        raise JaxlocmError(f"the network is for LOCM {network.rules.version}, not {config.rules}")
    if config.learns_decks and not network.builds_decks:
        raise JaxlocmError("the network has no deck head; set decks to a builder or a file")
    if config.hand_weight and not any(head.stored_as == "hand_head" for head in network.heads):
        raise JaxlocmError("the network has no head that guesses the hand; set hand_weight to 0")
    return _vetted(network.clone(is_playing=False)).resized(config.sizes)


def _around(module: nn.Module, config: Config) -> Network:
    ours = _assembled(config.model_copy(update={"encoder": "deep-sets"}))
    kind = RecurrentCustomNetwork if hasattr(type(module), "first_carry") else CustomNetwork
    return kind(ours.rules, module, ours.dtype, deck_head=ours.deck_head, **knowledge_of(config))


ALONE = "A network sees one position at a time, and only its params are trained and saved"


@usual_settings()
def _vetted(network: Network) -> Network:
    """With its fingerprint. Layers with state or chance are refused: NNX's would fail silently."""
    network = _identified(network)
    if network.is_ours:
        return network
    if not isinstance(network, CustomNetwork):
        _check_encoder(network)
    try:
        variables = jax.eval_shape(network.init_variables, RAW_KEY)
    except NameError as error:
        if "unbound axis name" not in str(error):
            raise
        raise JaxlocmError(f"network: it reduces over a batch ({error}). {ALONE}") from None
    run = jax.make_jaxpr(lambda *arguments: _run_without_state(network, *arguments))
    program = run(RAW_KEY, variables, *network.input_shapes()).jaxpr
    _, (reads_the_key, *_) = dce_jaxpr(program, [True] * len(program.outvars))
    if reads_the_key:
        raise JaxlocmError(
            "network: it draws random numbers, as dropout does, but a move must be learned from "
            "with the probability that it was played with. Remove that layer, or make it "
            "deterministic"
        )
    return network


def _check_encoder(network: Network) -> None:
    kind = type(network.encoder)
    if hasattr(kind, "first_carry"):
        raise JaxlocmError(
            f"encoder: {kind.__name__} has first_carry, which only a whole network can have; "
            "memory = 'gru' makes any encoder recurrent"
        )
    try:
        inspect.signature(kind.__call__).bind("self", "observation", *network.inputs)
    except TypeError:
        raise JaxlocmError(
            f"encoder: {kind.__name__} must take (observation, *extras), since history, "
            "deck_input and memory_turns each add a vector"
        ) from None


def _run_without_state(network: Network, words: Array, variables: Any, *inputs: Any) -> Any:
    """Every output of the network, which may write no variable and read none but its params."""

    def refusal(name: str) -> JaxlocmError:
        return JaxlocmError(
            f"network: it keeps state in {name}. {ALONE}; use a param, a constant or LayerNorm"
        )

    def apply(variables: Any, mutable: bool) -> Any:
        # Linen draws from "params" for any stream that it lacks, and NNX from "default".
        keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
        rngs = {"params": keys[0], "default": keys[1]}
        method = "use_every_weight"
        return network.apply(variables, *inputs, rngs=rngs, method=method, mutable=mutable)

    outputs, after = apply(variables, mutable=True)
    after = flatten_dict(after)
    for path, value in flatten_dict(variables).items():
        is_sown = isinstance(value, tuple)  # it is only written, and may be dropped
        if path[0] != "params" and not is_sown and _identities(value) != _identities(after[path]):
            raise refusal("/".join(path))
    if collections := variables.keys() - {"params"}:
        try:
            apply({"params": variables["params"]}, mutable=False)
        except FlaxError:
            raise refusal(", ".join(sorted(collections))) from None
    return outputs


def _identities(tree: Any) -> list[int]:
    return list(map(id, jax.tree.leaves(tree)))
