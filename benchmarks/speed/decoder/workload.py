"""What both sides of the timed benchmark get: random weights, and trajectories of random words."""

import dataclasses
import functools
import itertools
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


TRAINING, SCORING = ("trajectories", "long row"), ("two checks", "every step")


@dataclasses.dataclass(frozen=True)
class Workload:
    """The sizes of the texts, in tokens. The defaults are those of real SciWorld trajectories.

    Attributes:
      searches: How many tasks are steered at once.
      tasks: An update has two attempts at each of so many.
    """

    instruction: int = 270
    observation: int = 45
    steps: int = 20
    particles: int = 15
    searches: int = 4
    tasks: int = 4
    checks: tuple[int, ...] = (4, 12)
    long_row: int = 8192

    @functools.cached_property
    def encoder(self) -> Encoder:
        text = f"{' '.join(_WORDS)} Instruction: Action: State: Reward: 1"
        return Encoder(word_tokenizer([text], 1), Template(layout="append"), 8192)

    def trajectory(self, task: int, particle: int = 0, steps: int = 0) -> Trajectory:
        rng = np.random.default_rng([task, particle, 1])
        lengths = rng.integers(self.observation // 2, 3 * self.observation // 2 + 1, 99)
        turns = [Step("", _words(4, rng), _words(n, rng)) for n in lengths[: steps or self.steps]]
        turns[-1] = dataclasses.replace(turns[-1], reward=1.0)
        return Trajectory(task, _words(self.instruction, np.random.default_rng(task)), (*turns,))

    def update(self, job: str) -> list[list[examples.Example]]:
        """Returns the states of each trajectory of one update."""
        if job == "long row":
            long = dataclasses.replace(self, steps=1, observation=1, instruction=self.long_row - 24)
            return [[examples.Example(long.trajectory(0), 1, 1.0, 0.0)]]
        # Some attempts end early, so that rows are padded as much as real ones are.
        lengths = np.linspace(self.steps, self.steps / 2, 2 * self.tasks).round().astype(int)
        played = (self.trajectory(n // 2, n, steps) for n, steps in enumerate(lengths))
        return [examples.examples_of(trajectory, 1, False) for trajectory in played]

    def requests(self, job: str) -> list[list[Trajectory]]:
        """Returns the particles of every search, at each check."""
        pairs = itertools.product(range(self.searches), range(self.particles))
        played = list(itertools.starmap(self.trajectory, pairs))
        checks = range(1, self.steps) if job == "every step" else self.checks
        return [[trajectory.until(step) for trajectory in played] for step in checks]


def _words(count: int, rng: np.random.Generator) -> str:
    return " ".join(rng.choice(_WORDS, count))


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
      note: The peer's best batch size.
      compiling: Seconds, in runs that are not timed.
    """

    seconds: list[float]
    answers: np.ndarray
    peak_bytes: int
    note: str = ""
    compiling: float = 0
