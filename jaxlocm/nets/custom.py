"""A user's own network, which must be a function of its weights and one observation."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError
from flax.traverse_util import flatten_dict
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.game.battle import NUM_ACTIONS
from jaxlocm.game.cards import Card
from jaxlocm.nets.heads import masked
from jaxlocm.nets.network import Carry, Network, Output
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.xla.guards import RAW_KEY, is_typed_key, usual_settings

TRUSTED = "jaxlocm", "jax", "numpy"  # packages whose code does not change while a process runs


def reads_first_input(traced: ClosedJaxpr) -> bool:
    """Whether any result depends on it."""
    return dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1][0]


def fingerprint(traced: ClosedJaxpr) -> str:
    """Names the computation, with its constants.

    `jit` knows a function or a module by its identity and its fields, so it misses a change to a
    global, a closure or a class. With this among the static arguments, it misses none.
    """
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(traced)).encode())
    for constant in _constants(traced):
        if not isinstance(constant, jax.core.Tracer):
            words = jax.random.key_data(constant) if is_typed_key(constant) else constant
            digest.update(np.asarray(words).tobytes())
    return digest.hexdigest()[:16]


def _constants(part: Any) -> Iterator[Any]:
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        for equation in part.eqns:
            yield from (each.val for each in equation.invars if isinstance(each, Literal))
            for parameter in jax.tree.leaves(equation.params):
                yield from _constants(parameter)


def has_users_code(part: Any) -> bool:
    """Whether a module, a player or a function holds a class or a function that is not ours."""
    if isinstance(part, tuple | list):
        return any(map(has_users_code, part))
    if isinstance(part, functools.partial):
        function = getattr(part.func, "fun", part.func)  # JAX wraps a partial within a partial
        return has_users_code((function, part.args, *part.keywords.values()))
    is_record = dataclasses.is_dataclass(part) and not isinstance(part, type)
    if not (is_record or callable(part)):
        return False
    if str(getattr(part, "__module__", "")).partition(".")[0] not in TRUSTED:
        return True
    fields = dataclasses.fields(part) if is_record else ()
    return any(has_users_code(getattr(part, field.name)) for field in fields if field.repr)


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


ALONE = "A network sees one position at a time, and only its params are trained and saved"


@usual_settings()
def vetted(network: Network) -> Network:
    """With its fingerprint. Layers with state or chance are refused: NNX's would fail silently."""
    if not has_users_code(network):
        return network
    if not isinstance(network, CustomNetwork):
        _check_encoder(network)
    try:
        variables = jax.eval_shape(network._init_variables, RAW_KEY)
    except NameError as error:
        if "unbound axis name" not in str(error):
            raise
        raise JaxlocmError(f"network: it reduces over a batch ({error}). {ALONE}") from None
    if "batch_stats" in variables:
        layer = "/".join(min(flatten_dict(variables["batch_stats"]))[:-1])
        raise JaxlocmError(
            f"network: {layer} keeps batch_stats, as batch and spectral normalisation do. "
            f"{ALONE}; use LayerNorm or WeightNorm instead"
        )

    def outputs(words: jax.Array, variables: Any, *inputs: Any) -> Any:
        # Linen draws from "params" for any stream that it lacks, and NNX from "default".
        keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
        rngs, method = {"params": keys[0], "default": keys[1]}, Network._use_every_weight
        result, after = network.apply(variables, *inputs, rngs=rngs, method=method, mutable=True)
        before, after = flatten_dict(variables), flatten_dict(after)
        for path, value in before.items():
            is_sown = isinstance(value, tuple)  # it is only written, and may be dropped
            if path[0] != "params" and not is_sown and not _is_same(value, after[path]):
                raise _has_state("/".join(path))
        if state := variables.keys() - {"params"}:
            try:
                network.apply({"params": variables["params"]}, *inputs, rngs=rngs, method=method)
            except FlaxError:
                raise _has_state(", ".join(sorted(state))) from None
        return result

    traced = jax.make_jaxpr(outputs)(RAW_KEY, variables, *network._input_shapes())
    if reads_first_input(traced):
        raise JaxlocmError(
            "network: it draws random numbers, as dropout does, but a move must be learned from "
            "with the probability that it was played with. Remove that layer, or make it "
            "deterministic"
        )
    return network.clone(fingerprint=fingerprint(traced))


def _check_encoder(network: Network) -> None:
    kind = type(network.encoder)
    if hasattr(kind, "first_carry"):
        raise JaxlocmError(
            f"encoder: {kind.__name__} has first_carry, which only a whole network can have; "
            "memory = 'gru' makes any encoder recurrent"
        )
    extras = [x for x in (network.deck_input, network.turn_memory, network.history_input) if x]
    try:
        inspect.signature(kind.__call__).bind("self", "observation", *extras)
    except TypeError:
        raise JaxlocmError(
            f"encoder: {kind.__name__} must take (observation, *extras), since history, "
            "deck_input and memory_turns each add a vector"
        ) from None


def _is_same(a: Any, b: Any) -> bool:
    return list(map(id, jax.tree.leaves(a))) == list(map(id, jax.tree.leaves(b)))


def _has_state(name: str) -> JaxlocmError:
    return JaxlocmError(
        f"network: it keeps state in {name}. {ALONE}; make that a param or a plain constant"
    )
