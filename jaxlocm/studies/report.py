"""An ablation's report: its statistics, the figures of `report.json`, and their tables."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxlocm.config.conditions import Conditions, grouped
from jaxlocm.config.names import SCRIPTED_PLAYERS, without_search
from jaxlocm.config.presets import differences
from jaxlocm.config.schema import Config
from jaxlocm.runs.plots import on_one_grid, save_comparison
from jaxlocm.studies.folder import Result, Run, Study, StudyFolder, Summary, budget_in_words
from jaxlocm.studies.plans import CHAMPION_TEST, METRIC_OF_TEST, OWN_TEST
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import replacing, write_text
from jaxlocm.system.tables import write_table

Figures = Mapping[str, Any]
Results = dict[str, list[Summary]]  # by their variants
REPORT_FORMAT = 1
BOUNDS = {"clip", "max_grad_norm"}  # they are read, though a short run may never reach them


def write_report(folder: StudyFolder, study: Study, cautions: Iterable[str] = ()) -> dict[str, Any]:
    """Of the runs that have finished. If some are copies, it leaves those out, and then raises."""
    results, copies = _without_copies(folder.results(study))
    report = _figures(study, results, [*cautions, *copies])
    write_text(folder.path / "report.json", json.dumps(report, indent=1) + "\n")
    write_table(folder.path / "report.csv", _results_as_rows(report))
    write_table(folder.path / "comparisons.csv", _comparisons_as_rows(report))
    write_text(folder.path / "report.tex", _as_latex(report))
    write_text(folder.path / "report.md", as_markdown(report, with_pictures=True))
    for test, metric in METRIC_OF_TEST.items():
        measured = {name: runs for name, runs in results.items() if test in runs[0].tests}
        lines = {name: [run.curve.of(metric) for run in runs] for name, runs in measured.items()}
        words = caption({name: runs[0].tests[test].conditions for name, runs in measured.items()})
        for suffix in ("png", "pdf") if measured else ():
            save_comparison(path := folder.path / f"curves-{test}.{suffix}", lines, words, metric)
            if test == report["leading_test"]:
                with replacing(path.with_stem("curves")) as file:
                    file.write(path.read_bytes())
    if copies:
        raise JaxlocmError(f"{' '.join(copies)} The report in {folder.path} is of the others.")
    return report


def leading_test(configs: Sequence[Config]) -> str:
    """Every trained agent beats a script, so the baseline agent tells them apart better."""
    meet_scripts = all(without_search(each.opponent)[0] in SCRIPTED_PLAYERS for each in configs)
    return CHAMPION_TEST if meet_scripts and all(each.champion for each in configs) else OWN_TEST


def caption(conditions: Mapping[str, Conditions]) -> str:
    groups = grouped((name, str(each)) for name, each in conditions.items())
    if len(groups) == 1:
        return f"Validated {next(iter(groups))}."
    return " ".join(f"{names}: validated {played}." for played, names in groups.items())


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
    leads = rates[0] - rates[1]
    tempered = (rates * games + 1) / (games + 2)  # Agresti and Caffo's, which is never 0 or 1
    of_games = np.sqrt(np.sum(tempered * (1 - tempered) / games)) / len(leads)
    noises = [(stats.norm, of_games), (stats.t(len(leads) - 1), stats.sem(leads))]
    mean = float(leads.mean())
    margin = max(float(law.ppf(0.975) * error) for law, error in noises)
    p = max(float(2 * law.sf(abs(mean) / error)) for law, error in noises if error > 0)
    return {"difference": mean, "ci95": (max(mean - margin, -1), min(mean + margin, 1)), "p": p}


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
    by_test: dict[str, dict[str, dict[int, Result]]] = {}
    for name, runs in results.items():
        asked = study.variants[name].tests
        for run in runs:
            for test, result in run.tests.items():
                if test in METRIC_OF_TEST or result.conditions == asked.get(test):
                    by_test.setdefault(test, {}).setdefault(name, {})[run.config.seed] = result
    tests = {name: _test(each) for name, each in by_test.items()}
    report = {"format": REPORT_FORMAT, **tests.pop(OWN_TEST)}
    if CHAMPION_TEST in tests:
        report[CHAMPION_TEST] = tests.pop(CHAMPION_TEST)
    for name, runs in results.items():
        report["variants"][name] |= _training(runs, study.levels)
    shown = {Run(name, run.config.seed): run for name, runs in results.items() for run in runs}
    finished = [run for run in shown if study.variants[run.variant].is_answered_by(shown[run])]
    return report | {
        "tests": tests,
        "leading_test": leading_test([runs[0].config for runs in results.values()]),
        "unfinished": [str(run) for run in study.runs if run not in finished],
        "cautions": [*cautions, *_cautions(study, results, shown)],
    }


def _test(variants: Mapping[str, Mapping[int, Result]]) -> dict[str, Any]:
    """Only variants that met the same conditions are compared, on the seeds that they share."""
    comparisons: list[dict[str, Any]] = []
    not_compared = []
    for b, a in combinations(variants, 2):
        seeds = [seed for seed in variants[a] if seed in variants[b]]
        pairs = ((x, y) for x in variants[a].values() for y in variants[b].values())
        if unlike := {name for x, y in pairs for name in x.conditions.differences(y.conditions)}:
            not_compared.append({"a": a, "b": b, "differences": sorted(unlike)})
        elif len(seeds) > 1:
            sides = ([variants[name][seed] for seed in seeds] for name in (a, b))
            comparisons.append({"a": a, "b": b, "seeds": seeds, **paired_difference(*sides)})
    for each, adjusted in zip(comparisons, holm([each["p"] for each in comparisons]), strict=True):
        each["p_holm"] = adjusted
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
    return {"variants": figures, "comparisons": comparisons, "not_compared": not_compared}


def _training(runs: Sequence[Summary], levels: Sequence[float]) -> dict[str, Any]:
    def means(entries: list[dict[str, float]]) -> dict[str, float]:
        shared = (name for name in entries[0] if all(name in entry for entry in entries))
        return {name: float(np.mean([entry[name] for entry in entries])) for name in shared}

    games, rates = on_one_grid([run.curve.of("win_rate") for run in runs], "games")
    crossings = {f"{100 * at:g}%": first_reaching(games, rates.mean(axis=0), at) for at in levels}
    seconds = [run.curve.seconds[-1] for run in runs]
    shown = {"rules", "decks", "cards", "generator", "opponent", "test_games"}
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
    if len({run.machine for run in shown.values() if run.config.minutes}) > 1:
        yield "Runs with a budget of minutes were made on different machines."
    for library in ("jaxlocm", "jax"):
        used = grouped((str(k), v.versions.get(library, "unknown")) for k, v in shown.items())
        if len(used) > 1:
            versions = "; ".join(map(" for ".join, used.items()))
            yield f"The runs had different versions of {library}: {versions}."


# The tables.

HEADINGS = {OWN_TEST: "Each variant's own test", CHAMPION_TEST: "Against the baseline agent"}
COSTS = "games", "parameters", "steps_per_second", "seconds"
KINDS_OF_ACTION = "summon", "use", "attack", "pass"
METHOD = (
    "A final win rate is that of the last weights, from both seats on unseen deals. A difference "
    "is paired by seed, and has a two-sided t-test. Intervals are Student's 95% ones over seeds. "
    "No interval or p-value is surer than the number of games allows. Holm's method corrects the "
    "p-values of one test for its number of pairs; the intervals are not corrected."
)
MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")  # a _ within a word is plain
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "-": "-{}"}


def _tests(report: Figures) -> dict[str, Figures]:
    """By their names, with the leading one first."""
    tests = {OWN_TEST: report, CHAMPION_TEST: report.get(CHAMPION_TEST), **report["tests"]}
    return {name: tests[name] for name in (report["leading_test"], *tests) if tests[name]}


def _labels(report: Figures) -> dict[str, str]:
    """If the variants' budgets differ, no table names one without its budget."""
    budgets = {name: each["budget"] for name, each in report["variants"].items()}
    are_equal = len(set(budgets.values())) == 1
    return {name: name if are_equal else f"{name} ({budget})" for name, budget in budgets.items()}


def _played(test: Figures) -> str:
    """The conditions, and which variants they keep from being compared."""
    groups = grouped(
        (name, f"{each['played']}; {each['conditions']['games']:,} games for each seed")
        for name, each in test["variants"].items()
    )
    reasons = grouped(
        (f"{each['a']} with {each['b']}", " and ".join(each["differences"]).replace("_", "'s "))
        for each in test["not_compared"]
    )
    sentences = [f"Played {how} ({names})." for how, names in groups.items()]
    for reason, pairs in reasons.items():
        sentences.append(f"Not compared, for a difference in the test's {reason}: {pairs}.")
    return " ".join(sentences)


def _in_points(figures: Figures, key: str, style: str) -> str:
    """The style's first word is for the figure, and the rest for its interval, if it has one."""
    points = [100 * each for each in (figures[key], *(figures["ci95"] or ()))]
    return (style if figures["ci95"] else style.split()[0]).format(*points)


def as_markdown(report: Figures, with_pictures: bool = False) -> str:
    labels = {name: _as_text(label) for name, label in _labels(report).items()}
    parts = ["# Ablation", *(f"**Caution.** {_as_text(each)}" for each in report["cautions"])]
    for name, test in _tests(report).items():
        parts.append(f"## {HEADINGS.get(name, f'The test {_as_text(name)}')}")
        parts += _test_in_markdown(test, labels)
        if with_pictures and name in METRIC_OF_TEST:
            parts.append(f"![Learning curves](curves-{name}.png)")
    parts += ["## Training", *_training_in_markdown(report["variants"], labels), METHOD]
    return "\n\n".join(parts) + "\n"


def _test_in_markdown(test: Figures, labels: Mapping[str, str]) -> Iterator[str]:
    rate, lead = "{:.1f}% ({:.1f}% to {:.1f}%)", "{:+.1f} ({:+.1f} to {:+.1f})"
    yield _table(
        {
            "variant": labels[name],
            "final win rate": _in_points(each, "win_rate", rate),
            "seeds": str(len(each["seeds"])),
        }
        for name, each in test["variants"].items()
    )
    yield _as_text(_played(test))
    if test["comparisons"]:
        yield _table(
            {
                "A": labels[each["a"]],
                "B": labels[each["b"]],
                "A - B, in points": _in_points(each, "difference", lead),
                "seeds": str(len(each["seeds"])),
                "p": f"{each['p']:.2g}",
                "p, by Holm's correction": f"{each['p_holm']:.2g}",
            }
            for each in test["comparisons"]
        )
    elif not test["not_compared"]:
        yield "A comparison needs two variants that share two seeds."


def _training_in_markdown(variants: Figures, labels: Mapping[str, str]) -> Iterator[str]:
    yield _table(
        {
            "variant": labels[name],
            **{f"games to {level}": _games_to(each, level) for level in each["games_to"]},
            **{key.replace("_per_second", "/s"): f"{each[key]:,.0f}" for key in COSTS},
            **{key: f"{each['statistics'][key]:.1f}" for key in ("rounds", "actions")},
            **{key: f"{each['statistics'][key]:.0%}" for key in KINDS_OF_ACTION},
        }
        for name, each in variants.items()
    )
    budgets = " or ".join(dict.fromkeys(each["budget"] for each in variants.values()))
    machines = " and ".join(sorted({x for each in variants.values() for x in each["machines"]}))
    yield _as_text(
        f"The budget was {budgets}. Seconds are of training alone, on {machines}. Rounds and "
        "actions are of each variant's own test. So is the mean validation curve on which the "
        "games to any level are interpolated."
    )


def _games_to(figures: Figures, level: str) -> str:
    if (games := figures["games_to"][level]) is None:
        return "not reached"
    return f"at most {games:,.0f}" if _is_a_bound(figures, level) else f"{games:,.0f}"


def _is_a_bound(figures: Figures, level: str) -> bool:
    """Whether the level was reached by the first evaluation."""
    return list(figures["games_to_between"][level] or ()) == [0, figures["games_to"][level]]


def _table(rows: Iterable[Mapping[str, str]]) -> str:
    """Of cells by their headings."""
    header, *body = _under_a_header(list(rows))
    lines = [header, ["---"] * len(header), *body]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _as_text(words: str) -> str:
    return MARKUP.sub(r"\\\g<0>", " ".join(words.split()))


def _results_as_rows(report: Figures) -> list[list[Any]]:
    rows = []
    for test_name, test in _tests(report).items():
        for name, figures in test["variants"].items():
            training, conditions = report["variants"][name], dict(figures["conditions"])
            row = {"test": test_name, "variant": name, "win_rate": figures["win_rate"]}
            row["ci95_low"], row["ci95_high"] = figures["ci95"] or (None, None)
            row["seeds"] = len(figures["seeds"])
            row |= {"test_games": conditions.pop("games"), **conditions}
            row["digests"] = " ".join(map("=".join, conditions["digests"].items()))
            row |= {key: training[key] for key in ("budget", *COSTS)}
            for level, games in figures.get("games_to", {}).items():
                row[f"games_to_{level}"] = None if _is_a_bound(figures, level) else games
                between = figures["games_to_between"][level] or (None, None)
                row[f"games_to_{level}_low"], row[f"games_to_{level}_high"] = between
            rows.append(row)
    return _under_a_header(rows)


def _comparisons_as_rows(report: Figures) -> Iterator[Sequence[Any]]:
    header = "test", "a", "b", "seeds", "difference", "ci95_low", "ci95_high", "p", "p_holm"
    yield *header, "a_budget", "b_budget"
    for name, test in _tests(report).items():
        for each in test["comparisons"]:
            figures = each["difference"], *each["ci95"], each["p"], each["p_holm"]
            budgets = (report["variants"][each[side]]["budget"] for side in "ab")
            yield name, each["a"], each["b"], len(each["seeds"]), *figures, *budgets


def _under_a_header(rows: Sequence[Figures]) -> list[list[Any]]:
    header = list(dict.fromkeys(name for row in rows for name in row))
    return [header, *([row.get(name) for name in header] for row in rows)]


def _as_latex(report: Figures) -> str:
    """A table for each test, as wide as one column of a paper."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for name, test in _tests(report).items():
        counts = grouped((key, str(len(each["seeds"]))) for key, each in test["variants"].items())
        seeds = " or ".join(f"{count} seeds ({names})" for count, names in counts.items())
        words = (
            f"Final win rates in percent, and differences from {next(iter(test['variants']))} "
            f"paired by seed, with 95% intervals over {seeds}. The p-values are Holm-corrected "
            f"over all pairs. {_played(test)}"
        )
        lines += [
            r"\begin{table}",
            r"  \centering\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"  \caption{{{_escaped(' '.join([words, *report['cautions']]))}}}",
            rf"  \label{{tab:ablation-{name}}}\smallskip",
            r"  \begin{tabular}{@{}lllr@{}}",
            r"    \toprule",
            r"    Variant & Win rate & Difference & $p$ \\",
            r"    \midrule",
            *(rf"    {' & '.join(cells)} \\" for cells in _latex_rows(test, _labels(report))),
            r"    \bottomrule",
            r"  \end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def _latex_rows(test: Figures, labels: Mapping[str, str]) -> Iterator[list[str]]:
    rate = r"${:.1f}$ {{\scriptsize$[{:.1f}, {:.1f}]$}}"
    baseline = next(iter(test["variants"]))
    against = {each["a"]: each for each in test["comparisons"] if each["b"] == baseline}
    for name, figures in test["variants"].items():
        cells = [_escaped(labels[name]), _in_points(figures, "win_rate", rate)]
        if pair := against.get(name):
            p = f"${pair['p_holm']:.3f}$" if pair["p_holm"] >= 0.001 else "${<}0.001$"
            yield [*cells, _in_points(pair, "difference", rate.replace(":", ":+")), p]
        else:
            yield [*cells, "--", "--"]


def _escaped(text: str) -> str:
    special = r"[\\~^<>|&%$#_{}]|-(?=-)"
    return re.sub(special, lambda found: LATEX.get(found[0], f"\\{found[0]}"), text)
