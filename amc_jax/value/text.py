"""A state as text. Training, scoring and prompted values all use this one rendering."""

import dataclasses

from amc_jax.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class Template:
    """The wording of a state.

    The agent's thoughts are left out. Stored models depend on this wording.

    Attributes:
      layout: "paper" ends on a section for the current state. In "append", each state's text
        is the start of the next one's, and rewards are shown unless they are hidden.
    """

    briefing: str = ""
    layout: str = "paper"
    hidden_rewards: bool = False

    def render(self, trajectory: Trajectory) -> str:
        opening, history, newest = self.parts(trajectory)
        return "".join([opening, *history, *newest])

    def parts(self, trajectory: Trajectory) -> tuple[str, list[str], list[str]]:
        """The opening, one text for each older step, and the newest step.

        Each part starts with a letter and ends in one newline, where tokenizers always cut.
        """
        opening = f"{self.briefing}\n\nInstruction:\n{trajectory.instruction}".strip() + "\n"
        older, newest = trajectory.steps[:-1], trajectory.steps[-1:]
        proposal = [] if trajectory.proposal is None else [_line("Action", trajectory.proposal)]
        if self.layout == "append":
            steps = [
                _line("Action", step.action)
                + _line("State", step.observation)
                + (
                    f"Reward: {step.reward:.3g}\n"
                    if step.reward and not self.hidden_rewards
                    else ""
                )
                for step in trajectory.steps
            ]
            return opening, steps[:-1], steps[-1:] + proposal
        history = [_line("Action", s.action) + _line("State", s.observation) for s in older]
        now = [_line("Action", s.action) + _line("Current state", s.observation) for s in newest]
        return opening + "History:\n", history, (now or ["Current state: the start\n"]) + proposal


def _line(label: str, text: str) -> str:
    return f"{label}: {text}".rstrip() + "\n"
