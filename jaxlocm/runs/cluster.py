"""What the processes of a cluster must tell each other between chunks."""

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxlocm.learn.learner import LearnerState


def agreed(stop: int, seconds: float) -> tuple[int, float]:
    """Processes must stop together, though each has its own signals and its own clock."""
    if jax.process_count() == 1:
        return stop, seconds
    everyone = multihost_utils.process_allgather(np.array([stop, seconds], np.float32))
    return int(everyone[:, 0].max()), float(everyone[0, 1])


def wait_for_all() -> None:
    agreed(0, 0)


def gathered(state: LearnerState) -> LearnerState:
    if jax.process_count() == 1:
        return jax.device_get(state)
    return multihost_utils.process_allgather(state, tiled=True)
