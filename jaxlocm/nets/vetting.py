"""A network with a user's code in it must be a function of its weights and one observation."""

import inspect
from typing import Any

import jax
from flax.errors import FlaxError
from flax.traverse_util import flatten_dict

from jaxlocm.arrays.keys import RAW_KEY
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.arrays.tracing import fingerprint, has_users_code, reads_first_input
from jaxlocm.nets.custom_network import CustomNetwork
from jaxlocm.nets.network import Network
from jaxlocm.system.errors import JaxlocmError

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
