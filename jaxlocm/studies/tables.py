"""The tables of an ablation's report, in Markdown, CSV and LaTeX, from the figures of its JSON."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlocm.config.conditions import grouped
from jaxlocm.studies.plans import CHAMPION_TEST, OWN_TEST, SPECIALIST

Figures = Mapping[str, Any]

HEADINGS = {OWN_TEST: "Each variant's own test", CHAMPION_TEST: "Against the baseline agent"}
PICTURES = {"curves": "Learning curves", "grid": "The grid", "tests": "The named tests"}
COSTS = "games", "parameters", "steps_per_second", "seconds"
KINDS_OF_ACTION = "summon", "use", "attack", "pass"
METHOD = (
    "A final win rate is that of the last weights, from both seats on unseen deals. A difference "
    "is paired by seed, and has a two-sided t-test. Intervals are Student's 95% ones over seeds. "
    "No interval or p-value is surer than the number of games allows. Holm's method corrects the "
    "p-values of one test for its number of pairs; the intervals are not corrected."
)
OF_SPECIALISTS = (
    " A specialist is the baseline, trained once in the test's game with a seed of its own."
)
MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")  # a _ within a word is plain
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "-": "-{}"}


def tests_in(report: Figures) -> dict[str, Figures]:
    """By their names, with the leading one first."""
    tests = {OWN_TEST: report, CHAMPION_TEST: report.get(CHAMPION_TEST), **report["tests"]}
    return {name: tests[name] for name in (report["leading_test"], *tests) if tests[name]}


def _labels(report: Figures) -> dict[str, str]:
    """If the variants' budgets differ, no table names one without its budget."""
    budgets = {name: each["budget"] for name, each in report["variants"].items()}
    are_equal = len(set(budgets.values())) == 1
    return {name: name if are_equal else f"{name} ({budget})" for name, budget in budgets.items()}


def _is_metric(section: Figures) -> bool:
    """A metric's section is laid out as a test's is."""
    return "meaning" in section


def _played(section: Figures) -> str:
    """The conditions, and which variants they keep from playing or from being compared."""
    variants = section["variants"]
    if _is_metric(section):
        sentences = [section["meaning"]]
    else:
        groups = grouped(
            (name, f"{each['played']}; {each['conditions']['games']:,} games for each seed")
            for name, each in variants.items()
        )
        sentences = [f"Played {how} ({names})." for how, names in groups.items()]
    for reason, names in grouped(section["cannot"].items()).items():
        sentences.append(f"No result for {names}: {reason}.")
    pairs = (
        (f"{x['a']} with {x['b']}", " and ".join(x["differences"])) for x in section["not_compared"]
    )
    for reason, names in grouped(pairs).items():
        what = reason.replace("opponent_", "opponent's ")
        sentences.append(f"Not compared, for a difference in the test's {what}: {names}.")
    return " ".join(sentences)


def _cell(section: Figures, figures: Figures, style: str) -> str:
    """The style's first word is for the figure, and the rest for its interval, if it has one."""
    is_lead = "difference" in figures

    def digits(number: float) -> str:
        if _is_metric(section):
            return np.format_float_positional(number, 4, fractional=False, trim="-", sign=is_lead)
        return format(100 * number, "+.1f" if is_lead else ".1f")

    key = "difference" if is_lead else "mean" if _is_metric(section) else "win_rate"
    numbers = map(digits, (figures[key], *(figures["ci95"] or ())))
    return (style if figures["ci95"] else style.split()[0]).format(*numbers)


def as_markdown(report: Figures, pictures: Mapping[str, Sequence[str]] = {}) -> str:
    """`pictures` has the files that follow each section, by its name, and lead them all by ""."""

    def shown(name: str) -> list[str]:
        return [
            f"![{PICTURES[re.split('[-.]', file)[0]]}]({file})" for file in pictures.get(name, ())
        ]

    labels = {name: _as_text(label) for name, label in _labels(report).items()}
    parts = ["# Ablation", *(f"**Caution.** {_as_text(each)}" for each in report["cautions"])]
    parts += shown("")
    for name, section in (tests_in(report) | report["metrics"]).items():
        heading = f"The {'metric' if _is_metric(section) else 'test'} {_as_text(name)}"
        parts.append(f"## {HEADINGS.get(name, heading)}")
        parts += [*_section_in_markdown(_as_text(name), section, labels), *shown(name)]
    played = (each for test in report["tests"].values() for each in test["variants"].values())
    has_specialists = any(each["conditions"]["opponent"] == SPECIALIST for each in played)
    method = METHOD + OF_SPECIALISTS if has_specialists else METHOD
    parts += ["## Training", *_training_in_markdown(report["variants"], labels), method]
    return "\n\n".join(parts) + "\n"


def _section_in_markdown(title: str, section: Figures, labels: Mapping[str, str]) -> Iterator[str]:
    column, lead, style = "final win rate", "A - B, in points", "{}% ({}% to {}%)"
    if _is_metric(section):
        column, lead, style = f"final {title}", "A - B", "{} ({} to {})"
    if section["variants"]:
        yield _table(
            {
                "variant": labels[name],
                column: _cell(section, each, style),
                "seeds": str(len(each["seeds"])),
            }
            for name, each in section["variants"].items()
        )
    yield _as_text(_played(section))
    if section["comparisons"]:
        yield _table(
            {
                "A": labels[each["a"]],
                "B": labels[each["b"]],
                lead: _cell(section, each, "{} ({} to {})"),
                "seeds": str(len(each["seeds"])),
                "p": f"{each['p']:.2g}",
                "p, by Holm's correction": f"{each['p_holm']:.2g}",
            }
            for each in section["comparisons"]
        )
    elif not section["not_compared"]:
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


def results_as_rows(report: Figures) -> list[list[Any]]:
    rows = []
    for test_name, test in tests_in(report).items():
        for name, figures in test["variants"].items():
            training, conditions = report["variants"][name], dict(figures["conditions"])
            row = {"test": test_name, "variant": name, "win_rate": figures["win_rate"]}
            row["ci95_low"], row["ci95_high"] = figures["ci95"] or (None, None)
            row["seeds"] = len(figures["seeds"])
            row |= {"test_games": conditions.pop("games"), **conditions}
            for key in ("sizes", "digests"):
                row[key] = " ".join(f"{field}={value}" for field, value in row[key].items())
            row |= {key: training[key] for key in ("budget", *COSTS)}
            for level, games in figures.get("games_to", {}).items():
                row[f"games_to_{level}"] = None if _is_a_bound(figures, level) else games
                between = figures["games_to_between"][level] or (None, None)
                row[f"games_to_{level}_low"], row[f"games_to_{level}_high"] = between
            rows.append(row)
        rows += [
            {"test": test_name, "variant": name, "cannot": reason}
            for name, reason in test["cannot"].items()
        ]
    taken = {key for row in rows for key in row}
    for row in rows:
        place = report["variants"][row["variant"]]["place"]
        row |= {f"grid_{key}": value for key, value in place.items()}
        for name, metric in report["metrics"].items():
            column = f"metric_{name}" if name in taken else name
            figures = metric["variants"].get(row["variant"], {})
            low, high = figures.get("ci95") or (None, None)
            row |= {column: figures.get("mean"), f"{column}_low": low, f"{column}_high": high}
    return _under_a_header(rows)


def comparisons_as_rows(report: Figures) -> Iterator[Sequence[Any]]:
    header = "test", "a", "b", "seeds", "difference", "ci95_low", "ci95_high", "p", "p_holm"
    yield *header, "a_budget", "b_budget"
    for name, section in (tests_in(report) | report["metrics"]).items():
        for each in section["comparisons"]:
            figures = each["difference"], *each["ci95"], each["p"], each["p_holm"]
            budgets = (report["variants"][each[side]]["budget"] for side in "ab")
            yield name, each["a"], each["b"], len(each["seeds"]), *figures, *budgets


def _under_a_header(rows: Sequence[Figures]) -> list[list[Any]]:
    header = list(dict.fromkeys(name for row in rows for name in row))
    return [header, *([row.get(name) for name in header] for row in rows)]


def as_latex(report: Figures) -> str:
    """A table for each test and each metric, as wide as one column of a paper."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for name, test in (tests_in(report) | report["metrics"]).items():
        if not test["variants"]:
            continue
        column = _escaped(name) if _is_metric(test) else "Win rate"
        what = f"values of {name}" if _is_metric(test) else "win rates in percent"
        counts = grouped((key, str(len(each["seeds"]))) for key, each in test["variants"].items())
        seeds = " or ".join(f"{count} seeds ({names})" for count, names in counts.items())
        words = (
            f"Final {what}, and differences from {next(iter(test['variants']))} "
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
            rf"    Variant & {column} & Difference & $p$ \\",
            r"    \midrule",
            *(rf"    {' & '.join(cells)} \\" for cells in _latex_rows(test, _labels(report))),
            r"    \bottomrule",
            r"  \end{tabular}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def _latex_rows(test: Figures, labels: Mapping[str, str]) -> Iterator[list[str]]:
    style = r"${}$ {{\scriptsize$[{}, {}]$}}"
    baseline = next(iter(test["variants"]))
    against = {each["a"]: each for each in test["comparisons"] if each["b"] == baseline}
    for name, figures in test["variants"].items():
        cells = [_escaped(labels[name]), _cell(test, figures, style)]
        if pair := against.get(name):
            p = f"${pair['p_holm']:.3f}$" if pair["p_holm"] >= 0.001 else "${<}0.001$"
            yield [*cells, _cell(test, pair, style), p]
        else:
            yield [*cells, "--", "--"]


def _escaped(text: str) -> str:
    special = r"[\\~^<>|&%$#_{}]|-(?=-)"
    return re.sub(special, lambda found: LATEX.get(found[0], f"\\{found[0]}"), text)
