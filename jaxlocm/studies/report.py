"""An ablation's report: the figures of `report.json`, and the files that show them."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxlocm.config.conditions import Conditions, grouped
from jaxlocm.runs.plots import AXES, Curves, save_comparison
from jaxlocm.runs.recovery import THEN, UNKNOWN, latest
from jaxlocm.studies import tables
from jaxlocm.studies.folder import Study, StudyFolder
from jaxlocm.studies.plans import (
    CHAMPION_TEST,
    OWN_TEST,
    TEST_OF_METRIC,
    Result,
    Summary,
    budget_in_words,
)
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import write_text


class Estimate(NamedTuple):
    mean: float
    ci95: tuple[float, float] | None  # Student's; None for one seed


def estimate(values: Sequence[float] | np.ndarray, games: int) -> Estimate:
    """Of a rate, from one for each seed, each over so many games.

    Seeds can agree by chance, so the interval is at least Wilson's for all their games together.
    """
    mean, total = float(np.mean(values)), games * len(values)
    if len(values) < 2:
        return Estimate(mean, None)
    margin = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
    low, high = stats.binomtest(round(mean * total), total).proportion_ci(method="wilson")
    return Estimate(
        mean, (float(max(min(mean - margin, low), 0)), float(min(max(mean + margin, high), 1)))
    )


class Difference(NamedTuple):
    mean: float
    ci95: tuple[float, float] | None  # Student's
    p: float  # of a two-sided t-test


def paired_difference(a: Sequence[float], b: Sequence[float]) -> Difference:
    """Differences that do not vary give the test nothing to go on."""
    differences = np.subtract(a, b)
    if np.ptp(differences) < 1e-12:
        return Difference(float(differences.mean()), None, 1.0)
    test = stats.ttest_rel(a, b)
    low, high = map(float, test.confidence_interval())
    return Difference(float(differences.mean()), (low, high), float(test.pvalue))


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them all is held."""
    order = np.argsort(p_values)
    rising = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)].tolist()


def on_one_grid(
    curves: Sequence[Any],
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "curves points"]]:
    """From each seed's x and y. Its evaluations fall at slightly other places than another's."""
    count = min(len(x) for x, _ in curves)
    grid = np.mean([[*x[: count - 1], x[-1]] for x, _ in curves], axis=0)
    return grid, np.array([np.interp(grid, x, y) for x, y in curves])


class Crossing(NamedTuple):
    at: float  # by interpolation; or the first evaluation, which is then only a bound
    between: tuple[float, float]  # the evaluations on either side, or 0 and the first


def first_reaching(x: np.ndarray, y: np.ndarray, level: float) -> Crossing | None:
    """Where the line through the points first reaches the level."""
    if not (y >= level).any():
        return None
    if (after := int(np.argmax(y >= level))) == 0:
        return Crossing(float(x[0]), (0.0, float(x[0])))
    around = slice(after - 1, after + 1)
    return Crossing(float(np.interp(level, y[around], x[around])), tuple(x[around].tolist()))


Variants = Mapping[str, Sequence[Summary]]
BANDS = "Lines are means over seeds, and bands one standard deviation."


def curves_of(runs: Sequence[Summary], axis: str, metric: str = "win_rate") -> Curves:
    return on_one_grid([(getattr(run.curve, axis), getattr(run.curve, metric)) for run in runs])


def draw(path: Path, variants: Variants, metric: str) -> None:
    curves = {
        name: {axis: curves_of(runs, axis, metric) for axis in AXES}
        for name, runs in variants.items()
    }
    test = TEST_OF_METRIC[metric]
    played = {name: runs[0].results[test].conditions for name, runs in variants.items()}
    save_comparison(path, curves, f"{caption(played)} {BANDS}", metric)


def caption(conditions: Mapping[str, Conditions]) -> str:
    groups = grouped((name, str(each)) for name, each in conditions.items())
    if len(groups) == 1:
        return f"Validated {next(iter(groups))}."
    return " ".join(f"{names}: validated {played}." for played, names in groups.items())


REPORT_FORMAT = 1
PICTURES = {"curves": "win_rate", "curves-champion": "champion_win_rate"}
Results = Mapping[int, Result]  # of one variant in one test, by their seeds


def write_report(folder: StudyFolder, study: Study) -> dict[str, Any]:
    """Of the runs that have finished."""
    if not (variants := folder.results(study)):
        raise JaxlocmError(f"no run in {folder.path} has finished yet")
    report = report_on(study, variants)
    out, pictures = folder.path, ""
    write_text(out / "report.json", json.dumps(report, indent=1) + "\n")
    write_text(out / "report.csv", tables.results_as_csv(report))
    write_text(out / "comparisons.csv", tables.comparisons_as_csv(report))
    write_text(out / "report.tex", tables.as_latex(report))
    for name, metric in PICTURES.items():
        measured = {key: runs for key, runs in variants.items() if getattr(runs[0].curve, metric)}
        for path in (out / f"{name}.png", out / f"{name}.pdf"):
            if measured:
                draw(path, measured, metric)
            else:
                path.unlink(missing_ok=True)
        pictures += f"\n![Learning curves]({name}.png)\n" * bool(measured)
    write_text(out / "report.md", tables.as_markdown(report) + pictures)
    return report


def report_on(study: Study, variants: Variants) -> dict[str, Any]:
    results: dict[str, dict[str, dict[int, Result]]] = {}
    for name, runs in variants.items():
        for run in runs:
            for test in (OWN_TEST, CHAMPION_TEST, *study.variants[name].tests):
                if result := run.results.get(test):
                    results.setdefault(test, {}).setdefault(name, {})[run.config.seed] = result
    tests = {name: _test(each) for name, each in results.items()}
    own, baseline = tests.pop(OWN_TEST), next(iter(variants))
    unlike = {each["a"] for each in own["not_compared"] if each["b"] == baseline}
    levels = {f"{100 * level:g}%": level for level in study.levels}
    final = {f"{baseline}'s final": own["variants"][baseline]["win_rate"]}
    for name, runs in variants.items():
        own["variants"][name] |= _training(runs, levels if name in unlike else levels | final)
    finished = {(name, run.config.seed) for name, runs in variants.items() for run in runs}
    return {
        "format": REPORT_FORMAT,
        **own,
        **({CHAMPION_TEST: tests.pop(CHAMPION_TEST)} if CHAMPION_TEST in tests else {}),
        "tests": tests,
        "unfinished": [str(run) for run in study.runs if run not in finished],
        "cautions": list(_cautions(study, variants)),
    }


def _test(variants: Mapping[str, Results]) -> dict[str, Any]:
    """Only variants that met the same conditions are compared, on the seeds that they share."""
    conditions = {name: next(iter(each.values())).conditions for name, each in variants.items()}
    comparisons: list[dict[str, Any]] = []
    not_compared = []
    for b, a in combinations(variants, 2):
        seeds = [seed for seed in variants[a] if seed in variants[b]]
        pairs = ((x, y) for x in variants[a].values() for y in variants[b].values())
        if unlike := {name for x, y in pairs for name in x.conditions.differences(y.conditions)}:
            not_compared.append({"a": a, "b": b, "differences": sorted(unlike)})
        elif len(seeds) > 1:
            rates = ([variants[name][seed].win_rate for seed in seeds] for name in (a, b))
            mean, ci95, p = paired_difference(*rates)
            comparisons.append(
                {"a": a, "b": b, "seeds": seeds, "difference": mean, "ci95": ci95, "p": p}
            )
    for each, adjusted in zip(comparisons, holm([each["p"] for each in comparisons]), strict=True):
        each["p_holm"] = adjusted

    def figures(name: str) -> dict[str, Any]:
        rates, played = [each.win_rate for each in variants[name].values()], conditions[name]
        mean, ci95 = estimate(rates, played.games)
        return {
            "conditions": played.model_dump(),
            "played": str(played),
            "seeds": list(variants[name]),
            "win_rates": rates,
            "win_rate": mean,
            "ci95": ci95,
        }

    return {
        "variants": {name: figures(name) for name in variants},
        "comparisons": comparisons,
        "not_compared": not_compared,
    }


def _training(runs: Sequence[Summary], levels: Mapping[str, float]) -> dict[str, Any]:
    def means(entries: list[dict[str, float]]) -> dict[str, float]:
        shared = (name for name in entries[0] if all(name in entry for entry in entries))
        return {name: float(np.mean([entry[name] for entry in entries])) for name in shared}

    config, (games, rates) = runs[0].config, curves_of(runs, "games")
    crossings = {name: first_reaching(games, rates.mean(axis=0), at) for name, at in levels.items()}
    seconds = [run.curve.seconds[-1] for run in runs]
    return {
        **config.model_dump(include={"rules", "decks", "cards", "generator", "opponent"}),
        "test_games": config.test_games,
        "budget": budget_in_words(config),
        "games": float(games[-1]),
        "games_to": {name: each and each.at for name, each in crossings.items()},
        "games_to_between": {name: each and each.between for name, each in crossings.items()},
        "parameters": runs[0].parameters,
        "seconds": float(np.mean(seconds)),
        "steps_per_second": sum(run.steps for run in runs) / sum(seconds),
        "machines": sorted({run.machine for run in runs}),
        "inputs": runs[0].inputs,
        "versions": runs[0].versions,
        "statistics": means([run.statistics for run in runs]),
        "metrics": means([run.metrics for run in runs]),
    }


def _cautions(study: Study, variants: Variants) -> Iterator[str]:
    """Whatever may differ between runs, and is no setting of theirs."""
    for name, runs in variants.items():
        today = study.variants[name].inputs or {}
        for field in dict.fromkeys(field for run in runs for field in run.inputs or ()):
            recorded = [run.inputs[field] for run in runs if field in (run.inputs or ())]  # type: ignore[index]
            seen = [version for each in recorded for version in each.split(THEN)]
            seen = list(dict.fromkeys([*seen, today.get(field, latest(recorded[-1]))]))
            if len(set(seen) - {UNKNOWN}) > 1:
                yield f"The {field} of {name} has changed since it began: {THEN.join(seen)}."
        if extended := [str(run.config.seed) for run in runs if run.budget_changed_at]:
            yield (
                f"The budget of {name} was raised after it had begun (seeds {', '.join(extended)}),"
                " so its learning rate did not follow the schedule of a fresh run."
            )
    runs = [run for each in variants.values() for run in each]
    if len({run.machine for run in runs if run.config.minutes}) > 1:
        yield "Runs with a budget of minutes were made on different machines."
    for library in ("jaxlocm", "jax"):
        if len(versions := {run.versions.get(library, "not recorded") for run in runs}) > 1:
            yield f"The runs had different versions of {library}: {', '.join(sorted(versions))}."
