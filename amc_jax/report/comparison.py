"""Several runs in one table, as the paper has them: by environment, policy and method."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from amc_jax.policies.settings import SCRIPTED
from amc_jax.report import summary, tables
from amc_jax.store.folder import RunFolder

_NOTE = (
    "Scores are mean ± standard error over seeds, and gains are paired over tasks. Dollars and "
    "tokens are per task, and leave out training. Training hours include collection. Evaluation "
    "hours are those of a whole run, whose methods ran side by side."
)


def compare(workdirs: Sequence[str | os.PathLike[str]]) -> tables.Sheet:
    figures, notes = [], [_NOTE]
    paths = list(dict.fromkeys(Path(workdir).expanduser().resolve() for workdir in workdirs))
    for name, folder in zip(_names(paths), map(RunFolder.existing, paths), strict=True):
        results = summary.summarise(folder)
        seconds, rows = results["seconds"], tables.Sheet.of(results).figures
        about = {"run": name, "environment": results["environment"] or ""}
        about |= {"tasks": results["tasks"], "seeds": results["seeds"]}
        for row in rows:
            stages = [row["training_stage"], "collect"] if row["training_stage"] in seconds else []
            hours = {
                "training_hours": sum(seconds.get(stage, 0) for stage in stages) / 3600 or None,
                "evaluation_hours": seconds.get("evaluate", 0) / 3600 or None,
            }
            figures.append(about | row | hours)
        if not rows:
            notes.append(f"{name} has no results yet.")
        if unscored := sum(row["failed"] + row["pending"] for row in rows):
            notes.append(f"In {name}, {unscored:,} episodes failed or have yet to run.")
    if any(row["policy"] == SCRIPTED for row in figures):
        notes.append(f"A policy named {SCRIPTED} is a stand-in, and no language model.")
    figures.sort(key=lambda row: (row["environment"], row["policy"]))
    cells = list(map(_cells, figures))
    header = [name for name in cells[0] if any(row[name] for row in cells)] if cells else []
    return tables.Sheet(header, [[row[name] for name in header] for row in cells], notes, figures)


def _names(paths: list[Path]) -> list[str]:
    """Returns the shortest end of each path that no other has."""

    def name(path: Path) -> str:
        ends = (path.parts[-count:] for count in range(1, len(path.parts) + 1))
        own = next(end for end in ends if sum(p.parts[-len(end) :] == end for p in paths) == 1)
        return str(Path(*own))

    return list(map(name, paths))


def _cells(row: dict[str, Any]) -> dict[str, str]:
    def shown(name: str, style: str = "") -> str:
        return "" if row[name] is None else format(row[name], style)

    gain = {part: row.get(f"gain_{part}") for part in ("mean", "low", "high")}
    return {
        **{name: shown(name) for name in ("environment", "policy", "run")},
        "method": row["row"],
        "tasks": shown("tasks", ","),
        "score": tables.with_error(row["score"], row["stderr"]),
        "top 5": tables.with_error(row["top5_mean"], row["top5_stderr"], ""),
        "gain over Best-of-N [95%]": tables.gain_text(None if gain["mean"] is None else gain),
        "tokens": shown("tokens", ",.0f"),
        "dollars": shown("dollars", ".4f"),
        "training hours": shown("training_hours", ".2f"),
        "evaluation hours": shown("evaluation_hours", ".2f"),
    }
