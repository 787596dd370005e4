"""The game behind other libraries' interfaces. Each needs the extra of its name."""

import os

import numpy as np

OBSERVATION_BOUND = 2.0**15  # health and stats have no cap, so the flat vector can leave [-1, 1]


def share_the_card() -> None:
    """JAX would take 75% of a GPU in each worker, beside the user's own learner."""
    if not os.environ.keys() & {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"}:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def key_from(generator: np.random.Generator) -> np.ndarray:
    return generator.integers(2**32, size=2, dtype=np.uint32)
