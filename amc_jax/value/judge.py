"""A prompted language model as the value: `Judge`, and the paper's untrained baselines."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from amc_jax.chat.replies import without_thinking
from amc_jax.errors import require
from amc_jax.policies.function import as_sampler
from amc_jax.protocols import Policy, Request, Sampler, derive_seed
from amc_jax.trajectory import Trajectory, without_middle
from amc_jax.util import concurrency

_TEXT_CHARS, _HISTORY_CHARS = 2000, 40_000
ZERO_SHOT = (
    "You judge an agent partway through a task. Estimate the reward that it will earn from this "
    "point on, on the scale that the briefing gives. Reply with that one number and nothing else."
)
FOA = (
    "You judge an agent partway through a task. Work out which parts of the instruction its "
    "actions have met and which are still open. Then rate its prospects from 1 (hopeless) to 10 "
    '(certain), and end with a line such as "Score: 4".'
)
BRIEFLY = "Use at most 60 words."  # The method `foa` has 128 tokens in which to reach its score.
_MOST_WORDS_UNLABELLED = 20
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


class PromptedValue:
    """One episode's judge. An unreadable score is counted, and gets the mean of the others."""

    def __init__(
        self,
        judge: Sampler,
        prompt: str,
        render: Callable[[Trajectory], str],
        out_of_ten: bool,
        seed: int,
    ) -> None:
        self._judge = judge
        self._prompt = prompt
        self._render = render
        self._out_of_ten = out_of_ten
        self._seed = seed
        self.calls = 0
        self.unreadable = 0

    async def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        first, self.calls = self.calls, self.calls + len(trajectories)
        asked = (self._ask(state, index) for index, state in enumerate(trajectories, first))
        scores = np.array(await concurrency.gather(asked), float)
        unreadable = np.isnan(scores)
        self.unreadable += int(unreadable.sum())
        scores[unreadable] = 0.0 if unreadable.all() else scores[~unreadable].mean()
        return scores

    async def _ask(self, state: Trajectory, index: int) -> float | None:
        messages = [
            {"role": "system", "content": self._prompt},
            {"role": "user", "content": self._render(state)},
        ]
        seed = derive_seed(self._seed, "judge", index)
        (reply,) = await self._judge.sample(Request(messages, (seed,), state.task, role="judge"))
        return read_score(reply, self._out_of_ten)


class Judge:
    """A language model as the value. It rates each state from 1 to 10, and reads thoughts too.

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
    """Words a trajectory for a judge. Long texts, and then a long history, lose their middle."""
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


def read_score(reply: str, out_of_ten: bool) -> float | None:
    """Returns the score that a reply states most plainly, or None if that is unclear."""
    text = without_thinking(reply).lower().replace("\N{MINUS SIGN}", "-").replace("*", "")
    scored = rf"({_NUMBER})\s*(%|(?:/|out of)\s*\d+)?"
    any_label = "(?:score|value|reward|rating|estimate)"
    asked = "(?:score|rating)" if out_of_ten else any_label
    stated, in_prose = r"\s*[:=]\s*", r"\s+(?:is|of)\s*"
    forms = (
        asked + stated + scored,
        any_label + stated + scored,
        rf"(?m)^\s*{scored}\s*$",
        asked + in_prose + scored,
        any_label + in_prose + scored,
    )
    found = next((hits[-1:] for form in forms if (hits := re.findall(form, text))), None)
    if found is None:  # An analysis that was cut short may hold a number that is no score.
        is_analysis = out_of_ten and len(text.split()) > _MOST_WORDS_UNLABELLED
        found = [hit for hit in re.findall(scored, text) if hit[1] or not is_analysis]
    if len(found) != 1:
        return None
    number, unit = found[0]
    whole = 100.0 if unit == "%" else float(re.sub(r"\D", "", unit) or (10 if out_of_ten else 1))
    score = float(number) / whole if whole else np.inf
    return score if (0 <= score <= 1 if out_of_ten else np.isfinite(score)) else None
