import os
import subprocess
import sys

import pytest

USE_A_PROGRAM = """
import sys
import jax
import jax.numpy as jnp
import numpy as np
import jaxlocm
from jaxlocm.system import programs

jaxlocm.configure_jax()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
recipe, devices, numbers = sys.argv[1], jax.devices()[:1], np.arange(9.0, dtype=np.float32)
lowered = jax.jit(lambda x: jnp.tanh(x).sum() > 3).lower(numbers)
if recipe == "unstored":
    program = lowered.compile()
else:
    program = programs.load(recipe, devices) or programs.build(recipe, devices, lowered.compile)
print(program(numbers))
"""


@pytest.mark.slow
def test_a_program_that_is_in_jaxs_cache_too_is_stored_whole(tmp_path):
    for recipe in ("unstored", "stored", "stored"):
        command = sys.executable, "-c", USE_A_PROGRAM, recipe
        environment = os.environ | {"JAXLOCM_CACHE": str(tmp_path)}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.stdout == "True\n", done.stderr
    assert [any((tmp_path / kind).iterdir()) for kind in ("xla", "programs")] == [True, True]
