"""Reasons to doubt that steering will help, from held-out trajectories alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from amc_jax.training import metrics
from amc_jax.util import intervals

MORE_SAMPLES = "Raise collect.samples or collect.limit."
MORE_LOGS = "Add logs with several attempts at each task."


def advice(
    returns: Sequence[float], shares: dict[tuple[Any, int], float], remedy: str = MORE_SAMPLES
) -> dict[str, Any]:
    """Returns a model's report, from the `shares` of pairs ranked rightly, by (task, step)."""
    by_task = list(metrics.mean_by(0, shares).values())
    ranking = float(np.mean(by_task)) if by_task else None
    interval = None
    warnings = []
    if ranking is None or len(by_task) < 3:
        warnings.append(
            f"Only {len(by_task)} held-out tasks have both better and worse trajectories, too few "
            f"to judge the model. {remedy}"
        )
    else:
        margin = intervals.margin(by_task)
        interval = [max(0.0, ranking - margin), min(1.0, ranking + margin)]
        if ranking - intervals.margin(by_task, 0.9) <= 0.5:  # One-sided, at 95%.
            warnings.append(
                "The model ranks trajectories of one task no better than chance, so steering is "
                f"unlikely to help. {remedy} Or train a larger model."
            )
    by_step = sorted(metrics.mean_by(1, shares).items())
    return {
        "ranking": ranking,
        "ranking_interval": interval,
        "ranking_by_step": {str(step): share for step, share in by_step},
        "tasks": len(by_task),
        "doubted": bool(warnings),
        "warnings": _about_the_policy(np.array(returns)) + warnings,
    }


def in_words(report: dict[str, Any]) -> str:
    interval = report.get("ranking_interval")
    spread = " [{:.0%}, {:.0%}]".format(*interval) if interval else ""
    return (
        f"{report['ranking']:.0%}{spread} of held-out pairs rightly, over {report['tasks']} tasks "
        "(chance is 50%)"
    )


def table_of_models(report: dict[str, Any]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        interval = "{:.0%} to {:.0%}".format(*ends) if (ends := row["ranking_interval"]) else ""
        name = f"{row['model']} (kept)" if row["model"] == report["kept"] else row["model"]
        return [
            name,
            f"{row['ranking']:.0%}",
            interval,
            f"{row['tasks']}",
            f"{row['seconds']:,.0f}",
        ]

    header = "model", "held-out pairs right", "95% interval", "tasks", "seconds"
    return tabulate(map(cells, report["models"]), header, disable_numparse=True)


def _about_the_policy(returns: np.ndarray) -> list[str]:
    if not len(returns):
        return []
    if np.ptp(returns) == 0:
        return [
            f"Every held-out trajectory scored {returns[0]:g}: the policy always wins or always "
            "loses there, so there is nothing to learn. Use tasks where outcomes differ."
        ]
    if np.mean(returns == returns.max()) > 0.9:
        return ["The policy nearly always wins. Steering has little to add."]
    if np.mean(returns <= max(returns.min(), 0)) > 0.98 and returns.max() > 0:
        return ["The policy nearly always loses. Get more attempts, or easier tasks."]
    return []
