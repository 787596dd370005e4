"""What the processes of a cluster must tell each other between chunks."""

from collections import Counter

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxlocm.learn.learner import LearnerState
from jaxlocm.system.errors import JaxlocmError


def agreed(stop: int, seconds: float) -> tuple[int, float]:
    """Processes must stop together, though each has its own signals and its own clock."""
    if jax.process_count() == 1:
        return stop, seconds
    everyone = multihost_utils.process_allgather(np.array([stop, seconds], np.float32))
    return int(everyone[:, 0].max()), float(everyone[0, 1])


def the_leaders(number: int) -> int:
    return number if jax.process_count() == 1 else int(multihost_utils.broadcast_one_to_all(number))


def require_equal_shares() -> None:
    counts = Counter(device.process_index for device in jax.devices()).values()
    if len(set(counts)) > 1:
        raise JaxlocmError(
            f"each process needs the same number of devices, and these have {list(counts)}"
        )


def wait_for_all() -> None:
    agreed(0, 0)


def gathered(state: LearnerState) -> LearnerState:
    if jax.process_count() == 1:
        return jax.device_get(state)
    return multihost_utils.process_allgather(state, tiled=True)
