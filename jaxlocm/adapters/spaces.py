"""Action spaces whose `sample` takes our boolean masks, where Gymnasium's want int8."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.vector.utils import batch_space


class Actions(Discrete):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else _as_int8(mask), probability)


class BatchOfActions(MultiDiscrete):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        """`mask` is an array [envs, actions], or a tuple of its rows."""
        return super().sample(None if mask is None else tuple(map(_as_int8, mask)), probability)


@batch_space.register(Actions)
def _batched(space: Actions, n: int = 1) -> BatchOfActions:
    """So that Gymnasium's own vector environments get it too."""
    plain: Any = batch_space.dispatch(Discrete)(space, n)
    return BatchOfActions(plain.nvec, plain.dtype, plain.np_random)


def _as_int8(mask: Any) -> np.ndarray:
    return np.asarray(mask, np.int8) if np.asarray(mask).dtype == bool else mask
