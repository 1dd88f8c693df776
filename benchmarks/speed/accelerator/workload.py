"""What both sides of the timed benchmark get: random weights, and trajectories of random words."""

import dataclasses
import math
import zlib

import numpy as np

from amc_jax.backbone import lora
from amc_jax.backbone.spec import Spec
from amc_jax.training import examples
from amc_jax.trajectory import Step, Trajectory
from amc_jax.value.encoder import Encoder, word_tokenizer
from amc_jax.value.text import Template

RANK, ALPHA, DROPOUT = 8, 16.0, 0.1
_WORDS = [f"w{number}" for number in range(900)]
_DRAWN = 1_000_003  # A prime, so that no two rows of a matrix are alike.


@dataclasses.dataclass(frozen=True)
class Workload:
    """The sizes of the texts, in tokens. The defaults are those of real SciWorld trajectories."""

    instruction: int = 270
    observation: int = 45
    steps: int = 20
    particles: int = 15
    tasks: int = 4
    checks: tuple[int, ...] = (4, 12)
    long_row: int = 8192

    @property
    def encoder(self) -> Encoder:
        text = f"{' '.join(_WORDS)} Instruction: History: Action: State: Current state"
        return Encoder(word_tokenizer([text], 1), Template(), self.long_row)

    def trajectory(self, task: int, particle: int = 0) -> Trajectory:
        def words(count: int, *seed: int) -> str:
            return " ".join(np.random.default_rng(seed).choice(_WORDS, count))

        steps = tuple(
            Step("", words(4, task, particle, n, 1), words(self.observation, task, particle, n, 2))
            for n in range(self.steps)
        )
        rewarded = dataclasses.replace(steps[-1], reward=1.0)
        return Trajectory(task, words(self.instruction, task), (*steps[:-1], rewarded))

    def updates(self, kind: str) -> list[list[examples.Example]]:
        """The states of each update: those of a whole "trajectory", or one "long row"."""
        if kind == "trajectory":
            # Lengths differ, so that rows are padded as much as real ones are.
            extra = np.arange(self.tasks) - self.tasks // 2
            sized = [dataclasses.replace(self, steps=self.steps + int(n)) for n in extra]
            return [examples.examples_of(w.trajectory(t), 1, False) for t, w in enumerate(sized)]
        long = dataclasses.replace(self, steps=1, observation=1, instruction=self.long_row - 24)
        return [[examples.Example(long.trajectory(0), 1, 1.0, 0.0)]]

    def requests(self) -> list[list[Trajectory]]:
        """At each check, the particles of every task."""
        played = [self.trajectory(t, p) for t in range(self.tasks) for p in range(self.particles)]
        return [[trajectory.until(step) for trajectory in played] for step in self.checks]


def repeated_in(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers that fill a backbone's weight when repeated. Drawing 8 billion would take minutes."""
    if "norm" in name:
        return np.ones(1, np.float32)
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    scale = shape[1] ** -0.5 / 2 if len(shape) == 3 else 1.0
    return rng.normal(0, scale, min(_DRAWN, math.prod(shape))).astype(np.float32)


def trained_weights(spec: Spec) -> dict[str, np.ndarray]:
    """Adapters and a head that are not zero, so that agreement means something."""
    rng = np.random.default_rng(0)
    zeros = {"head.weight": np.zeros(spec.hidden), "head.bias": np.zeros(())}
    return {
        name: np.array(weight if weight.any() else rng.normal(0, 0.02, weight.shape), np.float32)
        for name, weight in (lora.new_adapters(spec, RANK, 0) | zeros).items()
    }


@dataclasses.dataclass
class Timing:
    """One side's result on one job.

    Attributes:
      seconds: Of each repeat.
      answers: What the other side must agree with: values, or the norm of a gradient.
      peak_bytes: The most memory that the device has held so far. 0 on a CPU.
      note: The peer's best batch size, or our time to compile.
    """

    seconds: list[float]
    answers: np.ndarray
    peak_bytes: int
    note: str
