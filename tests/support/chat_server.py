"""An OpenAI-compatible server whose reply depends only on the messages and the seed."""

import random

from tests.support.serving import JsonServer


def climb(messages, seed):
    if messages[0]["content"].startswith("You judge"):
        return f"Score: {messages[-1]['content'].count('Action: up') + 1}"
    return f"Thought: {seed}\nAction: {random.Random(seed).choice(['up', 'wait', 'down'])}"


class ChatServer(JsonServer):
    """Set `intercept(body, handler)` to answer first. It returns False to let a request through."""

    def __init__(self, policy=climb):
        super().__init__()
        self.url += "/v1"
        self.policy = policy
        self.intercept = lambda body, handler: False
        self.requests = []

    @property
    def calls(self):
        return sum(body.get("n", 1) for body in self.requests)

    def answer(self, route, body, handler):
        assert route == "/v1/chat/completions"
        self.requests.append(body)
        intercepted = self.intercept(body, handler)
        return (200, self.completion(body)) if intercepted is False else intercepted

    def completion(self, body):
        seeds = [body.get("seed", len(self.requests) * 1000) + i for i in range(body.get("n", 1))]
        messages = [{"content": self.policy(body["messages"], seed)} for seed in seeds]
        return {
            "choices": [{"message": message, "finish_reason": "stop"} for message in messages],
            "usage": {"prompt_tokens": 100, "completion_tokens": 10 * len(seeds)},
        }


def error(status, message="", headers=(), **fields):
    return status, {"error": {"message": message, **fields}}, headers
