# TEMP
from jaxlocm.runs.run import inputs_of as inputs_of
from jaxlocm.runs.run import require_same_inputs

continued_inputs = require_same_inputs
THEN, UNKNOWN = ", then ", "not recorded"


def latest(versions: str) -> str:
    return versions
