"""The command `solve`: a config's tasks under one shared budget."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from amc_jax.commands.run import data, hosts, inputs, values
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.errors import RunStopped, refuse
from amc_jax.report import tables
from amc_jax.search.result import Result
from amc_jax.solver.solver import Solver
from amc_jax.store.folder import RunFolder
from amc_jax.trajectory import reaches


def solve(config: Config, workdir: Path, value: str | None = None) -> Iterator[str]:
    """Solves the tasks, and yields the paragraphs to print. A spent budget is a normal end."""
    unused = {
        "budget.calls": config.budget.calls is not None,
        "budget.requests_per_minute": config.budget.requests_per_minute,
        "ray.workers": config.ray.workers,
        "search.hidden_rewards": config.search.hidden_rewards,
    }
    refuse(
        "`solve` cannot honour these settings",
        [key for key, is_set in unused.items() if is_set],
        "Leave them out, or use `evaluate` with the method auto.",
    )
    hosts.join(config)
    folder = RunFolder(workdir)
    with contextlib.closing(open_suite(config.env)) as suite:
        tasks = inputs.choose_tasks(config, suite, config.evaluate.split, config.evaluate.limit)
        if not config.tasks:
            yield (
                f"Solving only {len(tasks):,} tasks, from the {config.evaluate.split} split. For "
                "others, set --config.evaluate.split, or list them with --config.tasks."
            )
        logged = data.read(config, suite, folder) if config.train.data else []
        solver = Solver(
            suite.make,
            values.uncapped_sampler(config.policy, suite, config),
            workdir,
            values.named(value, config, ()) if value else None,
            attempts=config.search.particles,
            max_steps=config.search.max_steps,
            seed=config.seed,
            logs=[trajectory for trajectory, branch_at in logged if branch_at is None],
            max_reward=suite.stated_max_reward,
            system_prompt=inputs.system_prompt(config, suite),
            env_timeout=config.env.timeout,
        )
        with folder.locked():  # A solver cannot see a suite's options in its code.
            acting = inputs.acting_settings(config, config.policy, "policy")
            folder.claim("solve", acting, has_results=folder.replies.exists())
        budget = config.budget
        results = solver.solve_all(tasks, budget.tokens, budget.dollars, config.concurrency)
        yield _table(tasks, results, suite.max_reward)
        yield f"{_totals(results, suite.max_reward)} Status: {solver.status}."
    if config.policy.is_scripted:
        yield tables.STAND_IN
    if failed := sum(result.error is not None for result in results):
        raise RunStopped(f"{failed:,} tasks ended in an error.")


def _table(tasks: Sequence[Any], results: Sequence[Result], max_reward: float | None) -> str:
    rows = [
        [
            " ".join(str(task).split())[:60],
            f"{result.best.total_reward:g}",
            f"{'~' if result.estimated else ''}{result.tokens:,}",
            _outcome(result, max_reward),
        ]
        for task, result in zip(tasks, results, strict=True)
    ]
    return tabulate(rows, ["task", "reward", "tokens", "outcome"], disable_numparse=True)


def _outcome(result: Result, max_reward: float | None) -> str:
    if result.error:
        return f"failed: {result.error!s:.80}"
    if _is_solved(result, max_reward):
        return "solved"
    return "out of budget" if result.out_of_budget else "out of attempts"


def _is_solved(result: Result, max_reward: float | None) -> bool:
    return reaches(result.best.total_reward, max_reward, result.best.done)


def _totals(results: Sequence[Result], max_reward: float | None) -> str:
    solved = sum(_is_solved(result, max_reward) for result in results)
    tokens = sum(result.tokens or 0 for result in results)
    about = "about " if any(result.estimated for result in results) else ""
    prices: Any = [result.dollars for result in results]
    dollars = "" if None in prices else f" (${sum(prices):,.2f})"
    return f"Solved {solved:,} of {len(results):,} tasks for {about}{tokens:,} tokens{dollars}."
