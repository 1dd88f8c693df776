"""The figures of one episode, and of the smaller Best-of-N runs inside it."""

import collections
from typing import Any

import numpy as np
from scipy import stats

from amc_jax.search.step_limit import Cuts
from amc_jax.trajectory import reaches

_TOP = 5
_COUNTS = (
    "surplus_calls",
    "parse_failures",
    "divergences",
    "judge_calls",
    "unreadable_scores",
    "shortened",
)
_FAULTS = ("server_errors", "overflows", "empty_replies", "cut_replies", "estimated")
_COSTS = ("policy_calls", "input_tokens", "output_tokens", "tokens", "dollars")
MEANS = ("success_rate", "best_reward", "top5_mean", "pick_by_weight", *_COSTS)
COUNTS = (*_COUNTS, *_FAULTS, "step_limits", "failed_attempts", "cut_attempts", "lost_copies")

Figures = dict[str, float | None]


def of_episode(episode: dict[str, Any], max_reward: float | None, max_steps: int) -> Figures:
    rewards, usage = np.array(episode["rewards"]), collections.Counter(episode["usage"])
    usage.update(episode.get("borrowed", {}))
    score = float(rewards[episode["best"]])
    solved = reaches(score, max_reward, episode["done"][episode["best"]])
    metered = usage.get("calls") and not usage.get("unmetered")
    tokens = usage["input_tokens"] + usage["output_tokens"] + usage["text_tokens"]
    cuts = Cuts.of(episode, max_steps, max_reward)
    return {
        "opening": episode.get("opening"),
        "score": score,
        "success_rate": None if max_reward is None else float(solved),
        "best_reward": float(rewards.max()),
        "top5_mean": float(np.sort(rewards)[-_TOP:].mean()),
        "pick_by_weight": float(rewards[np.argmax(episode["weights"])]),
        "policy_calls": episode["policy_calls"],
        "input_tokens": usage.get("input_tokens") if metered else None,
        "output_tokens": usage.get("output_tokens") if metered else None,
        "tokens": tokens if metered or usage["text_tokens"] else None,
        "dollars": usage.get("dollars") if not usage.get("unpriced") else None,
        "step_limits": episode.get("step_limits", sum(not done for done in episode["done"])),
        "failed_attempts": cuts.failed,
        "cut_attempts": cuts.cut,
        "lost_copies": len(episode.get("failures", ())),
        **{name: episode.get(name, 0) for name in _COUNTS},
        **{name: usage.get(name, 0) for name in _FAULTS},
    }


def of_subsets(
    episode: dict[str, Any], max_reward: float | None, max_steps: int, size: int, stop_early: bool
) -> Figures:
    """The exact mean over all subsets of `size` independent trajectories.

    Tokens and dollars are the whole episode's, scaled by calls.
    """
    rewards, turns = np.array(episode["rewards"]), np.array(episode["turns"])
    total = len(rewards)
    solved = np.array(
        [reaches(r, max_reward, done) for r, done in zip(rewards, episode["done"], strict=True)]
    )

    def joined_by_at_most(rivals: Any, limit: int) -> Any:
        """The chance that one trajectory is drawn, with at most `limit` of `rivals` others."""
        if size == 1:
            return np.full(np.shape(rivals), 1 / total)
        return size / total * stats.hypergeom.cdf(limit, total - 1, rivals, size - 1)

    ranks, order = np.arange(total), np.argsort(-rewards)
    is_best = joined_by_at_most(ranks, 0)
    # A trajectory acts at a step if it lasts that long, and none drawn with it solved it sooner.
    steps = np.arange(1, turns.max() + 1)[:, None]
    solved_sooner = (solved & (turns < steps)).sum(1) * stop_early
    acting = float((turns >= steps).sum(1) @ joined_by_at_most(solved_sooner, 0))
    share = acting / turns.sum()
    whole = of_episode(episode, max_reward, max_steps)
    best = float(rewards[order] @ is_best)
    return {name: None if figure is None else figure * share for name, figure in whole.items()} | {
        "opening": whole["opening"],
        "score": best,
        "success_rate": None if max_reward is None else float(solved[order] @ is_best),
        "best_reward": best,
        "top5_mean": float(rewards[order] @ joined_by_at_most(ranks, _TOP - 1)) / min(_TOP, size),
        "pick_by_weight": best,
    }
