"""An ablation's report: its statistics, the figures of `report.json`, and their pictures."""

import json
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxlocm.config.conditions import Conditions, grouped
from jaxlocm.config.names import SCRIPTED_PLAYERS, without_search
from jaxlocm.config.presets import differences
from jaxlocm.config.schema import Config
from jaxlocm.game.rules import SIZE_LIMITS
from jaxlocm.runs.plots import on_one_grid, save_comparison, save_grid, save_test_map
from jaxlocm.studies import metrics, tables
from jaxlocm.studies.folder import (
    Measure,
    Result,
    Run,
    Study,
    StudyFolder,
    Summary,
    budget_in_words,
)
from jaxlocm.studies.plans import CHAMPION_TEST, METRIC_OF_TEST, OWN_TEST
from jaxlocm.studies.tables import Figures
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import replacing, write_text
from jaxlocm.system.tables import write_table

Results = dict[str, list[Summary]]  # by their variants
REPORT_FORMAT = 1
BOUNDS = {"clip", "max_grad_norm"}  # they are read, though a short run may never reach them


def write_report(folder: StudyFolder, study: Study, cautions: Iterable[str] = ()) -> dict[str, Any]:
    """Of the runs that have finished. If some are copies, it leaves those out, and then raises."""
    results, copies = _without_copies(folder.results(study))
    report = _figures(study, results, [*cautions, *copies])
    write_text(folder.path / "report.json", json.dumps(report, indent=1) + "\n")
    write_table(folder.path / "report.csv", tables.results_as_rows(report))
    write_table(folder.path / "comparisons.csv", tables.comparisons_as_rows(report))
    write_text(folder.path / "report.tex", tables.as_latex(report))
    shown: dict[str, list[str]] = {}
    for section, stem, draw, *arguments in _pictures(report, results):
        shown.setdefault(section, []).append(f"{stem}.png")
        for suffix in ("png", "pdf"):
            draw(path := folder.path / f"{stem}.{suffix}", *arguments)
            if stem == f"curves-{report['leading_test']}":
                with replacing(path.with_stem("curves")) as file:
                    file.write(path.read_bytes())
    write_text(folder.path / "report.md", tables.as_markdown(report, shown))
    if copies:
        raise JaxlocmError(f"{' '.join(copies)} The report in {folder.path} is of the others.")
    return report


def _pictures(report: Figures, results: Results) -> Iterator[tuple]:
    """For each: the section that shows it, its name, what draws it, and the arguments of that."""
    for test, metric in METRIC_OF_TEST.items():
        if tested := {name: runs for name, runs in results.items() if test in runs[0].tests}:
            lines = {name: [run.curve.of(metric) for run in runs] for name, runs in tested.items()}
            words = caption({name: runs[0].tests[test].conditions for name, runs in tested.items()})
            yield test, f"curves-{test}", save_comparison, lines, words, metric
    games = games_in_words({name: runs[0].config for name, runs in results.items()})
    for metric, section in report["metrics"].items():
        curves = {name: each["curves"] for name, each in section["variants"].items()}
        if lines := {name: each for name, each in curves.items() if all(each)}:
            words = f"{section['meaning']} {games}"
            yield metric, f"curves-{metric}", save_comparison, lines, words, metric

    leading = {report["leading_test"]: tables.tests_in(report)[report["leading_test"]]}
    for name, section in (leading | report["tests"] | report["metrics"]).items():
        key = "mean" if name in report["metrics"] else "win_rate"
        placed = ((report["variants"][x]["place"], each) for x, each in section["variants"].items())
        if points := [(place, each[key], each["ci95"]) for place, each in placed if place]:
            words = f"{section['meaning']} {games}" if key == "mean" else _how_played(section)
            yield name, f"grid-{name}", save_grid, points, words, name if key == "mean" else key
    if report["tests"]:
        rows = {(name, _in_brief(test)): test for name, test in report["tests"].items()}
        yield "", "tests", save_test_map, rows, list(report["variants"])


def _how_played(test: Figures) -> str:
    groups = grouped((name, each["played"]) for name, each in test["variants"].items())
    return _captioned("Played", groups)


def _in_brief(test: Figures) -> str:
    conditions = (Conditions(**each["conditions"]) for each in test["variants"].values())
    return " or ".join(dict.fromkeys(each.in_brief for each in conditions))


def leading_test(configs: Sequence[Config]) -> str:
    """Every trained agent beats a script, so the baseline agent tells them apart better."""
    meet_scripts = all(without_search(each.opponent)[0] in SCRIPTED_PLAYERS for each in configs)
    return CHAMPION_TEST if meet_scripts and all(each.champion for each in configs) else OWN_TEST


def caption(conditions: Mapping[str, Conditions]) -> str:
    return _captioned("Validated", grouped((name, str(each)) for name, each in conditions.items()))


def games_in_words(configs: Mapping[str, Config]) -> str:
    """For a figure that is no win rate. It is empty if all have the official sizes."""
    games = grouped((name, f"in {config.game.name}") for name, config in configs.items())
    return _captioned("Trained", games) if any(x.sizes.unofficial for x in configs.values()) else ""


def _captioned(verb: str, groups: Mapping[str, str]) -> str:
    if len(groups) == 1:
        return f"{verb} {next(iter(groups))}."
    return " ".join(f"{names}: {verb.lower()} {how}." for how, names in groups.items())


# The statistics. Seeds can agree by chance, so no interval is narrower than the games' own noise.


class Estimate(NamedTuple):
    mean: float
    ci95: tuple[float, float] | None  # None for one seed


def estimate(rates: Sequence[float] | np.ndarray, games: int) -> Estimate:
    """Of a rate for each seed, each over so many games: Student's interval, or else Wilson's."""
    mean = float(np.mean(rates))
    if len(rates) < 2:
        return Estimate(mean, None)
    margin = float(stats.t.ppf(0.975, len(rates) - 1) * stats.sem(rates))
    total = games * len(rates)
    low, high = stats.binomtest(round(mean * total), total).proportion_ci(method="wilson")
    low, high = np.clip([min(mean - margin, low), max(mean + margin, high)], 0, 1).tolist()
    return Estimate(mean, (low, high))


def paired_difference(a: Sequence[Result], b: Sequence[Result]) -> dict[str, Any]:
    """A t-test over the seeds, or a z-test over the games if that is less sure."""
    rates = np.array([[each.win_rate for each in side] for side in (a, b)])
    games = np.array([[each.conditions.games for each in side] for side in (a, b)])
    tempered = (rates * games + 1) / (games + 2)  # Agresti and Caffo's, which is never 0 or 1
    mean, margin, p = _over_seeds(rates[0] - rates[1], tempered * (1 - tempered) / games)
    return {"difference": mean, "ci95": (max(mean - margin, -1), min(mean + margin, 1)), "p": p}


def _difference_of_measures(a: Sequence[Measure], b: Sequence[Measure]) -> dict[str, Any]:
    leads = np.array([x.value for x in a], float) - np.array([x.value for x in b], float)
    mean, margin, p = _over_seeds(leads, np.square([each.error for each in (*a, *b)]))
    return {"difference": mean, "ci95": (mean - margin, mean + margin), "p": p}


def _over_seeds(values: np.ndarray, variances: np.ndarray) -> tuple[float, float, float]:
    """Their mean, its margin and its p-value. `variances` are those of the games behind them."""
    count, mean = len(values), float(values.mean())
    spread = stats.sem(values) if not np.allclose(values, mean, rtol=1e-9, atol=0) else 0.0
    noises = [(stats.norm, np.sqrt(variances.sum()) / count), (stats.t(count - 1), spread)]
    margin = max(float(law.ppf(0.975) * error) for law, error in noises)
    by_signs = 2.0 ** (1 - count) if mean else 1.0  # all that is left if nothing varies
    p_values = [float(2 * law.sf(abs(mean) / error)) for law, error in noises if error > 0]
    return mean, margin, max(p_values, default=by_signs)


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them all is held."""
    order = np.argsort(p_values)
    rising = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)].tolist()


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


# The figures of `report.json`.


def _without_copies(results: Results) -> tuple[Results, list[str]]:
    """Code that ignores the seed, or the setting that was varied, makes the same run twice."""
    kept: dict[Run, Summary] = {}
    copies = []
    for name, summary in ((name, each) for name, runs in results.items() for each in runs):
        run = Run(name, summary.config.seed)
        if original := next((key for key, each in kept.items() if _is_copy(summary, each)), None):
            cause = "seed" if run.seed != original.seed else "settings in which they differ"
            copies.append(f"{run} is a copy of {original}, so its code ignores the {cause}.")
        else:
            kept[run] = summary
    distinct = {name: [kept[run] for run in kept if run.variant == name] for name in results}
    return {name: runs for name, runs in distinct.items() if runs}, copies


def _is_copy(a: Summary, b: Summary) -> bool:
    if a.weights is None or a.weights != b.weights:
        return False
    changed = set(differences(a.config, b.config))
    return "seed" in changed or (a.tests == b.tests and not changed & BOUNDS)


def _figures(study: Study, results: Results, cautions: list[str]) -> dict[str, Any]:
    variants = [study.variants[name] for name in results]
    asked = dict.fromkeys([*METRIC_OF_TEST, *(name for each in variants for name in each.tests)])
    tests = _not_empty({name: _test(name, study, results) for name in asked})
    measured = dict.fromkeys(name for each in variants for name in each.metrics)
    report = {"format": REPORT_FORMAT, **tests.pop(OWN_TEST)}
    if CHAMPION_TEST in tests:
        report[CHAMPION_TEST] = tests.pop(CHAMPION_TEST)
    for name, runs in results.items():
        report["variants"][name] |= _training(runs, study.levels)
        report["variants"][name]["place"] = study.variants[name].place
    shown = {Run(name, run.config.seed): run for name, runs in results.items() for run in runs}
    finished = [run for run in shown if study.variants[run.variant].is_answered_by(shown[run])]
    return report | {
        "tests": tests,
        "metrics": _not_empty({name: _metric(name, study, results) for name in measured}),
        "leading_test": leading_test([runs[0].config for runs in results.values()]),
        "unfinished": [str(run) for run in study.runs if run not in finished],
        "cautions": [*cautions, *_cautions(study, results, shown)],
    }


def _not_empty(sections: dict[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in sections.items() if each["variants"] or each["cannot"]}


def _answering(name: str, study: Study, results: Results) -> Iterator[tuple[str, Summary]]:
    """The runs that have a test or a metric as it is asked for now, with their variants."""
    for key, runs in results.items():
        variant = study.variants[key]
        if name in (*METRIC_OF_TEST, *variant.tests, *variant.metrics):
            yield from ((key, run) for run in runs if name not in variant.missing_from(run))


def _compared(
    variants: Mapping[str, Mapping[int, Any]],
    played: Mapping[str, Sequence[Conditions]],
    difference: Callable[..., dict[str, Any]],
    counted: Container[str] | None = None,
) -> dict[str, Any]:
    """Only variants that met the same conditions are compared, on the seeds that they share."""
    comparisons: list[dict[str, Any]] = []
    not_compared = []
    for b, a in combinations(variants, 2):
        seeds = [seed for seed in variants[a] if seed in variants[b]]
        differing = {name for x in played[a] for y in played[b] for name in x.differences(y)}
        if unlike := [name for name in sorted(differing) if counted is None or name in counted]:
            not_compared.append({"a": a, "b": b, "differences": unlike})
        elif len(seeds) > 1:
            sides = ([variants[name][seed] for seed in seeds] for name in (a, b))
            comparisons.append({"a": a, "b": b, "seeds": seeds, **difference(*sides)})
    for each, adjusted in zip(comparisons, holm([each["p"] for each in comparisons]), strict=True):
        each["p_holm"] = adjusted
    return {"comparisons": comparisons, "not_compared": not_compared}


def _metric(metric: str, study: Study, results: Results) -> dict[str, Any]:
    variants: dict[str, dict[int, Measure]] = {}
    cannot, meaning = {}, ""
    for name, run in _answering(metric, study, results):
        if measure := run.measures.get(metric):
            meaning = metrics.in_words(metric, measure.method)
            if measure.reason:
                cannot[name] = measure.reason
            else:
                variants.setdefault(name, {})[run.config.seed] = measure
    figures = {}
    for name, measures in variants.items():
        values = np.array([each.value for each in measures.values()], float)
        mean, ci95 = float(values.mean()), None
        if len(values) > 1:
            _, margin, _ = _over_seeds(values, np.square([x.error for x in measures.values()]))
            ci95 = mean - margin, mean + margin
        figures[name] = {
            "seeds": list(measures),
            "values": values.tolist(),
            "mean": mean,
            "ci95": ci95,
            "curves": [each.curve for each in measures.values()],
        }
    played = {name: [results[name][0].tests[OWN_TEST].conditions] for name in variants}
    compared = _compared(variants, played, _difference_of_measures, metrics.must_agree(metric))
    return {"meaning": meaning, "variants": figures, **compared, "cannot": cannot}


def _test(test: str, study: Study, summaries: Results) -> dict[str, Any]:
    variants: dict[str, dict[int, Result]] = {}
    cannot = {}
    for name, run in _answering(test, study, summaries):
        if test in run.tests:
            variants.setdefault(name, {})[run.config.seed] = run.tests[test]
        elif test in run.unplayed:
            cannot[name] = run.unplayed[test].reason
    figures = {}
    for name, results in variants.items():
        rates = [each.win_rate for each in results.values()]
        played = min((each.conditions for each in results.values()), key=lambda each: each.games)
        mean, ci95 = estimate(rates, played.games)
        figures[name] = {
            "conditions": played.model_dump(),
            "played": str(played),
            "seeds": list(results),
            "win_rates": rates,
            "win_rate": mean,
            "ci95": ci95,
        }
    met = {name: [each.conditions for each in seeds.values()] for name, seeds in variants.items()}
    return {"variants": figures, **_compared(variants, met, paired_difference), "cannot": cannot}


def _training(runs: Sequence[Summary], levels: Sequence[float]) -> dict[str, Any]:
    def means(entries: list[dict[str, float]]) -> dict[str, float]:
        shared = (name for name in entries[0] if all(name in entry for entry in entries))
        return {name: float(np.mean([entry[name] for entry in entries])) for name in shared}

    games, rates = on_one_grid([run.curve.of("win_rate") for run in runs], "games")
    crossings = {f"{100 * at:g}%": first_reaching(games, rates.mean(axis=0), at) for at in levels}
    seconds = [run.curve.seconds[-1] for run in runs]
    shown = {
        "rules",
        "decks",
        "cards",
        "generator",
        "pools",
        *SIZE_LIMITS,
        "opponent",
        "test_games",
    }
    return {
        **runs[0].config.model_dump(include=shown),
        "budget": budget_in_words(runs[0].config),
        "games": float(games[-1]),
        "games_to": {name: each and each.at for name, each in crossings.items()},
        "games_to_between": {name: each and each.between for name, each in crossings.items()},
        "parameters": runs[0].parameters,
        "seconds": float(np.mean(seconds)),
        "steps_per_second": sum(run.steps for run in runs) / max(sum(seconds), 1e-3),
        "machines": sorted({run.machine for run in runs}),
        "inputs": runs[0].inputs,
        "versions": runs[0].versions,
        "statistics": means([run.statistics for run in runs]),
        "metrics": means([run.metrics for run in runs]),
    }


def _cautions(study: Study, results: Results, shown: dict[Run, Summary]) -> Iterator[str]:
    """Whatever may differ between runs, besides what the study set out to vary."""
    budgets = grouped((name, budget_in_words(runs[0].config)) for name, runs in results.items())
    if len(budgets) > 1:
        yield f"The budgets are unequal: {'; '.join(map(' for '.join, budgets.items()))}."
    for name, runs in results.items():
        had, asked = map(budget_in_words, (runs[0].config, study.variants[name].config))
        if had != asked:
            yield f"These are the results of {name} with {had}, not yet with {asked}."
        if any(run.inputs != runs[0].inputs for run in runs):
            yield f"The seeds of {name} did not all record the same files and code."
        if extended := [str(run.config.seed) for run in runs if run.budget_changed_at]:
            yield (
                f"The budget of {name} was raised after it had begun (seeds {', '.join(extended)}),"
                " so its batch and its learning rate are not those of a fresh run."
            )
    if left := [str(run) for run in study.runs if run not in shown]:
        yield f"These runs have not finished, and are left out: {', '.join(left)}."
    gaps = ((run, study.variants[run.variant].missing_from(each)) for run, each in shown.items())
    for missing, whose in grouped((str(run), ", ".join(gap)) for run, gap in gaps if gap).items():
        yield f"These runs have no result for {missing}: {whose}."
    if len({run.machine for run in shown.values() if run.config.minutes}) > 1:
        yield "Runs with a budget of minutes were made on different machines."
    for library in ("jaxlocm", "jax"):
        used = grouped((str(k), v.versions.get(library, "unknown")) for k, v in shown.items())
        if len(used) > 1:
            versions = "; ".join(map(" for ".join, used.items()))
            yield f"The runs had different versions of {library}: {versions}."
