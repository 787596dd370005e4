"""An ablation's report: the figures of `report.json`, and the files that show them."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from jaxlocm.runs.inputs import THEN, UNKNOWN, latest
from jaxlocm.studies import tables
from jaxlocm.studies.curves import Variants, curves_of, draw
from jaxlocm.studies.folder import Study, StudyFolder
from jaxlocm.studies.plans import budget_in_words
from jaxlocm.studies.statistics import estimate, first_reaching, holm, paired_difference
from jaxlocm.studies.summaries import CHAMPION_TEST, OWN_TEST, Result, Summary
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import write_text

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
