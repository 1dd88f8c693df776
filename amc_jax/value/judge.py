"""A language model as the value, for `Solver` and `steer`."""

from collections.abc import Sequence

import numpy as np

from amc_jax.errors import require
from amc_jax.function_sampler import as_sampler
from amc_jax.protocols import Policy, Sampler
from amc_jax.trajectory import Trajectory, without_middle
from amc_jax.value.prompted import FOA, PromptedValue

_TEXT_CHARS, _HISTORY_CHARS = 2000, 40_000


class Judge:
    """Asks a model to rate each state from 1 to 10. It reads the agent's thoughts too.

    Args:
      policy: A `ChatPolicy`, a `LocalPolicy`, or a function from chat messages to reply text.
      prompt: Replaces the system prompt. It must ask for a line such as "Score: 4".
    """

    def __init__(self, policy: Policy | Sampler, prompt: str = FOA) -> None:
        require(
            callable(policy) or isinstance(policy, Sampler),
            "A judge's policy must be a ChatPolicy, or a function from chat messages to text.",
        )
        self.policy = policy
        self.prompt = prompt

    async def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        return await self.asking(as_sampler(self.policy), 0)(trajectories)

    def asking(self, sampler: Sampler, seed: int) -> PromptedValue:
        return PromptedValue(sampler, self.prompt, transcript, out_of_ten=True, seed=seed)


def transcript(trajectory: Trajectory) -> str:
    """Long texts, and then a long history, lose their middle."""
    turns = (
        (role, text)
        for step in trajectory.steps
        for role, text in (
            ("Agent", step.reply if step.action in step.reply else f"{step.reply}\n{step.action}"),
            ("Environment", step.observation),
        )
    )
    history = "\n".join(f"{role}: {without_middle(t.strip(), _TEXT_CHARS)}" for role, t in turns)
    return f"Instruction:\n{trajectory.instruction}\n\n{without_middle(history, _HISTORY_CHARS)}"
