"""The content of `report.json` as Markdown, CSV and LaTeX."""

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxlocm.config.conditions import grouped
from jaxlocm.studies.plans import CHAMPION_TEST, OWN_TEST

Figures = Mapping[str, Any]
HEADINGS = {OWN_TEST: "Each variant's own test", CHAMPION_TEST: "Against the baseline agent"}
COSTS = {
    "games": "games",
    "parameters": "parameters",
    "steps/s": "steps_per_second",
    "seconds": "seconds",
}
SHARES = "summon", "use", "attack", "pass"
METHOD = (
    "A final win rate is that of the last weights, from both seats on unseen deals, with its 95% "
    "interval over seeds. A difference is paired by seed, and has Student's 95% interval and a "
    "two-sided t-test. Holm's method corrects the p-values of one test for its number of pairs; "
    "the intervals are not corrected."
)
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def _tests(report: Figures) -> dict[str, Figures]:
    champion = {CHAMPION_TEST: report[CHAMPION_TEST]} if CHAMPION_TEST in report else {}
    return {OWN_TEST: report, **champion, **report["tests"]}


def _notes(report: Figures) -> list[str]:
    left = ", ".join(report["unfinished"])
    return [f"These runs have not finished, and are left out: {left}."] * bool(left) + [
        *report["cautions"]
    ]


def _played(test: Figures) -> list[str]:
    """The conditions, and which variants they keep from being compared."""
    groups = grouped(
        (name, f"{each['played']}; {each['conditions']['games']:,} games for each seed")
        for name, each in test["variants"].items()
    )
    sentences = [
        f"{names if len(groups) > 1 else 'All'} played {played}."
        for played, names in groups.items()
    ]
    reasons = grouped(
        (f"{each['a']} with {each['b']}", " and ".join(each["differences"]).replace("_", "'s "))
        for each in test["not_compared"]
    )
    return sentences + [
        f"Not compared, for a difference in the test's {reason}: {pairs}."
        for reason, pairs in reasons.items()
    ]


def as_markdown(report: Figures) -> str:
    parts = ["# Ablation\n", *(_paragraph(f"**Caution.** {note}") for note in _notes(report))]
    for name, test in _tests(report).items():
        parts += [f"## {HEADINGS.get(name, f'The test {name}')}\n", *_test_in_markdown(test)]
    return "\n".join([*parts, "## Training\n", *_training(report["variants"]), _paragraph(METHOD)])


def _test_in_markdown(test: Figures) -> Iterator[str]:
    yield markdown_table(
        ["variant", "final win rate", "seeds"],
        rows=(
            [name, f"{each['win_rate']:.1%}{_interval(each, '.1%')}", str(len(each["seeds"]))]
            for name, each in test["variants"].items()
        ),
    )
    yield _paragraph(" ".join(_played(test)))
    if test["comparisons"]:
        yield markdown_table(
            ["A", "B", "A - B, in points", "seeds", "p", "p, by Holm's correction"],
            rows=(
                [
                    *(each["a"], each["b"]),
                    f"{100 * each['difference']:+.1f}{_interval(each, '+.1f', 100)}",
                    *(str(len(each["seeds"])), f"{each['p']:.2g}", f"{each['p_holm']:.2g}"),
                ]
                for each in test["comparisons"]
            ),
        )
    elif not test["not_compared"]:
        yield "A comparison needs two variants that share two seeds.\n"


def _training(variants: Mapping[str, Figures]) -> Iterator[str]:
    levels = next(iter(variants.values()))["games_to"]
    yield markdown_table(
        ["variant", *(f"games to {level}" for level in levels), *COSTS],
        rows=(
            [
                name,
                *(_games_to(each, level) for level in levels),
                *(f"{each[key]:,.0f}" for key in COSTS.values()),
            ]
            for name, each in variants.items()
        ),
    )
    machines = sorted({machine for each in variants.values() for machine in each["machines"]})
    budgets = grouped((name, each["budget"]) for name, each in variants.items())
    budget = "; ".join(
        text + f" for {names}" * (len(budgets) > 1) for text, names in budgets.items()
    )
    yield _paragraph(
        f"The budget was {budget}. Seconds are of training alone, on {' and '.join(machines)}. "
        "The games to a level are interpolated on the mean validation curve, and "
        '"at most" means that its first point was already there. The games of each '
        "variant's own test went like this:"
    )
    yield markdown_table(
        ["variant", "rounds", "actions", *SHARES],
        rows=(
            [
                name,
                *(f"{each['statistics'][key]:.1f}" for key in ("rounds", "actions")),
                *(f"{each['statistics'][key]:.0%}" for key in SHARES),
            ]
            for name, each in variants.items()
        ),
    )


def _games_to(figures: Figures, level: str) -> str:
    if level not in figures["games_to"]:
        return "not comparable"
    if (games := figures["games_to"][level]) is None:
        return "not reached"
    return "at most " * _is_a_bound(figures, level) + f"{games:,.0f}"


def _is_a_bound(figures: Figures, level: str) -> bool:
    """Whether the level was reached by the first evaluation."""
    return list(figures["games_to_between"][level] or ()) == [0, figures["games_to"][level]]


def _interval(figures: Figures, style: str, scale: int = 1) -> str:
    ends = (format(scale * end, style) for end in figures["ci95"] or ())
    return " ({} to {})".format(*ends) if figures["ci95"] else ""


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False) + "\n"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def results_as_csv(report: Figures) -> str:
    def row(test: str, name: str, figures: Figures) -> dict[str, Any]:
        training, conditions = report["variants"][name], dict(figures["conditions"])
        digests = conditions.pop("digests")
        fields = {"test": test, "variant": name, "win_rate": figures["win_rate"]}
        fields |= _ends("ci95", figures["ci95"]) | {"seeds": len(figures["seeds"])}
        fields |= {"test_games": conditions.pop("games"), **conditions}
        fields["digests"] = " ".join(f"{field}={digest}" for field, digest in digests.items())
        fields |= {key: training[key] for key in ("budget", *COSTS.values())}
        for level, between in training["games_to_between"].items() if test == OWN_TEST else ():
            is_a_bound = _is_a_bound(training, level)
            fields[f"games_to_{level}"] = None if is_a_bound else training["games_to"][level]
            fields |= _ends(f"games_to_{level}", between)
        return fields

    tests = _tests(report).items()
    rows = [row(test, *variant) for test, each in tests for variant in each["variants"].items()]
    return _csv(dict.fromkeys(name for each in rows for name in each), rows)


def comparisons_as_csv(report: Figures) -> str:
    header = "test", "a", "b", "seeds", "difference", "ci95_low", "ci95_high", "p", "p_holm"
    rows = (
        each | _ends("ci95", each["ci95"]) | {"test": name, "seeds": len(each["seeds"])}
        for name, test in _tests(report).items()
        for each in test["comparisons"]
    )
    return _csv(header, rows)


def _ends(name: str, interval: Sequence[float] | None) -> dict[str, float | None]:
    return dict(zip((f"{name}_low", f"{name}_high"), interval or (None, None), strict=True))


def _csv(header: Iterable[str], rows: Iterable[Figures]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(header), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_latex(report: Figures) -> str:
    """A table for each test, as wide as one column of a paper."""
    tests = (_test_in_latex(name, test, _notes(report)) for name, test in _tests(report).items())
    return "\n".join(["% Needs \\usepackage{booktabs}.", *tests])


def _test_in_latex(name: str, test: Figures, notes: Sequence[str]) -> str:
    def number(figures: Figures, key: str, style: str) -> str:
        ends = [format(100 * end, style) for end in figures["ci95"] or ()]
        return f"${100 * figures[key]:{style}}$" + f" {{\\scriptsize$[{', '.join(ends)}]$}}" * bool(
            ends
        )

    baseline, rows = next(iter(test["variants"])), []
    against = {each["a"]: each for each in test["comparisons"] if each["b"] == baseline}
    for variant, figures in test["variants"].items():
        cells = [_escaped(variant), number(figures, "win_rate", ".1f"), "--", "--"]
        if pair := against.get(variant):
            p = f"${pair['p_holm']:.3f}$" if pair["p_holm"] >= 0.001 else "${<}0.001$"
            cells[2:] = number(pair, "difference", "+.1f"), p
        rows.append(f"    {' & '.join(cells)} \\\\")
    counts = grouped((key, str(len(each["seeds"]))) for key, each in test["variants"].items())
    seeds = "; ".join(
        f"{count} seeds" + f" for {names}" * (len(counts) > 1) for count, names in counts.items()
    )
    caption = (
        f"Final win rates in percent, and differences from {baseline} paired by seed, with 95% "
        f"intervals over {seeds}. The p-values are Holm-corrected over all pairs."
    )
    lines = [
        r"\begin{table}",
        r"  \centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \caption{{{_escaped(' '.join([caption, *_played(test), *notes]))}}}",
        rf"  \label{{tab:ablation-{name}}}\smallskip",
        r"  \begin{tabular}{@{}lllr@{}}",
        r"    \toprule",
        r"    Variant & Win rate & Difference & $p$ \\",
        r"    \midrule",
        *rows,
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"[\\~^<>|&%$#_{}]", lambda found: LATEX.get(found[0], f"\\{found[0]}"), text)
