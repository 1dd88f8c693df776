"""One episode of SciWorld."""

from typing import Any

from amc_jax.chat import react, replies
from amc_jax.envs.sciworld.jvm import Jvm
from amc_jax.envs.sciworld.pool import SimulatorPool
from amc_jax.protocols import SlowToStart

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
_COMMANDS = (
    r"(?:\d+$|look|read|inventory|task|open|close|go|pick|put|move|pour|dunk|mix|activate|"
    r"deactivate|connect|disconnect|use|eat|flush|wait1?|focus|examine|drop|teleport)\b"
)
_MAX_MOVES = 100


def parse_action(reply: str) -> str:
    return replies.parse_command(reply, _COMMANDS)


class SciWorld(SlowToStart):
    """An episode of SciWorld.

    A task is a number, as in AgentGym. The total reward is the simulator's score over 100.
    """

    max_reward = 1.0
    replayable = True
    system_prompt = react.system_prompt(GUIDE)
    parse_action = staticmethod(parse_action)

    def __init__(self, jvm: Jvm, pool: SimulatorPool) -> None:
        self._jvm = jvm
        self._pool = pool
        self._simulator: Any = None
        self._score = self._next_id = 0

    def reset(self, task: int) -> str:
        with self._jvm.calling():
            self.close()
            _, self._simulator, self._next_id = self._pool.take(task)
            self._score = 0  # Any score for the opening look counts with the first action.
            return f"{self._simulator.getTaskDescription()}\n{self._act('look around')}"

    def expect_copies(self, task: int, count: int) -> None:
        self._pool.expect(task, count)

    def step(self, action: str) -> tuple[str, float, bool]:
        # The package's Python `step` also lists every valid action, which takes ten times longer.
        with self._jvm.calling():
            observation = self._act(action)
            before, self._score = self._score, round(100 * self._simulator.getScore())
            done = self._simulator.getCompleted() or self._simulator.getNumMoves() > _MAX_MOVES
        return observation, (self._score - before) / 100, done or self._score < 0

    def _act(self, action: str) -> str:
        self._jvm.next_id = self._next_id
        observation = self._simulator.step(action)
        self._next_id = self._jvm.next_id
        return observation

    def close(self) -> None:
        simulator, self._simulator = self._simulator, None
        if simulator is not None:
            self._jvm.release(simulator)
