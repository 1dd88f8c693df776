"""A run's results, computed from whatever episodes it has stored."""

import collections
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from amc_jax.chat import noise
from amc_jax.config.methods import METHODS, Strategy
from amc_jax.protocols import derive_seed
from amc_jax.report import scores, spending
from amc_jax.store import records, unfinished
from amc_jax.store.folder import SOLVER, RunFolder
from amc_jax.store.log import read_log
from amc_jax.util import intervals

VERSION = 1
MODEL_FOLDER = "the value model's folder"  # A key of a row's settings.
_NO_PLAN: dict[str, Any] = {"tasks": [], "seeds": 0, "max_reward": None}

Table = dict[tuple[int, str], scores.Figures]  # By seed and task.


def read_episodes(folder: RunFolder) -> dict[tuple[str, int, str], dict[str, Any]]:
    """Returns the episodes by row, seed and task, without their trees.

    A later record replaces a failed one.
    """
    episodes = {}
    for title, episode in records.titled(records.read_episodes(folder.episodes)):
        if tree := episode.pop("tree", None):
            episode["opening"] = derive_seed(noise.steady(tree["nodes"][0][3]))
        episodes[episode["row"], episode["seed"], title] = episode
    return episodes


class _Stored(NamedTuple):
    """The evaluation's plan, and for each row its description, its figures and all that it cost."""

    plan: dict[str, Any]
    methods: dict[str, Any]
    tables: dict[str, Table]
    spent: dict[str, Any]
    seconds: dict[str, float]
    settings: dict[str, dict[str, Any]]


def summarise(folder: RunFolder) -> dict[str, Any]:
    return _summary(_read(folder))


def summarise_with_curves(folder: RunFolder) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stored = _read(folder)
    return _summary(stored), _curves(stored)


def tables_of(folder: RunFolder) -> dict[str, Table]:
    return _read(folder).tables


def _summary(stored: _Stored) -> dict[str, Any]:
    plan, methods, tables, spent, seconds, settings = stored
    tasks = plan["tasks"] or {task for table in tables.values() for _, task in table}
    for label, method in methods.items():
        method |= _aggregate(tables[label])
        method["pending"] = len(tasks) * plan["seeds"] - method["episodes"] - method["failed"]
    for label, method in methods.items():
        for key, baseline in _baselines(label, methods, settings).items():
            if gain := paired_gain(tables[label], tables[baseline]):
                method[key] = {"over": baseline, **gain}
                method["reworded_tasks"] = _reworded(tables[label], tables[baseline])
        method["payback_tasks"] = _payback(method, methods)
    return {
        "version": VERSION,
        "environment": plan.get("env.name"),
        "max_reward": plan["max_reward"],
        "tasks": len(tasks),
        "seeds": plan["seeds"],
        "methods": methods,
        "spent": spent,
        "seconds": seconds,
    }


def _curves(stored: _Stored) -> dict[str, np.ndarray]:
    """Returns each row's [tasks, 2]: cost and score so far, task by task. Seeds are averaged."""
    plan, methods, tables, *_ = stored
    curves, cost = {}, cost_of(methods)
    for label, table in tables.items():
        by_task: dict[str, list[Any]] = {str(task): [] for task in plan["tasks"]}
        for (_, task), figures in table.items():
            gained = figures["score" if plan["max_reward"] is None else "success_rate"]
            by_task.setdefault(task, []).append([figures[cost], gained])
        steps = [np.mean(seeds, 0) for seeds in by_task.values() if seeds]
        if steps:
            method = methods[label]
            training = (
                (method["training_calls"] or 0) * method[cost] / (method["policy_calls"] or 1)
            )
            curves[label] = np.cumsum([[training, 0], *steps], 0)
    return curves


def cost_of(methods: dict[str, Any]) -> str:
    """Tokens, unless a row is from a release that did not estimate those of an unmetered policy."""
    known = all(method["tokens"] is not None for method in methods.values() if method["episodes"])
    return "tokens" if known else "policy_calls"


def best_of_n_curves(folder: RunFolder) -> dict[str, np.ndarray]:
    """Returns, for each Best-of-N row, the mean score of every smaller N, from its own attempts.

    Where a win cut the other attempts short, that is a lower bound, and the name says so.
    """
    curves, episodes = {}, read_episodes(folder)
    for label, keys in folder.rows().items():
        if METHODS[keys["method"]].strategy is not Strategy.INDEPENDENT or keys["subsets"]:
            continue
        count = keys["search.particles"]
        own = (e.get("rewards", ()) for (row, *_), e in episodes.items() if row == label)
        if ranked := [sorted(rewards) for rewards in own if len(rewards) == count]:
            sizes, below = np.arange(1, count + 1)[:, None], np.arange(count)
            is_best = (
                sizes / count * stats.hypergeom.pmf(sizes - 1, max(count - 1, 1), below, sizes - 1)
            )
            name = f"{label}, at least" if keys["search.stop_early"] else f"{label}, by subsets"
            curves[name] = is_best @ np.mean(ranked, 0)
    return curves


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
    margin = intervals.margin(by_task)
    return {"mean": mean, "low": mean - margin, "high": mean + margin}


def may_be_chance(gain: dict[str, Any]) -> bool:
    """Returns whether a gain's interval holds 0. Rows that tie on every task leave no doubt."""
    return gain["low"] is None or (gain["low"] <= 0 <= gain["high"] and gain["low"] < gain["high"])


def _read(folder: RunFolder) -> _Stored:
    plan = folder.stages().get("evaluate", _NO_PLAN)
    max_reward = plan["max_reward"]
    episodes = read_episodes(folder)
    final = {_name_of(e) for e in episodes.values() if not ("failure" in e or e.get("incomplete"))}
    is_solver = SOLVER in folder.stages()
    left = (unfinished.of_solver if is_solver else unfinished.read)(folder, final)
    if is_solver:
        plan = plan | {"tasks": _with_unfinished(episodes, left), "seeds": 1}
    by_row: dict[str, dict[Any, Any]] = collections.defaultdict(dict)
    for (label, seed, task), episode in sorted(episodes.items(), key=_in_order):
        by_row[label][seed, task] = episode
    rows = folder.rows()
    methods, tables = {}, {}
    for label, keys in rows.items():
        scored = {
            key: episode for key, episode in by_row[label].items() if "failure" not in episode
        }
        # A solver's folder has its limit in the solver's stage alone.
        max_steps = keys.get("search.max_steps") or folder.stages()[SOLVER]["max_steps"]
        about = {
            "method": keys["method"],
            "policy": keys["policy.function"] or keys["policy.model"],
            "max_steps": max_steps,
            **_about_its_model(keys, folder),
            "training_calls": _training_calls(keys, folder),
            "failed": len(by_row[label]) - len(scored),
            "failures": {
                task: e["failure"] for (_, task), e in by_row[label].items() if "failure" in e
            },
        }
        if METHODS[keys["method"]].strategy is Strategy.AUTO:
            about["older_episodes"] = sum("is_older" in e["auto"] for e in scored.values())
        if not keys["subsets"]:
            methods[label] = about | {"particles": keys["search.particles"]}
            tables[label] = {
                key: scores.of_episode(e, max_reward, max_steps) for key, e in scored.items()
            }
        for name, size in keys["subsets"]:
            if name not in rows:
                methods[name] = about | {"particles": size, "subsets_of": keys["search.particles"]}
                tables[name] = {
                    key: scores.of_subsets(
                        episode, max_reward, max_steps, size, keys["subsets_stop_early"]
                    )
                    for key, episode in scored.items()
                }
    spent = {
        row: _spent(by_row[row].values(), left, "" if is_solver else f"{row}/") for row in rows
    }
    settings = {name: keys for keys in rows.values() for name, _ in keys["subsets"]} | rows
    return _Stored(plan, methods, tables, spent, folder.seconds(), settings)


def _name_of(episode: dict[str, Any]) -> str:
    if "episode" in episode:
        return episode["episode"]
    return records.episode_name(episode["row"], episode["seed"], episode["task"])


def _with_unfinished(episodes: dict[Any, Any], left: dict[str, unfinished.Unfinished]) -> list[str]:
    """All of a solver's tasks. Those that have failed are added to `episodes`."""
    tasks = [task for (_, _, task), _ in sorted(episodes.items(), key=_in_order)]
    recorded, taken = set(map(_name_of, episodes.values())), set(tasks)
    for name, one in left.items():
        if name not in recorded:
            task = one.task if one.task and one.task not in taken else f"{one.task} #{name}"
            tasks.append(task)
            taken.add(task)
            if one.failure:
                episodes["auto", 0, task] = {"episode": name, "failure": one.failure}
    return tasks


def _spent(
    episodes: Iterable[dict[str, Any]], left: dict[str, unfinished.Unfinished], prefix: str
) -> dict[str, Any]:
    """Where an episode is unfinished, the ledger is ahead of its record."""
    by_name = {_name_of(episode): episode for episode in episodes}
    usages = {name: episode.get("usage", {}) for name, episode in by_name.items()}
    usages |= {name: one.usage for name, one in left.items() if name.startswith(prefix)}
    total: Any = collections.Counter()
    unscored: Any = collections.Counter()
    for name, usage in usages.items():
        total.update(usage)
        unscored.update({} if "rewards" in by_name.get(name, ()) else usage)
    return spending.split(total, unscored)


def _aggregate(table: Table) -> dict[str, Any]:
    def column(name: str) -> list[Any]:
        return [figures[name] for figures in table.values()]

    def mean(name: str) -> float | None:
        return float(np.mean(column(name))) if table and None not in column(name) else None

    def standard_error(name: str) -> float | None:
        by_seed = collections.defaultdict(list)
        for (seed, _), figure in zip(table, column(name), strict=True):
            by_seed[seed].append(figure)
        means = [np.mean(figures) for figures in by_seed.values()]
        return float(np.std(means, ddof=1) / np.sqrt(len(means))) if len(means) > 1 else None

    return {
        "episodes": len(table),
        "score": mean("score"),
        "stderr": standard_error("score"),
        "top5_stderr": standard_error("top5_mean"),
        **{name: mean(name) for name in scores.MEANS},
        **{name: round(sum(column(name))) for name in scores.COUNTS},
    }


def _about_its_model(keys: dict[str, Any], folder: RunFolder) -> dict[str, Any]:
    """A row that is tempered to an ESS has no beta to speak of."""
    method = METHODS[keys["method"]]
    stage = f"train:{keys.get(MODEL_FOLDER)}"
    has_beta = method.resamples and keys.get("search.target_ess") is None
    return {
        "backbone": folder.stages().get(stage, {}).get("value.backbone"),
        "judge": keys.get("judge.function") or keys.get("judge.model"),
        "beta": keys.get("search.beta") if has_beta else None,
        "training_stage": stage if stage in folder.stages() else None,
    }


def _in_order(item: tuple[Any, dict[str, Any]]) -> Any:
    """A solver's tasks have the order in which they were asked."""
    return item[1].get("auto", {}).get("index", 0), item[0]


def _training_calls(keys: dict[str, Any], folder: RunFolder) -> int | None:
    """A model of format version 1 did not record them, but the run that collected them knows."""
    if not METHODS[keys["method"]].model:
        return keys.get("training_calls", 0)
    if keys.get("training_calls") is None:
        stored = read_log(folder.trajectories, records.TRAJECTORY_VERSION)
        return sum(len(record["steps"]) - record.get("branch_at", 0) for record in stored) or None
    return keys["training_calls"]


def _baselines(
    label: str, methods: dict[str, Any], settings: dict[str, dict[str, Any]]
) -> dict[str, str]:
    """Returns, by the key of its gain, the row with the same policy, step limit and N, if any."""
    own, entry = methods[label], METHODS[methods[label]["method"]]
    # A tuned policy is compared with the one that it started from.
    shared = ("env.", "prompts.agent", "prompts.style", *([] if entry.is_tuned else ["policy."]))
    has_n = entry.stretch == 1 and entry.strategy not in (Strategy.ONE, Strategy.PROPOSALS)

    def is_alike(other: str) -> bool:
        ours, theirs = settings[label], settings[other]
        return (
            all(ours[key] == theirs[key] for key in ours.keys() & theirs if key.startswith(shared))
            and methods[other]["max_steps"] * entry.stretch == own["max_steps"]
            and (not has_n or methods[other]["particles"] == own["particles"])
        )

    found = {}
    for key, name in entry.baselines.items():
        alike = [other for other in methods if methods[other]["method"] == name and is_alike(other)]
        preferred = name + label.removeprefix(own["method"]), name
        if in_order := [*filter(alike.__contains__, preferred), *alike]:
            found[key] = in_order[0]
    if label != own["method"] and own["method"] in methods:
        found["gain_over_unswept"] = own["method"]
    return found


def _reworded(table: Table, baseline: Table) -> int:
    """Tasks whose instruction differed between two rows, so that their pairing is in doubt."""
    shared = table.keys() & baseline.keys()
    return len({key[1] for key in shared if table[key]["opening"] != baseline[key]["opening"]})


def _payback(method: dict[str, Any], methods: dict[str, Any]) -> int | None:
    """The tasks after which its score for each call, training included, passes its baseline's."""
    gain = method.get("gain_over_retry") or method.get("gain")
    if not method["training_calls"] or not gain:
        return 0 if method["training_calls"] == 0 else None
    if may_be_chance(gain):
        return None
    baseline = methods[gain["over"]]
    if method["score"] <= 0 or baseline["score"] <= 0:
        return 1 if method["score"] > 0 else None
    saved = method["score"] * baseline["policy_calls"] / baseline["score"] - method["policy_calls"]
    return math.ceil(method["training_calls"] / saved) if saved > 0 else None
