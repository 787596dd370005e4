"""Drawing a legal action, for users' own loops."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import fold_in, sample
from jaxlocm.arrays.keys import key_shape, key_words
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.switches import usual_settings
from jaxlocm.system.errors import JaxlocmError


@usual_settings()
@jax.jit
def sample_action(
    key: PRNGKeyArray,
    mask: Bool[Array, "*games actions"],
    logits: Float[Array, "*games actions"] | None = None,
) -> Int[Array, "*games"]:
    """A legal action for one game, or for each of a batch: uniformly, or by softmax of `logits`.

    It spends one random number on a game, where `jax.random.categorical` spends one on every
    action, which costs more than the game itself. A mask with no legal action gives 0.

    Args:
        key: one key, or one for each game.
        mask: `legal_action_mask`, true for the actions that may be drawn.
        logits: of the mask's shape, or one row for all games. Illegal actions' are ignored.

    Raises:
        JaxlocmError: if the shapes do not fit each other, or the mask is of floats.
    """
    mask = jnp.asarray(mask)
    if mask.ndim == 0 or jnp.issubdtype(mask.dtype, jnp.floating):
        raise JaxlocmError(
            f"sample_action: mask must be booleans [..., actions], not {mask.dtype} of shape "
            f"{mask.shape}; give logits as logits="
        )
    games, weights = mask.shape[:-1], mask.astype(bool)
    if (keys := key_shape("sample_action", key)) not in ((), games):
        raise JaxlocmError(f"sample_action: keys of shape {keys} do not fit games of shape {games}")
    if logits is not None:
        logits = jnp.asarray(logits, jnp.float32)
        if logits.shape not in (mask.shape, mask.shape[-1:]):
            raise JaxlocmError(
                f"sample_action: logits of shape {logits.shape} do not fit a mask of {mask.shape}"
            )
        # Infinite logits must still give a legal action.
        logits = jnp.where(weights, jnp.nan_to_num(logits), -jnp.inf)
        weights = jnp.exp(logits - logits.max(axis=-1, keepdims=True))
    if not games:
        return sample(key, weights)
    weights = weights.reshape(-1, mask.shape[-1])
    if keys:
        each = key_words(key).reshape(len(weights), -1)
        each = jax.random.wrap_key_data(
            jnp.stack([each[:, 0], each[:, -1]], 1), impl="threefry2x32"
        )
    else:
        each = materialize(fold_in(key, jnp.arange(len(weights))))
    return jax.vmap(sample)(each, weights).reshape(games)
