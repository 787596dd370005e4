"""What follows a run's training in a study: its named tests, its metrics, and its summary."""

import hashlib
import json
from collections.abc import Sequence

import jax
import numpy as np

from jaxlocm.agent import Agent
from jaxlocm.config.conditions import OWN, Conditions, digests_of
from jaxlocm.config.schema import Config
from jaxlocm.loading import load_agent
from jaxlocm.runs.folder import Row, RunFolder, Stopped
from jaxlocm.runs.run import CHAMPION, TEST, Evaluation
from jaxlocm.storage.checkpoints import Progress
from jaxlocm.studies import folder as stored
from jaxlocm.studies import metrics
from jaxlocm.studies.folder import Result, Run, Study, StudyFolder, Summary, Unplayed, Variant
from jaxlocm.studies.plans import CHAMPION_TEST, OWN_TEST, SPECIALIST, SPECIALISTS_SEED, Test
from jaxlocm.system.backend import cpu_name
from jaxlocm.system.errors import JaxlocmError


def specialist_for(test: Test, study: Study) -> tuple[str, Config]:
    """Its name follows from the baseline and the game, so a later command finds it again."""
    baseline, variant = next(iter(study.variants.items()))
    config = test.specialist(variant.config)
    files = digests_of(config, ignored=["init", "fixed_opponent"])
    game = config.decks, config.cards, config.generator, files, config.sizes.unofficial
    return f"{baseline}-{_digest(json.dumps(game, sort_keys=True).encode())[:8]}", config


def conditions_of(test: Test, trained: Config, study: Study, folder: StudyFolder) -> Conditions:
    """They have the digest of a specialist once that has been trained."""
    weights = None
    if test.opponent == SPECIALIST:
        name, config = specialist_for(test, study)
        if config.rules != trained.rules:
            raise JaxlocmError(f"the specialist, like the baseline, plays LOCM {config.rules}")
        summary = folder.specialists.summary(Run(name, SPECIALISTS_SEED))
        weights = summary.weights if summary else None
    return _evaluation(test, trained, weights).conditions


def _evaluation(test: Test, trained: Config, specialist: str | None) -> Evaluation:
    evaluation = Evaluation.of(test.config_for(trained))
    more = test.model_dump(include={"pools", "temperature"})
    if test.opponent == SPECIALIST:
        digest = {"opponent": specialist} if specialist else {}
        more |= {"opponent": SPECIALIST, "digests": evaluation.conditions.digests | digest}
    return evaluation._replace(conditions=evaluation.conditions.model_copy(update=more))


def score(
    folder: StudyFolder, variant: Variant, run: Run, devices: Sequence[jax.Device]
) -> list[Exception]:
    """Writes a trained run's summary, without any metric that fails, and returns their errors."""
    place = folder.run_folder(run)
    agent, before = load_agent(place.path), folder.summary(run)
    summary = _summary(place, agent, devices)
    if before and before.weights == summary.weights:  # what it has need not be measured again
        summary.tests = before.tests | summary.tests
        summary.unplayed, summary.measures = before.unplayed, before.measures
    missing, errors = variant.missing_from(summary), []
    for name in filter(missing.__contains__, variant.tests):
        summary.tests.pop(name, None)
        summary.unplayed.pop(name, None)
        outcome = _tested(agent, summary.config, name, variant.tests[name], folder.specialists)
        if isinstance(outcome, Result):
            summary.tests[name] = outcome
        else:
            summary.unplayed[name] = outcome
    for name in filter(missing.__contains__, variant.metrics):
        try:
            summary.measures[name] = metrics.measure(name, variant.metrics[name], agent, place)
        except Stopped:
            raise
        except Exception as error:
            errors.append(error)
    folder.write_summary(run, summary)
    return errors


def _tested(
    agent: Agent, config: Config, name: str, asked: Conditions, specialists: StudyFolder
) -> Result | Unplayed:
    decks = "learned" if asked.decks == OWN else asked.decks
    fields = asked.model_dump(include=set(Test.model_fields)) | asked.sizes
    test = Test.model_validate(fields | {"decks": decks, "test_games": asked.games})
    is_special = asked.opponent == SPECIALIST
    opponent = _specialist(specialists, asked.digests.get("opponent")) if is_special else None
    evaluation = _evaluation(test, config, _weights_of(opponent) if opponent else None)
    if evaluation.conditions != asked:
        raise JaxlocmError(f"a file or the opponent of the test {name} changed meanwhile")
    sizes = evaluation.config.sizes
    if opponent:
        evaluation = evaluation._replace(opponent=opponent.resized(sizes).player())
    try:
        player = metrics.player_of(agent.resized(sizes), asked.temperature)
    except JaxlocmError as error:
        return Unplayed(conditions=asked, reason=str(error))
    return Result(conditions=asked, **evaluation.play(player, TEST).result._asdict())


def _specialist(folder: StudyFolder, weights: str | None) -> Agent:
    for run in folder.study().runs:
        if (summary := folder.summary(run)) and summary.weights == weights:
            return load_agent(folder.run_folder(run).path)
    raise JaxlocmError(f"a specialist in {folder.path} is gone, or has changed meanwhile")


def _summary(folder: RunFolder, agent: Agent, devices: Sequence[jax.Device]) -> Summary:
    config, rows, notes = folder.config(), list(folder.rows()), folder.summary()
    if not rows or "win_rate" not in rows[-1]:
        raise JaxlocmError(f"{folder.metrics_file} lacks its last lines; is the run half copied?")
    tests = stored.results_in(folder)
    points = [row | {"seconds": round(row["seconds"], 3)} for row in rows if "win_rate" in row]
    measured = stored.Curve.model_fields.keys() & points[0].keys()
    kind = cpu_name() if devices[0].platform == "cpu" else devices[0].device_kind
    return Summary(
        config=config,
        machine=f"{len(devices)} x {kind}{', in processor time' if config.clock == 'cpu' else ''}",
        parameters=sum(leaf.size for leaf in jax.tree.leaves(agent.params)),
        weights=_weights_of(agent),
        steps=rows[-1]["steps"],
        win_rate=tests[OWN_TEST].win_rate,
        ci95=notes["result"]["ci95"],
        champion_win_rate=tests[CHAMPION_TEST].win_rate if config.champion else None,
        statistics=notes["statistics"],
        metrics=_last_metrics(rows),
        curve=stored.Curve(**{name: [row[name] for row in points] for name in measured}),
        tests=tests,
        **{key: notes[key] for key in ("inputs", "versions", "budget_changed_at") if key in notes},
    )


def _last_metrics(rows: list[Row]) -> dict[str, float]:
    last = rows[len(rows) * 9 // 10 :]
    return {
        name: float(np.mean([row[name] for row in last]))
        for name in last[0]
        if all(name in row for row in last)
        and name not in (*Progress.model_fields, "steps_per_second", "ci95")
        and not name.startswith(("battle_", CHAMPION))
    }


def _weights_of(agent: Agent) -> str:
    return _digest(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(agent.params)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
