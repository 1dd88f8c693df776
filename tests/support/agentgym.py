"""Servers that keep AgentGym's contracts, quirks included."""

import ast

from tests.support.ladder import Ladder
from tests.support.serving import JsonServer


class LadderServer(JsonServer):
    """The dialect of TextCraft and SciWorld: an unknown slot is an error with status 200."""

    def __init__(self, port=0):
        super().__init__(port)
        self.slots, self.creates, self.steps = {}, 0, 0
        self.restart_at_step = None

    def answer(self, route, body, handler):
        with self.lock:
            self.steps += route == "/step"
            if route == "/step" and self.steps == self.restart_at_step:
                self.slots, self.creates = {}, 0
                return None
            if route == "/create":
                self.creates += 1
                self.slots[self.creates] = Ladder()
                return 200, {"id": self.creates}
            if body["id"] not in self.slots:
                return 200, {"error": f"no slot {body['id']}"}
            if route == "/close":
                return 200, bool(self.slots.pop(body["id"]))
            env = self.slots[body["id"]]
            outcome = (
                env.step(body["action"])
                if route == "/step"
                else (env.reset(body["data_idx"]), 0, False)
            )
            return 200, dict(zip(("observation", "reward", "done"), outcome, strict=True))


class ShopServer(JsonServer):
    """Each slot has its own prices, nothing can be closed, and an invalid action is ignored."""

    def __init__(self):
        super().__init__()
        self.slots, self.routes = [], set()
        self.requests, self.fail_at = 0, None

    def answer(self, route, body, handler):
        with self.lock:
            self.routes.add(route)
            if route == "/create":
                self.slots.append({"price": 20 + len(self.slots)})
                return 200, len(self.slots) - 1
            if route == "/close":
                return 404, {"detail": "Not Found"}
            slot = self.slots[body["env_idx"]]
            self.requests += 1
            if self.requests == self.fail_at or body.get("session_id", 0) >= 6910:
                return 500, "Internal Server Error"
            if route == "/reset":
                slot.update(task=body["session_id"], page="home")
                return 200, [self._page(slot), None]
            if route == "/available_actions":
                links = {"home": ["search"], "results": ["mug"], "mug": ["buy now"]}.get(
                    slot["page"], ["< prev"]
                )
                return 200, {"has_search_bar": slot["page"] == "home", "clickables": links}
            verb, _, argument = body["action"].partition("[")
            move = slot["page"], verb, argument.lower()
            if verb == "search":
                slot["page"] = "results"
            elif move == ("results", "click", "mug]"):
                slot["page"] = "mug"
            elif move == ("mug", "click", "features]"):
                slot["page"] = "< Prev"
            elif move == ("< Prev", "click", "< prev]"):
                slot["page"] = "mug"
            elif move == ("mug", "click", "buy now]"):
                slot["page"] = "bought"
            done = slot["page"] == "bought"
            return 200, {
                "state": self._page(slot),
                "reward": 0.75 * done,
                "done": done,
                "info": None,
            }

    def _page(self, slot):
        return f"Buy mug {slot['task']} under {slot['price']} dollars [SEP] {slot['page']}"


class ToolServer(JsonServer):
    """Weather and Movie. It fails on any input that is not a literal, where they would run it."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def answer(self, route, body, handler):
        if route == "/create":
            return (200, 0) if "id" in body else (422, {})
        if route == "/reset":
            return 200, f"Question {body['id']}"
        tool, _, argument = (
            body["action"].removeprefix("Action: ").partition(" with Action Input: ")
        )
        self.calls.append((tool, ast.literal_eval(argument)))
        reward = self.calls[-1] == ("finish", {"answer": 18.5})
        text = "ERROR | ConnectionError(...)" if tool == "get_elevation" else "fine"
        done = "finish" in body["action"].lower()
        return 200, {"observation": f"Observation: {text}", "reward": reward, "done": done}
