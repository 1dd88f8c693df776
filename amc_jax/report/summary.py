"""A run's results, computed from whatever episodes it has stored."""

import collections
from typing import Any

import numpy as np
from scipy import stats

from amc_jax.config.methods import METHODS, Strategy
from amc_jax.report import scores
from amc_jax.store import records
from amc_jax.store.folder import RunFolder
from amc_jax.store.log import read_log

VERSION = 1

Table = dict[tuple[int, str], scores.Figures]  # By seed and task.


def read_episodes(folder: RunFolder) -> dict[tuple[str, int, str], dict[str, Any]]:
    """By row, seed and task, without their trees. A later record replaces a failed one."""
    episodes = {}
    for episode in read_log(folder.episodes, records.EPISODE_VERSION):
        episode.pop("tree", None)
        episodes[episode["row"], episode["seed"], str(episode["task"])] = episode
    return episodes


def summarise(folder: RunFolder) -> dict[str, Any]:
    stages = folder.stages()
    plan = stages.get("evaluate", {"tasks": [], "seeds": 0, "max_reward": None})
    methods, tables = _rows(folder, plan["max_reward"])
    for label, method in methods.items():
        method |= _aggregate(tables[label])
        method["pending"] = (
            len(plan["tasks"]) * plan["seeds"] - method["episodes"] - method["failed"]
        )
        baseline = _baseline(label, methods)
        if baseline and (gain := paired_gain(tables[label], tables[baseline])):
            method["gain"] = {"over": baseline, **gain}
    return {
        "version": VERSION,
        "environment": plan.get("env.name"),
        "tasks": len(plan["tasks"]),
        "seeds": plan["seeds"],
        "methods": methods,
    }


def tables_of(folder: RunFolder) -> dict[str, Table]:
    return _rows(folder, folder.stages()["evaluate"]["max_reward"])[1]


def paired_gain(table: Table, baseline: Table) -> dict[str, Any] | None:
    """The mean difference in score, with a 95% t interval over tasks. Seeds are averaged first."""
    differences = collections.defaultdict(list)
    for seed, task in sorted(table.keys() & baseline.keys()):
        pair: Any = table[seed, task]["score"], baseline[seed, task]["score"]
        differences[task].append(pair[0] - pair[1])
    by_task = [np.mean(values) for values in differences.values()]
    if not by_task:
        return None
    mean = float(np.mean(by_task))
    if len(by_task) == 1:
        return {"mean": mean, "low": None, "high": None}
    margin = float(stats.t.ppf(0.975, len(by_task) - 1) * _standard_error(by_task))
    return {"mean": mean, "low": mean - margin, "high": mean + margin}


def _rows(folder: RunFolder, max_reward: float | None) -> tuple[dict[str, Any], dict[str, Table]]:
    by_row: dict[str, dict[Any, Any]] = collections.defaultdict(dict)
    for (label, seed, task), episode in sorted(read_episodes(folder).items()):
        by_row[label][seed, task] = episode
    rows = {name[4:]: keys for name, keys in folder.stages().items() if name.startswith("row:")}
    methods, tables = {}, {}
    for label, keys in rows.items():
        scored = {
            key: episode for key, episode in by_row[label].items() if "failure" not in episode
        }
        about = {
            "method": keys["method"],
            "policy": keys["policy.function"] or keys["policy.model"],
            "failed": len(by_row[label]) - len(scored),
        }
        if not keys["subsets"]:
            methods[label] = about | {"particles": keys["search.particles"]}
            tables[label] = {key: scores.of_episode(e, max_reward) for key, e in scored.items()}
        for name, size in keys["subsets"]:
            if name not in rows:
                methods[name] = about | {"particles": size, "subsets_of": keys["search.particles"]}
                tables[name] = {
                    key: scores.of_subsets(episode, max_reward, size, keys["subsets_stop_early"])
                    for key, episode in scored.items()
                }
    return methods, tables


def _aggregate(table: Table) -> dict[str, Any]:
    def column(name: str) -> list[Any]:
        return [figures[name] for figures in table.values()]

    def mean(name: str) -> float | None:
        return float(np.mean(column(name))) if table and None not in column(name) else None

    by_seed = collections.defaultdict(list)
    for (seed, _), score in zip(table, column("score"), strict=True):
        by_seed[seed].append(score)
    seed_means = [np.mean(values) for values in by_seed.values()]
    return {
        "episodes": len(table),
        "score": mean("score"),
        "stderr": _standard_error(seed_means) if len(seed_means) > 1 else None,
        **{name: mean(name) for name in scores.MEANS},
        **{name: round(sum(column(name))) for name in scores.COUNTS},
    }


def _standard_error(values: list[Any]) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(len(values)))


def _baseline(label: str, methods: dict[str, Any]) -> str | None:
    """Best-of-N with the same N if there is one, and otherwise the run's own."""
    if METHODS[methods[label]["method"]].strategy is Strategy.INDEPENDENT:
        return None
    matched = f"best_of_n[particles={methods[label]['particles']}]"
    return next((name for name in (matched, "best_of_n") if name in methods), None)
