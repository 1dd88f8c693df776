"""Values within an episode: the one that a user gives a solver, and the store of their scores."""

import asyncio
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from amc_jax.errors import OutOfBudget, require
from amc_jax.policies.function import as_sampler
from amc_jax.protocols import Calibrated, Sampler, Value, derive_seed
from amc_jax.search.settings import DEFAULT_TARGET_ESS, beta_for
from amc_jax.search.weights import predict
from amc_jax.solver.fingerprint import fingerprint
from amc_jax.store.account import EpisodeAccount
from amc_jax.trajectory import Trajectory
from amc_jax.util import api_keys, reporting
from amc_jax.util.content import digest_of
from amc_jax.value.judge import Judge

_MOST_UNREADABLE = 6  # Replies of a judge that has yet to give a score.


class GivenValue:
    """A user's value, as a solver uses it.

    Attributes:
      name: Tells it from other values, so that one's losses are not held against the next.
      rule: How hard it resamples, as fields of `Settings`.
      judge: The policy that it pays, if it is a judge.
      fault: Why it is left out, once it has failed. All its scores are then 0.
    """

    def __init__(self, value: Any, timeout: float | None = None) -> None:
        require(
            callable(value) and not isinstance(value, Sampler),
            "value must be a function of trajectories, a ValueModel.load(folder) or a "
            f"Judge(policy), not {value!r:.80}.",
        )
        self._value = value
        self.judge = as_sampler(value.policy) if isinstance(value, Judge) else None
        confidence = value.confidence if isinstance(value, Calibrated) else None
        self.rule: dict[str, Any] = (
            {"target_ess": DEFAULT_TARGET_ESS}
            if confidence is None
            else {"beta": beta_for(confidence)}
        )
        self.fault = ""
        self._timeout = timeout
        self._unreadable, self._has_scored = 0, False
        weights = value.digest() if isinstance(value, Calibrated) else None
        judging = self.judge and (self.judge.model, self.judge.weights)
        self.name = digest_of([ascii((fingerprint(value), weights, confidence, judging))])[:12]

    def charged(self, account: EpisodeAccount, seed: int) -> Value:
        """Returns the value for one search.

        Its results are stored, so that a resumed search repeats itself.
        """
        value = self._value
        if self.judge:
            value = value.asking(account.charged(self.judge), seed)

        async def scores(trajectories: Sequence[Trajectory]) -> np.ndarray:
            distinct = {trajectory.steps: trajectory for trajectory in trajectories}
            states = list(distinct.values())
            if self.judge:  # Its replies are stored already, and replaying them counts their cost.
                before, values = value.unreadable, await predict(value, states)
                self._count_scores(len(states), value.unreadable - before)
            else:
                digest = derive_seed(self.name, *distinct)
                values = await stored_scores(account, digest, value, states)
            by_steps = dict(zip(distinct, values, strict=True))
            return np.array([by_steps[t.steps] for t in trajectories])

        return scores

    def guarded(self, account: EpisodeAccount, seed: int) -> Value:
        """Returns the value as `charged` does, but after a fault the search goes on without it."""
        charged = self.charged(account, seed)

        async def scores(trajectories: Sequence[Trajectory]) -> np.ndarray:
            if self._unreadable >= _MOST_UNREADABLE and not self._has_scored:
                self._leave_out(f'gave no line such as "Score: 4" in {self._unreadable} replies')
            if not self.fault:
                try:
                    async with asyncio.timeout(self._timeout) as limit:
                        return await charged(trajectories)
                except OutOfBudget:
                    raise
                except Exception as error:
                    late = f"took longer than env_timeout, {self._timeout} seconds"
                    self._leave_out(late if limit.expired() else f"raised {error!r:.300}")
            return np.zeros(len(trajectories))

        return scores

    def _count_scores(self, asked: int, unreadable: int) -> None:
        self._unreadable += unreadable
        self._has_scored |= unreadable < asked

    def _leave_out(self, fault: str) -> None:
        if not self.fault:
            name = getattr(self._value, "__name__", type(self._value).__name__)
            who = f"judge {self.judge.model}".strip() if self.judge else f"value {name}"
            self.fault = api_keys.hidden_in(f"your {who} {fault}")
            reporting.warn(f"The solver goes on by retrying, since {self.fault}.")


async def stored_scores(
    account: EpisodeAccount, digest: int, value: Value, states: Sequence[Trajectory]
) -> np.ndarray:
    """The scores of states, kept under their digest so that a resumed search draws the same way.

    Their last digits could differ next time, on another device or in another batch.
    """
    key = f"value-{digest:x}"
    if account.recall(key) is None:
        values = (await predict(value, states)).tolist()
        await account.note(
            key, [v if math.isfinite(v) else None for v in values]
        )  # JSON has no -inf.
    return np.array([-math.inf if v is None else v for v in account.recall(key)])
