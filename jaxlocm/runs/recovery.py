"""Whether a run can go on: what went into it, and whether its folder is whole."""

import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from jaxlocm.agent import ALGORITHMS
from jaxlocm.config.conditions import digests_of
from jaxlocm.config.resuming import MAY_CHANGE_ON_RESUMING, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.learn.learner import Learner
from jaxlocm.nets.building import ENCODERS
from jaxlocm.runs.folder import RunFolder
from jaxlocm.storage.checkpoints import read_arrays
from jaxlocm.storage.locations import newest_in
from jaxlocm.storage.manifest import Progress, read_manifest
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.user_code import code_version, is_users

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


def checkpoint_to_resume(folder: RunFolder, config: Config) -> Path | None:
    """None if the run was killed before it first saved, and so has nothing to lose."""
    saved, best = newest_in(folder.latest), newest_in(folder.best)
    progress = read_manifest(saved).progress if saved else Progress()
    _require_last_saved(folder, progress.updates)
    if saved:
        for name in _changes(saved, config):
            raise JaxlocmError(
                f"cannot resume with {name} = {getattr(config, name)!r}: the run has "
                f"{getattr(config_of(saved), name)!r}, and only "
                f"{', '.join(MAY_CHANGE_ON_RESUMING)} may change"
            )
    if best:
        for name in _changes(best, config):
            raise JaxlocmError(f"{best} is of a run with another {name}; remove it to go on")
        read_arrays(best)  # damage is found now, and not after all the training
    _warn_of_gaps(folder, progress, best)
    return saved


def _changes(checkpoint: Path, config: Config) -> list[str]:
    return differences(config_of(checkpoint), config, ignored=MAY_CHANGE_ON_RESUMING)


def _require_last_saved(folder: RunFolder, updates: int) -> None:
    """A validation is logged and then saved, so a kill loses the checkpoint of the last alone."""
    summary, rows = folder.summary(), list(folder.rows())
    saves = [row["updates"] for row in rows[:-1] if "win_rate" in row]
    may_have_saved = summary.get("has_saved") or (rows and not folder.summary_file.exists())
    if max([summary.get("saved_at", 0), *saves]) > updates or (may_have_saved and not updates):
        remedy = f"to go on from update {updates}, delete run.json and the later lines of metrics"
        raise JaxlocmError(
            f"the last checkpoint in {folder.latest} is missing; is the run half copied?"
            + f" If that is lost, {remedy}" * bool(updates)
        )


def _warn_of_gaps(folder: RunFolder, progress: Progress, best: Path | None) -> None:
    rows = [row for row in folder.rows() if row["updates"] <= progress.updates]
    if len(rows) < progress.chunks:
        warnings.warn(
            f"{folder.metrics_file} has only {len(rows)} of its {progress.chunks} lines; "
            "is the run half copied?",
            stacklevel=1,
        )
    validated = (row for row in rows if "win_rate" in row)
    scores: list[Any] = [row.get("champion_win_rate", row["win_rate"]) for row in validated]
    scores += [progress.score] * (progress.win_rate is not None)
    if scores and (best is None or read_manifest(best).progress.score < max(scores)):
        warnings.warn(
            f"the best checkpoint in {folder.best} is missing; any new result is that of the "
            "best weights that are left",
            stacklevel=1,
        )
