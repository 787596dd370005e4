"""JAX's strict modes are for a user's own code. These decorators keep ours working under them."""

import contextlib
import os
from collections.abc import Iterator

import jax

from jaxlocm.system.errors import JaxlocmError

_forks_after_jax_started: list[int] = []


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """We rely on NumPy's promotion, and keep weights and tables on the host until they are used."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def compiled_run() -> Iterator[None]:
    """For what plays whole batches of games, which would take hours one operation at a time."""
    refuse_late_fork()
    with usual_settings(), jax.disable_jit(False):
        yield


def refuse_late_fork() -> None:
    if _forks_after_jax_started:
        raise JaxlocmError(
            "this process was forked after JAX had started, and JAX would hang in it. Start "
            'workers with multiprocessing.get_context("spawn"). Gymnasium takes '
            'vector_kwargs={"context": "spawn"}, or vectorization_mode="vector_entry_point", '
            'which is also faster; Stable-Baselines3 takes start_method="spawn"'
        )


def _note_fork() -> None:
    from jaxlocm.system.devices import has_started

    if has_started():
        _forks_after_jax_started.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
