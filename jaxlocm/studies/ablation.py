"""Runs every variant with every seed, skipping what is finished."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlocm.agent.loading import load_agent
from jaxlocm.agent.named import champion_of, opponent_of
from jaxlocm.checkpoints.locations import find_checkpoint
from jaxlocm.checkpoints.manifest import Progress
from jaxlocm.config.presets import with_overrides
from jaxlocm.config.resuming import as_begun, begun_in, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.unread import warn_of_unread_options
from jaxlocm.runs.evaluation import TEST, Evaluation
from jaxlocm.runs.folder import OnRunMetrics, RunFolder
from jaxlocm.runs.run import run_seeds
from jaxlocm.studies.plans import Ablation, load_ablation
from jaxlocm.studies.rehearsal import rehearsed
from jaxlocm.studies.report import write_report
from jaxlocm.studies.summaries import Curve, Summary
from jaxlocm.system.documents import read_document
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.system.files import write_text
from jaxlocm.system.machine import cpu_name
from jaxlocm.system.spelling import as_path


def ablate(
    source: str | Path,
    out: str | Path,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: Sequence[int] | None = None,
    **overrides: Any,
) -> dict[str, Any]:
    """`jaxlocm ablate` as a function. It returns the content of `report.json`.

    Args:
        source: a preset or a file, which may have an `[ablate]` table.
        out: the folder for the runs and the report. Finished runs in it are not made again.
        variants: the fields that each variant changes, by its name. The first is the baseline.
        seeds: those with which each variant is trained.
        overrides: fields for all the variants.

    Raises:
        JaxlocmError: before any run starts, if a variant is wrong or `out` holds other runs.
    """
    return run_ablation(load_ablation(source, variants, seeds, **overrides), as_path(out, "out"))


def run_ablation(
    plan: Ablation,
    out: Path,
    together: bool | None = None,
    on_metrics: OnRunMetrics = lambda *_: None,
    stores_program: bool = False,
) -> dict[str, Any]:
    """`together` runs a variant's seeds under `vmap`. By default it does so off the CPU."""
    together = jax.default_backend() != "cpu" if together is None else together
    plan = _as_it_was_begun(plan, out)
    runs = {
        name: {f"{name}-{seed}": with_overrides(config, {"seed": seed}) for seed in plan.seeds}
        for name, config in plan.variants.items()
    }

    def summary_file(run: str) -> Path:
        return out / "summaries" / f"{run}.json"

    def folder(run: str) -> RunFolder:
        return RunFolder(out / "runs" / run)

    batches: list[dict[str, Config]] = []
    for name, seeds in runs.items():  # any mistake is found before the first run starts
        with located(f"variant {name}"):
            rehearsed(plan.variants[name])
            opponent_of(plan.variants[name])
        left = {
            run: config
            for run, config in seeds.items()
            if not _is_done(summary_file(run), folder(run), config)
        }
        batches += [left] if together and left else [{run: left[run]} for run in left]
    for config in plan.variants.values():
        warn_of_unread_options(config)

    (out / "summaries").mkdir(parents=True, exist_ok=True)
    for done, batch in enumerate(batches):
        label, config, share = ", ".join(batch), next(iter(batch.values())), done / len(batches)
        with located(label):
            run_seeds(
                {folder(run).path: config for run, config in batch.items()},
                resume=True,
                on_metrics=functools.partial(on_metrics, label, config, share),
                stores_program=stores_program,
            )
        for run in batch:
            write_text(summary_file(run), _summary(folder(run)).model_dump_json() + "\n")
    return write_report(
        {name: [read_document(summary_file(run), Summary) for run in runs[name]] for name in runs},
        out,
    )


def _as_it_was_begun(plan: Ablation, out: Path) -> Ablation:
    """In all of its variants, even those that have not started."""
    runs = {
        path.name.removesuffix(".json") for path in (*out.glob("summaries/*"), *out.glob("runs/*"))
    }
    saved = [
        (name, begun[1])
        for run in sorted(runs)
        if (name := run.rpartition("-")[0]) in plan.variants
        and (begun := _begun(out / "summaries" / f"{run}.json", RunFolder(out / "runs" / run)))
    ]

    def misfits(reading: Ablation) -> list[str]:
        pairs = ((reading.variants.get(name), config) for name, config in saved)
        return [key for a, b in pairs for key in (differences(a, b, {"seed"}) if a else ["name"])]

    return as_begun(plan, plan.read_again, saved[0][1], misfits) if saved else plan


def _begun(summary_file: Path, folder: RunFolder) -> tuple[Path, Config] | None:
    if summary_file.exists():
        return summary_file, read_document(summary_file, Summary).config
    return (folder.path, folder.config()) if folder.config_file.exists() else None


def _is_done(summary_file: Path, folder: RunFolder, config: Config) -> bool:
    if (begun := _begun(summary_file, folder)) is None:
        return False
    place, saved = begun
    for name in differences(saved, config):
        raise JaxlocmError(f"{place} is of a run with another {name}; change --out")
    return summary_file.exists()


def _summary(folder: RunFolder) -> Summary:
    config, rows = folder.config(), list(folder.rows())
    agent = load_agent(find_checkpoint(folder.latest))
    player, champion = agent.player(), champion_of(config)
    match = Evaluation.of(config).play(player, TEST)
    against_champion = Evaluation.of(config, True).play(player, TEST).result if champion else None
    steps = np.diff([row["steps"] for row in rows], prepend=0)
    seconds = np.cumsum(steps / [row["steps_per_second"] for row in rows]).round(3)
    validated = [
        row | {"seconds": at} for row, at in zip(rows, seconds, strict=True) if "win_rate" in row
    ]
    curve = {
        name: [row[name] for row in validated]
        for name in Curve.model_fields
        if name in validated[0]
    }
    last = rows[len(rows) * 9 // 10 :]
    learning = (
        name
        for name in last[0]
        if all(name in row for row in last)
        and name not in (*Progress.model_fields, "steps_per_second", "ci95")
        and not name.startswith(("battle_", "champion_"))
    )
    devices = jax.devices()
    kind = cpu_name() if devices[0].platform == "cpu" else devices[0].device_kind
    return Summary(
        format=begun_in(config),
        config=config,
        machine=f"{len(devices)} x {kind}" + ", in processor time" * (config.clock == "cpu"),
        parameters=sum(leaf.size for leaf in jax.tree.leaves(agent.params)),
        steps=rows[-1]["steps"],
        win_rate=match.result.win_rate,
        ci95=match.result.ci95,
        champion_win_rate=against_champion.win_rate if against_champion else None,
        statistics=match.statistics,
        metrics={name: float(np.mean([row[name] for row in last])) for name in learning},
        curve=Curve(**curve),
    )
