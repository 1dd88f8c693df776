"""The one table of methods. All other code asks a method's entry, and never tests its name."""

import dataclasses
import enum

PAPER_MODEL, PLUS_MODEL = "value", "value_plus"


class Strategy(enum.Enum):
    """How a method spends its policy calls."""

    ONE = "one trajectory"
    INDEPENDENT = "N trajectories side by side"
    RETRY = "up to N trajectories, one after another"
    AUTO = "retrying that learns to steer"
    PAPER = "the filter, set by `search.*`"
    PLUS = "the filter, set by `plus.*`"
    PROPOSALS = "one environment, with several proposed actions a step"


@dataclasses.dataclass(frozen=True)
class Method:
    """One entry in the table of methods.

    A filter with neither a model nor a judge has a constant value.

    Attributes:
      colour: In the report's charts.
      model: The folder of the value model that it needs.
      judge: The `prompts.*` key of the prompted value that it uses.
      policy: The config section of its policy.
      stretch: Its attempts are this many times longer than `search.max_steps`, and as much fewer.
    """

    strategy: Strategy
    colour: str
    model: str = ""
    judge: str = ""
    policy: str = "policy"
    stretch: int = 1

    @property
    def resamples(self) -> bool:
        return self.strategy in (Strategy.PAPER, Strategy.PLUS)

    @property
    def is_tuned(self) -> bool:
        return self.policy != "policy"

    @property
    def baselines(self) -> dict[str, str]:
        """The methods that it is compared with, by the key of its gain."""
        if self.stretch > 1:
            return {"gain_over_retry": "retry"}
        if self.strategy in (Strategy.INDEPENDENT, Strategy.RETRY) and not self.is_tuned:
            return {}
        plays_once = self.strategy is (Strategy.ONE if self.is_tuned else Strategy.PROPOSALS)
        repeated = {"gain": "best_of_n", "gain_over_retry": "retry"}
        return repeated | ({"gain_over_single": "single"} if plays_once else {})

    @property
    def in_rounds(self) -> bool:
        return self.strategy in (Strategy.RETRY, Strategy.AUTO)


METHODS = {
    "single": Method(Strategy.ONE, "C7"),
    "retry": Method(Strategy.RETRY, "black"),
    "retry_longer": Method(Strategy.RETRY, "goldenrod", stretch=3),
    "best_of_n": Method(Strategy.INDEPENDENT, "C0"),
    "uniform": Method(Strategy.PAPER, "C5"),
    "zero_shot": Method(Strategy.PAPER, "C4", judge="zero_shot"),
    "foa": Method(Strategy.PAPER, "C6", judge="foa"),
    "amc": Method(Strategy.PAPER, "C1", model=PAPER_MODEL),
    "uniform_plus": Method(Strategy.PLUS, "C8"),
    "amc_plus": Method(Strategy.PLUS, "C2", model=PLUS_MODEL),
    "auto": Method(Strategy.AUTO, "crimson"),
    "no_fork": Method(Strategy.PROPOSALS, "C9", model=PLUS_MODEL),
    "grpo": Method(Strategy.ONE, "teal", policy="grpo"),
    "grpo_best_of_n": Method(Strategy.INDEPENDENT, "navy", policy="grpo"),
}
