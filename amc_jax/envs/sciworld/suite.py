"""SciWorld's tasks and splits."""

from pathlib import Path

from amc_jax.envs.sciworld.env import GUIDE, SciWorld
from amc_jax.envs.sciworld.jvm import Jvm
from amc_jax.envs.sciworld.pool import SimulatorPool
from amc_jax.envs.sciworld.stand_in import ScriptedScientist
from amc_jax.envs.suite import EnvSettings, Suite, numbered_task, shuffled
from amc_jax.errors import require_choice

BRIEFING = (
    "An agent is doing a science experiment in a house of several rooms, described in text. The "
    "task is scored in milestones: reaching the right room, finding the instruments and "
    "substances that the task names, focusing on the right thing at the right time, changing or "
    "measuring it, and putting it where the result says it belongs. An agent that is doing well "
    "moves towards the named rooms, opens doors on the way, and picks up what it will need. An "
    "agent that is doing badly repeats itself, wanders, or sends commands that the simulator "
    "does not understand. Focusing on the wrong thing, or choosing the wrong answer box, ends "
    "the episode as a failure. A finished task scores 1, partial progress scores between 0 and "
    "1, and a failure scores -1. Judge how much more reward the agent will earn from here."
)


class SciWorldSuite(Suite):
    """SciWorld's tasks, played in one JVM."""

    guide = GUIDE
    briefing = BRIEFING

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self.jvm = Jvm()
        self._pool = SimulatorPool(self.jvm)
        for topic in settings.topics:
            require_choice("SciWorld topic", topic, self.jvm.topics)

    def make(self) -> SciWorld:
        return SciWorld(self.jvm, self._pool)

    def stand_in(self, skill: float | None) -> ScriptedScientist:
        return ScriptedScientist(self.jvm) if skill is None else ScriptedScientist(self.jvm, skill)

    def tasks(self, split: str) -> list[int]:
        """The simulator's own split of each topic's variations."""
        method = {"train": "Train", "validation": "Dev", "test": "Test"}[split]
        tasks: list[int] = []
        for topic, first in zip(self.jvm.topics, self.jvm.first_tasks, strict=False):
            if topic in (self.settings.topics or self.jvm.topics):
                with self.jvm.borrowed() as simulator:
                    self.jvm.load(simulator, first)
                    variations = getattr(simulator, f"getVariations{method}")()
                    tasks += [first + variation for variation in variations]
        return shuffled(tasks)

    def task(self, name: str, source: Path | None = None) -> int:
        return numbered_task(name, self.jvm.first_tasks[-1])

    def close(self) -> None:
        self.jvm.close()
