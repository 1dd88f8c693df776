"""ScienceWorld in process, with every particle's simulator in one JVM."""

import bisect
import contextlib
import functools
import itertools
import logging
import os
import random
import shutil
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from amc_jax import concurrency, react
from amc_jax.envs.suite import EnvSettings, Suite, numbered_task, shuffled
from amc_jax.errors import InputError, ServiceError, missing_extra, require_choice
from amc_jax.protocols import Request, Sampler

GUIDE = """
You are doing a science experiment in a house of several rooms, described in text.

Your actions, where X and Y are things or places that you can see:
- look around; look at X; look in X; read X; inventory; task
- open X; close X; go to X (a door must be open before you go through it)
- pick up X; put down X; move X to Y; pour X into Y; dunk X into Y; mix X
- activate X; deactivate X; connect X to Y; disconnect X; use X on Y; eat X; flush X
- wait (ten ticks); wait1 (one tick)
- focus on X: declares that X is the thing the task asks about. Focusing on the wrong thing
  fails the task at once.
If you are asked which of several things you meant, answer with its number.
"""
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
_LEFT_OUT = ("5-1", "5-2", "9-1", "9-2", "9-3", "10-1", "10-2")  # As in AgentGym's numbering.
_MAX_MOVES = 100
_JVM_FLAGS = [
    # Constant identity hashes fix the order of the simulator's sets, so replays repeat.
    "-XX:+UnlockExperimentalVMOptions",
    "-XX:hashCode=2",
    # Calls are serial, and this collector keeps the heap close to what is live.
    "-XX:+UseSerialGC",
    "-Xms640m",
    "-Xmn192m",
    "-XX:MaxTenuringThreshold=1",
]


class Jvm:
    """One Java process and its pool of simulators. It restarts if it dies."""

    def __init__(self) -> None:
        try:
            from scienceworld import constants
        except ImportError:
            raise missing_extra("SciWorld", "sciworld") from None
        if not shutil.which("java"):
            raise InputError(
                "SciWorld needs Java. Install it: `sudo apt-get install default-jre-headless`, "
                "or `brew install openjdk` on macOS."
            )
        self._constants = constants
        self.topics = [name for id_, name in constants.ID2TASK.items() if id_ not in _LEFT_OUT]
        self._lock = threading.RLock()  # Simulators share a random generator and an id counter.
        self._gateway: Any = None
        self._idle: list[Any] = []
        self.process: Any = None

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        from py4j.protocol import Py4JError

        with self._lock:
            try:
                yield
            except Py4JError as error:
                raise ServiceError(f"The SciWorld simulator failed: {error!s:.300}") from error

    def acquire(self) -> Any:
        with self.calling():
            if self.process is None or self.process.poll() is not None:
                self._start()
            if self._idle:
                return self._idle.pop()
            return self._gateway.jvm.scienceworld.runtime.pythonapi.PythonInterface()

    def release(self, simulator: Any) -> None:
        with self._lock:
            if self._gateway and simulator._gateway_client is self._gateway._gateway_client:
                self._idle.append(simulator)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Any]:
        with self.calling():
            simulator = self.acquire()
            yield simulator
            self.release(simulator)

    @functools.cached_property
    def first_tasks(self) -> list[int]:
        """The number of each topic's first task, then the number of tasks."""
        with self.borrowed() as simulator:
            counts = [simulator.getTaskMaxVariations(topic) for topic in self.topics]
        return [0, *itertools.accumulate(counts)]

    def load(self, simulator: Any, task: int, gold_path: bool = False) -> None:
        task = numbered_task(str(task), self.first_tasks[-1])
        topic = bisect.bisect_right(self.first_tasks, task) - 1
        simulator.load(self.topics[topic], task - self.first_tasks[topic], "", gold_path)

    def close(self) -> None:
        with self._lock:
            if self.process is not None:
                if self._gateway is not None:
                    self._gateway.close()
                self.process.kill()
                self.process.wait()
                self.process.stdin.close()
            self.process = self._gateway = None
            self._idle = []

    def _start(self) -> None:
        from py4j import java_gateway

        self.close()
        logging.getLogger("py4j").setLevel(logging.CRITICAL)  # Its failures reach us as errors.
        # py4j's own launcher runs Python between fork and exec, which JAX's threads make unsafe.
        classpath = os.pathsep.join([java_gateway.find_jar_path(), self._constants.JAR_PATH])
        server = ["py4j.GatewayServer", "--die-on-broken-pipe", "0"]
        self.process = subprocess.Popen(
            ["java", "-classpath", classpath, *_JVM_FLAGS, *server],
            cwd=self._constants.BASEPATH,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for us to handle.
        )
        port = self.process.stdout.readline().strip()
        if not port.isdigit():
            raise ServiceError("SciWorld's JVM did not start. Check that `java -version` works.")
        threading.Thread(target=_discard, args=[self.process.stdout], daemon=True).start()
        parameters = java_gateway.GatewayParameters(port=int(port))
        self._gateway = java_gateway.JavaGateway(gateway_parameters=parameters)


def _discard(output: Any) -> None:
    with output:
        while output.read1():
            pass


class SciWorld:
    """A task is a number, as in AgentGym. The total reward is the simulator's score over 100."""

    max_reward = 1.0
    system_prompt = react.system_prompt(GUIDE)
    parse_action = staticmethod(react.parse_action_line)

    def __init__(self, jvm: Jvm) -> None:
        self._jvm = jvm
        self._simulator: Any = None
        self._score = 0

    def reset(self, task: int) -> str:
        with self._jvm.calling():
            if self._simulator is None:
                self._simulator = self._jvm.acquire()
            self._jvm.load(self._simulator, task)
            self._score = 0  # Any score for the opening look counts with the first action.
            return f"{self._simulator.getTaskDescription()}\n{self._simulator.step('look around')}"

    def step(self, action: str) -> tuple[str, float, bool]:
        # The package's Python `step` also lists every valid action, which takes ten times longer.
        with self._jvm.calling():
            observation = self._simulator.step(action)
            before, self._score = self._score, round(100 * self._simulator.getScore())
            done = self._simulator.getCompleted() or self._simulator.getNumMoves() > _MAX_MOVES
        return observation, (self._score - before) / 100, done or self._score < 0

    def close(self) -> None:
        simulator, self._simulator = self._simulator, None
        if simulator is not None:
            self._jvm.release(simulator)


class ScriptedScientist(Sampler):
    """A stand-in for a language model: a noisy follower of the simulator's gold path.

    With probability `skill` it takes the first gold action that it has not yet taken in order.
    Otherwise it takes any action of the gold path (40%), or one that does nothing (60%).
    """

    _IDLE = ("look around", "inventory", "wait1", "look at air", "read recipe", "open window")

    def __init__(self, jvm: Jvm, skill: float = 0.5) -> None:
        self._jvm = jvm
        self._skill = skill
        self._gold_paths: dict[int, list[str]] = {}

    async def sample(self, request: Request) -> list[str]:
        if request.task not in self._gold_paths:
            await concurrency.call(self._find_gold_path, request.task)
        gold = self._gold_paths[request.task]
        position = 0
        for message in request.messages:
            if message["role"] == "assistant" and position < len(gold):
                position += react.parse_action_line(message["content"]) == gold[position]
        actions = (self._action(gold, position, random.Random(seed)) for seed in request.seeds)
        return [f"Thought: This may help.\nAction: {action}" for action in actions]

    def _action(self, gold: list[str], position: int, rng: random.Random) -> str:
        if rng.random() < self._skill and position < len(gold):
            return gold[position]
        return rng.choice(gold if gold and rng.random() < 0.4 else self._IDLE)

    def _find_gold_path(self, task: int) -> None:
        with self._jvm.borrowed() as simulator:
            if task not in self._gold_paths:
                self._jvm.load(simulator, task, gold_path=True)
                self._gold_paths[task] = list(simulator.getGoldActionSequence())


class SciWorldSuite(Suite):
    guide = GUIDE
    briefing = BRIEFING

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self.jvm = Jvm()
        for topic in settings.topics:
            require_choice("SciWorld topic", topic, self.jvm.topics)

    def make(self) -> SciWorld:
        return SciWorld(self.jvm)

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
