"""Values within an episode: the one that a user gives a solver, and the store of their scores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from amc_jax.errors import require
from amc_jax.policies.function import as_sampler
from amc_jax.protocols import Calibrated, Sampler, Value, derive_seed
from amc_jax.search.settings import DEFAULT_TARGET_ESS, beta_for
from amc_jax.search.weights import predict
from amc_jax.solver.identity import describe_environment
from amc_jax.store.account import EpisodeAccount
from amc_jax.trajectory import Trajectory
from amc_jax.util.content import digest_of
from amc_jax.value.judge import Judge


class GivenValue:
    """A user's value, as a solver uses it.

    Attributes:
      name: Tells it from other values, so that one's losses are not held against the next.
      rule: How hard it resamples, as fields of `Settings`.
      judge: The policy that it pays, if it is a judge.
    """

    def __init__(self, value: Any) -> None:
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
        about = describe_environment(value), confidence, self.judge and self.judge.model
        self.name = digest_of([ascii(about)])[:12]

    def charged(self, account: EpisodeAccount, seed: int) -> Value:
        """For one search. Its results are stored, so that a resumed search repeats itself."""
        value = self._value
        if self.judge:
            value = value.asking(account.charged(self.judge), seed)

        async def scores(trajectories: Sequence[Trajectory]) -> np.ndarray:
            distinct = {trajectory.steps: trajectory for trajectory in trajectories}
            states = list(distinct.values())
            if self.judge:  # Its replies are stored already, and replaying them counts their cost.
                values = await predict(value, states)
            else:
                values = await stored_scores(
                    account, derive_seed(self.name, *distinct), value, states
                )
            by_steps = dict(zip(distinct, values, strict=True))
            return np.array([by_steps[t.steps] for t in trajectories])

        return scores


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
