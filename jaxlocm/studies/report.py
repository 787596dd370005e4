"""An ablation's report: `report.json`, the same as `report.md`, and `curves.png`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from jaxlocm.studies.statistics import estimate, first_reaching, holm, on_one_grid, paired_p_value
from jaxlocm.studies.summaries import Summary
from jaxlocm.system.files import write_text
from jaxlocm.view.plots import save_comparison

REPORT_FORMAT = 1
LEVELS = {"50%": 0.5, "59.2%": 0.592}  # the 1.5 paper's mean, and its best
Variants = Mapping[str, Sequence[Summary]]


def write_report(variants: Variants, out: Path) -> dict[str, Any]:
    baseline, runs = next(iter(variants.items()))
    levels = LEVELS | {f"{baseline}'s final": float(np.mean([run.win_rate for run in runs]))}
    report: dict[str, Any] = {
        "format": REPORT_FORMAT,
        "variants": {name: _figures(runs, levels) for name, runs in variants.items()},
        "comparisons": _comparisons(variants, "win_rate"),
    }
    if all(run.champion_win_rate is not None for runs in variants.values() for run in runs):
        report["champion"] = _against_champion(variants)
        _draw(out / "curves-champion.png", variants, "champion_win_rate")
    write_text(out / "report.json", json.dumps(report, indent=1) + "\n")
    pictures = "\n![Learning curves](curves.png)\n"
    pictures += "\n![Against the champion](curves-champion.png)\n" * ("champion" in report)
    write_text(out / "report.md", as_markdown(report) + pictures)
    _draw(out / "curves.png", variants, "win_rate")
    return report


def _draw(path: Path, variants: Variants, metric: str) -> None:
    curves = {
        name: {axis: _curves(runs, axis, metric) for axis in ("games", "seconds")}
        for name, runs in variants.items()
    }
    save_comparison(path, curves, "Mean over seeds, and one standard deviation", metric)


def _curves(
    runs: Sequence[Summary], axis: str, metric: str = "win_rate"
) -> tuple[np.ndarray, np.ndarray]:
    return on_one_grid([(getattr(run.curve, axis), getattr(run.curve, metric)) for run in runs])


def _rates(variants: Variants, metric: str) -> dict[str, list[float]]:
    return {name: [getattr(run, metric) for run in runs] for name, runs in variants.items()}


def _against_champion(variants: Variants) -> dict[str, Any]:
    def figures(rates: list[float], games: int) -> dict[str, Any]:
        mean, ci95 = estimate(rates, games)
        return {"win_rates": rates, "win_rate": mean, "ci95": ci95}

    rates = _rates(variants, "champion_win_rate")
    return {
        "variants": {
            name: figures(each, variants[name][0].config.test_games) for name, each in rates.items()
        },
        "comparisons": _comparisons(variants, "champion_win_rate"),
    }


def _figures(runs: Sequence[Summary], levels: Mapping[str, float]) -> dict[str, Any]:
    def means(entries: list[dict[str, float]]) -> dict[str, float]:
        shared = (name for name in entries[0] if all(name in entry for entry in entries))
        return {name: float(np.mean([entry[name] for entry in entries])) for name in shared}

    config, (games, win_rates) = runs[0].config, _curves(runs, "games")
    final = estimate([run.win_rate for run in runs], config.test_games)
    seconds = [run.curve.seconds[-1] for run in runs]
    return {
        "rules": config.rules,
        "decks": config.decks,
        "opponent": config.opponent,
        "test_games": config.test_games,
        "seeds": [run.config.seed for run in runs],
        "win_rates": [run.win_rate for run in runs],
        "win_rate": final.mean,
        "ci95": final.ci95,
        "games_to": {
            name: first_reaching(games, win_rates.mean(axis=0), level)
            for name, level in levels.items()
        },
        "parameters": runs[0].parameters,
        "seconds": float(np.mean(seconds)),
        "steps_per_second": sum(run.steps for run in runs) / sum(seconds),
        "machines": sorted({run.machine for run in runs}),
        "statistics": means([run.statistics for run in runs]),
        "metrics": means([run.metrics for run in runs]),
    }


def _comparisons(variants: Variants, metric: str) -> list[dict[str, Any]]:
    rates = _rates(variants, metric)
    pairs = [(a, b) for b, a in combinations(rates, 2) if len(rates[a]) > 1]
    p_values = [paired_p_value(rates[a], rates[b]) for a, b in pairs]
    return [
        {
            "a": a,
            "b": b,
            "difference": float(np.mean(rates[a]) - np.mean(rates[b])),
            "p": p,
            "p_holm": adjusted,
        }
        for (a, b), p, adjusted in zip(pairs, p_values, holm(p_values), strict=True)
    ]


def as_markdown(report: Mapping[str, Any]) -> str:
    variants = report["variants"]
    levels = next(iter(variants.values()))["games_to"]
    costs = {"parameters": "parameters", "steps/s": "steps_per_second", "seconds": "seconds"}
    results = markdown_table(
        ["variant", "final win rate", *(f"games to {level}" for level in levels), *costs],
        rows=(
            [
                name,
                _with_interval(each),
                *("never" if at is None else f"{at:,.0f}" for at in each["games_to"].values()),
                *(f"{each[key]:,.0f}" for key in costs.values()),
            ]
            for name, each in variants.items()
        ),
    )
    shares = ("summon", "use", "attack", "pass")
    battles = markdown_table(
        ["variant", "rules", "decks", "opponent", "seeds x games", "rounds", "actions", *shares],
        rows=(
            [
                name,
                *(each[key] for key in ("rules", "decks", "opponent")),
                f"{len(each['seeds'])} x {each['test_games']:,}",
                *(f"{each['statistics'][key]:.1f}" for key in ("rounds", "actions")),
                *(f"{each['statistics'][key]:.0%}" for key in shares),
            ]
            for name, each in variants.items()
        ),
    )
    machines = sorted({machine for each in variants.values() for machine in each["machines"]})
    return (
        f"# Ablation\n\n{results}\n"
        "The final win rate is the last weights', from both seats on unseen deals, with its 95%\n"
        "interval over seeds. The games to a level are read from the mean validation curve.\n"
        f"Seconds are of training alone, on {' and '.join(machines)}.\n\n"
        f"## The test games\n\n{battles}\n## Paired t-tests of the final win rate\n\n"
        + _t_tests(report["comparisons"])
        + (_champion_section(report["champion"]) if "champion" in report else "")
    )


def _champion_section(champion: Mapping[str, Any]) -> str:
    rows = ([name, _with_interval(each)] for name, each in champion["variants"].items())
    table = markdown_table(["variant", "final win rate"], rows)
    return f"\n## Against the shipped champion\n\n{table}\n{_t_tests(champion['comparisons'])}"


def _with_interval(figures: Mapping[str, Any]) -> str:
    interval = " ({:.1%} to {:.1%})".format(*figures["ci95"]) if figures["ci95"] else ""
    return f"{figures['win_rate']:.1%}{interval}"


def _t_tests(comparisons: Sequence[Mapping[str, Any]]) -> str:
    if not comparisons:
        return "They need two variants and two seeds.\n"
    return markdown_table(
        ["A", "B", "A - B, in points", "p", "p, by Holm's correction"],
        rows=(
            [t["a"], t["b"], f"{100 * t['difference']:+.1f}", f"{t['p']:.2g}", f"{t['p_holm']:.2g}"]
            for t in comparisons
        ),
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
