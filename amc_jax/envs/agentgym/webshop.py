"""WebShop on its AgentGym server.

Each slot draws its own prices, so one task can differ between slots, and a slot is never freed.
A task is therefore tied to one slot, which its particles take turns in: before a step, the slot
is brought to that particle's page by a reset and a checked replay.
"""

import contextlib
import copy
import re
import threading

from amc_jax.chat import replies
from amc_jax.envs.agentgym.env import ServerSuite
from amc_jax.envs.agentgym.server import NoAnswerError, Server, Slot
from amc_jax.envs.suite import EnvSettings, split_of
from amc_jax.errors import ServiceError, TaskError
from amc_jax.protocols import derive_seed

GUIDE = """
You are shopping in a web store for a customer. Buy the product that fits the instruction best,
with the right options and within the price. You have few turns, and buying nothing scores 0.

Your actions:
- search[words]: search the store.
- click[label]: press one of the buttons, products or options listed under the page.
Choose options such as size and colour on the product's page, then click[Buy Now].
"""
BRIEFING = (
    "An agent is shopping in a web store. It makes progress by searching with the instruction's "
    "key words, opening a product that fits, choosing the options asked for, and buying in time. "
    "The purchase scores from 0 to 1, by how well its kind, attributes, options and price match."
)
WORKED_EXAMPLES = """
Example. The instruction asks for a blue steel water bottle of one litre, under 30 dollars. The
agent searched for those words, opened a steel bottle at 22 dollars, and clicked "blue". The
kind, material, colour and price are met; only the size and the purchase are left.
Score: 8

Example. The instruction asks for unscented hand soap in a pack of three. The agent searched for
"soap", paged forward twice, and opened a lavender candle. Nothing is met, and turns are short.
Score: 2
"""

History = tuple[tuple[str, str], ...]  # (action, the page that it led to)


class SharedSlot:
    """A slot in which particles take turns, since each slot has its own prices."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._lock = threading.Lock()
        self._slot: Slot | None = None
        self._showing: tuple[int, History] | None = None

    def act(self, task: int, history: History, action: str) -> tuple[str, str, float, bool]:
        """The page, its text with what can be clicked, the reward, and whether it is over."""
        with self._lock:
            showing, self._showing = self._showing, None
            for earlier, page in () if showing == (task, history) else history:
                if self._send(task, earlier)[0] != page:
                    raise ServiceError(f"WebShop's replay of task {task} led to another page.")
            page, reward, done = self._send(task, action)
            text = page if done else f"{page}\n{self._available_actions()}"
            self._showing = task, (*history, (action, page))
            return page, text, reward, done

    def _send(self, task: int, action: str) -> tuple[str, float, bool]:
        """The empty action is a reset."""
        if action:
            assert self._slot is not None
            reply = self._server.post("/step", self._slot, action=action)
            with self._server.reading(reply):
                return reply["state"], float(reply["reward"]), reply["done"]
        self._slot = self._slot or self._server.create({})
        try:
            reply = self._server.post("/reset", self._slot, session_id=task)
        except ServiceError:
            self._explain(task, self._slot)
            raise
        with self._server.reading(reply):
            return reply[0], 0.0, False

    def _explain(self, task: int, slot: Slot) -> None:
        """Every failure is a bare 500. A slot that still serves task 0 is sound, and is kept."""
        try:
            self._server.post("/reset", slot, session_id=0)
        except NoAnswerError:
            return
        except ServiceError:
            self._slot = None  # The server has restarted.
            return
        with contextlib.suppress(ServiceError):
            self._server.post("/reset", slot, session_id=task)
            return  # It was a passing fault.
        raise TaskError(f"WebShop task {task} is out of range: the server has no such goal.")

    def _available_actions(self) -> str:
        assert self._slot is not None
        reply = self._server.get("/available_actions", self._slot)
        with self._server.reading(reply):
            clicks = [f"click[{label}]" for label in reply["clickables"] if label != "search"]
            return "Available: " + ", ".join(
                (["search[words]"] if reply["has_search_bar"] else []) + clicks
            )


class WebShop:
    """An episode of WebShop."""

    def __init__(self, slots: list[SharedSlot]) -> None:
        self._slots = slots
        self._task = 0
        self._history: History = ()

    def reset(self, task: int) -> str:
        self._task, self._history = task, ()
        return self.step("")[0]

    def step(self, action: str) -> tuple[str, float, bool]:
        slot = self._slots[derive_seed(self._task) % len(self._slots)]
        page, text, reward, done = slot.act(self._task, self._history, action)
        self._history += ((action, page),)
        return text, reward, done

    def fork(self) -> "WebShop":
        return copy.copy(self)

    def final_actions(self) -> list[str]:
        """Returns the clicks that buy, after leaving a page that has no button for it."""
        page = self._history[-1][1].lower()
        is_aside = "< prev" in page and "buy now" not in page and "total results" not in page
        return (["click[< Prev]"] if is_aside else []) + ["click[Buy Now]"]

    @staticmethod
    def parse_action(reply: str) -> str:
        match = re.search(r"(search|click)\s*(\[.+\])", replies.parse_action(reply), re.IGNORECASE)
        action = match[1].lower() + match[2] if match else ""
        # To the server these are not searches: <r> is random, and the others can crash it.
        return "" if re.match(r"search\[\s*<[racq]>", action, re.IGNORECASE) else action


class WebShopSuite(ServerSuite):
    """WebShop's tasks, and the slots that they are played in."""

    guide = GUIDE
    briefing = BRIEFING
    worked_examples = WORKED_EXAMPLES

    def __init__(self, settings: EnvSettings) -> None:
        super().__init__(settings)
        self._slots = [SharedSlot(self.server) for _ in range(settings.slots)]

    def make(self) -> WebShop:
        return WebShop(self._slots)

    def tasks(self, split: str) -> list[int]:
        return split_of(range(1500), split, test=50, validation=50)
