"""The method `retry`, which takes over Best-of-N's trajectories in place of drawing them again."""

from typing import Any

import numpy as np

from amc_jax.search.result import Result
from amc_jax.solver.branch import Origin
from amc_jax.solver.plan import RETRYING
from amc_jax.solver.progress import Played
from amc_jax.solver.search import Search
from amc_jax.store import records
from amc_jax.store.branches import Branch
from amc_jax.trajectory import Trajectory


async def retry(search: Search, known: dict[str, Any] | None) -> dict[str, Any]:
    """The episode's record. `known` is that of Best-of-N on the same task and seed."""
    progress, actions = search.progress, []
    trajectories = records.result_from(known, progress.task).trajectories if known else []
    for trajectory in trajectories[: search.attempts]:
        if not progress.solved:
            actions += await _take_over(search, trajectory)
    outcome = await search.run(RETRYING)
    del outcome["auto"]
    outcome["policy_calls"] += len(actions)
    outcome["parse_failures"] += actions.count("")
    if known and actions:
        share = len(actions) / (known["policy_calls"] + known["surplus_calls"])
        outcome["borrowed"] = {name: share * amount for name, amount in known["usage"].items()}
    return outcome


async def _take_over(search: Search, known: Trajectory) -> list[str]:
    """Returns the actions that it has not had to pay for.

    Best-of-N cuts its trajectories short at its first success, so some must be finished.
    """
    progress, number = search.progress, search.progress.begun
    states = (known.until(step) for step in range(1, len(known.steps) + 1))
    won = next(filter(progress.traits.scoring.solves, states), None)
    known = won or known
    if won or known.done or len(known.steps) >= search.max_steps:
        at_limit = int(known.hit_limit(search.max_steps))
        result = Result(known, [known], np.ones(1), step_limits=at_limit)
        progress.add(Played(Branch(number, 0, won=bool(won)), result))
    else:
        await search.play(RETRYING, Origin(number, known))
    return known.actions[: search.max_steps] if number in progress.played else []
