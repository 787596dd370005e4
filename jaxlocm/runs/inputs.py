"""What went into a run besides its config, and whether that has changed since."""

import warnings
from collections.abc import Container
from typing import Any

from jaxlocm.agent.algorithms import ALGORITHMS
from jaxlocm.agent.encoders import ENCODERS
from jaxlocm.config.inputs import digests_of
from jaxlocm.config.schema import Config
from jaxlocm.learn.learner import Learner
from jaxlocm.system.code_version import code_version, is_users
from jaxlocm.system.errors import JaxlocmError

Inputs = dict[str, str]
"""By the config's field, the digest of a file or an agent, or the version of a user's code."""

CODE = ("encoder", "algorithm", "learner")
THEN, UNKNOWN = ", then ", "not recorded"


def inputs_of(source: Config | Learner, ignored: Container[str] = ()) -> Inputs:
    config = source.config if isinstance(source, Learner) else source
    inputs = digests_of(config, ignored)
    for registry in (ENCODERS, ALGORITHMS):
        name = getattr(config, registry.kind)
        # A learner that is handed to us need not be registered.
        if name not in registry.built_in and (source is config or name in registry.entries):
            inputs[registry.kind] = registry[name].version
    if isinstance(source, Learner):
        network = source.network
        parts = source, network, network.encoder, source.optimizer, source.extra_loss
        if own := [f"{_name(part)} {code_version(part)}" for part in parts if is_users(part)]:
            inputs["learner"] = ", ".join(own)
    return inputs


def _name(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__)


def continued_inputs(
    recorded: Inputs | None, now: Inputs, config: Config, tolerated: Container[str] = CODE
) -> Inputs:
    """What to record if a run goes on. A change is refused, or if `tolerated` named and kept.

    A file of code changes for many reasons that have nothing to do with a given run.
    """
    if recorded is None:
        if unknown := [_in_words(name, config) for name in now if not _is_shipped(name, config)]:
            warnings.warn(
                f"a run has no record of what went into it, so it cannot tell whether "
                f"{' or '.join(unknown)} has changed",
                stacklevel=1,
            )
        return {
            name: each if _is_shipped(name, config) else f"{UNKNOWN}{THEN}{each}"
            for name, each in now.items()
        }
    inputs = dict(recorded)
    for name in dict.fromkeys([*now, *filter(CODE.__contains__, recorded)]):
        before, after = recorded.get(name, "none"), now.get(name, "none")
        if (last := latest(before)) == after:
            continue
        change = f"{_in_words(name, config)} has changed since a run used it ({last}, now {after})"
        if name not in tolerated:
            raise JaxlocmError(f"{change}; restore it, or begin anew with another --out")
        warnings.warn(f"{change}; what is trained already is not trained again", stacklevel=1)
        inputs[name] = f"{before}{THEN}{after}"
    return inputs


def latest(versions: str) -> str:
    return versions.rpartition(THEN)[2]


def _is_shipped(name: str, config: Config) -> bool:
    return str(getattr(config, name, "")).startswith("champion-")


def _in_words(name: str, config: Config) -> str:
    if name == "learner":
        return "the learner's own code"
    return f"{'the code of the ' * (name in CODE)}{name} {getattr(config, name)}"
