"""Writes a run's report. It only reads the run's records, so the run may still be going."""

import base64
import gzip
import json
import os
from pathlib import Path
from typing import Any

import jinja2

from amc_jax.report import figures, summary, tables
from amc_jax.store import records
from amc_jax.store.folder import SWEPT, RunFolder
from amc_jax.store.log import read_log
from amc_jax.training import progress
from amc_jax.util import files


def write_report(workdir: str | os.PathLike[str]) -> Path:
    """Writes `report.html` and `results.{csv,md,tex}`, and returns the page's path."""
    folder = RunFolder.existing(workdir)
    results, curves = summary.summarise_with_curves(folder)
    names = [stage[6:] for stage in folder.stages() if stage.startswith("train:")]
    histories = {name: progress.read_history(folder.path / name) for name in names}
    sheet = tables.Sheet.of(results)
    index, trees = _episodes(folder)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("amc_jax.report", "assets"), autoescape=True
    )
    templates.filters["base64"] = _base64
    page = templates.get_template("page.html").render(
        name=folder.path.resolve().name,
        environment=results["environment"],
        header=sheet.header,
        rows=sheet.rows,
        notes=sheet.notes,
        result_charts=figures.progress_chart(results["methods"], curves)
        + figures.result_charts(
            results["methods"], summary.best_of_n_curves(folder), folder.stages().get(SWEPT, {})
        ),
        phrases={
            name: (history.get("report") or {}).get("phrases")
            for name, history in histories.items()
        },
        training_charts=[c for item in histories.items() for c in figures.training_charts(*item)],
        warnings=[
            f"{name}: {warning}"
            for name in names
            for warning in progress.warnings_about(folder.path / name)
        ],
        index=index,
        trees=trees,
    )
    sheet.write(folder.path / "results")
    files.write_atomically(folder.path / "report.html", page)
    return folder.path / "report.html"


def _episodes(folder: RunFolder) -> tuple[list[dict[str, Any]], list[bytes]]:
    """A small index, and each tree compressed. The browser unpacks only the tree that it shows."""
    found = {}
    for title, episode in records.titled(read_log(folder.episodes, records.EPISODE_VERSION)):
        entry = {"row": episode["row"], "seed": episode["seed"], "task": title}
        score = None if "failure" in episode else episode["rewards"][episode["best"]]
        packed = gzip.compress(json.dumps(episode, separators=(",", ":")).encode(), 4, mtime=0)
        found[entry["task"], entry["row"], entry["seed"]] = entry | {"score": score}, packed
    ordered = [found[key] for key in sorted(found, key=lambda key: (key[0].zfill(9), *key[1:]))]
    return [entry for entry, _ in ordered], [packed for _, packed in ordered]


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
