"""What the levels of `minigrid` share: their actions, and positions in words."""

import importlib
import os
from typing import Any

ACTIONS = ("turn left", "turn right", "go forward", "pick up", "drop", "toggle")
HEADINGS = ((1, 0), (0, 1), (-1, 0), (0, -1))

Cell = tuple[int, int]


def levels() -> Any:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    importlib.import_module("minigrid.envs.babyai")
    return importlib.import_module("minigrid.envs")


def offset(agent: Cell, heading: int, cell: Cell) -> tuple[int, int]:
    """How far `cell` lies forward of the agent, and how far to its right."""
    (dx, dy), x, y = HEADINGS[heading], cell[0] - agent[0], cell[1] - agent[1]
    return x * dx + y * dy, y * dx - x * dy


def whereabouts(forward: int, right: int) -> str:
    side = [f"{steps(abs(right))} {'right' if right > 0 else 'left'}"] * bool(right)
    ahead = [f"{steps(abs(forward))} {'forward' if forward > 0 else 'back'}"] * bool(forward)
    return " and ".join(side + ahead) or "where you stand"


def steps(count: int) -> str:
    return f"{count} step{'s' * (count > 1)}"
