"""What an agent has learned since its last request."""

from amc_jax.chat.messages import Message, is_system, observation_of, text_of
from amc_jax.util import api_keys


class Observer:
    """Finds what is new in each request, also in a history that the agent has rewritten."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str]] = set()
        self._last: list[Message] = []

    def __call__(self, messages: list[Message]) -> str:
        spoken = [message for message in messages if not is_system(message)] or messages
        keys = [(m["role"], text_of(m.get("content"))) for m in spoken]
        if not self._seen:
            new = spoken
        elif messages == self._last:
            new = []
        else:
            turns = [index for index, (role, _) in enumerate(keys) if role == "assistant"]
            after_a_reply = turns[-1] if turns else len(keys)
            new = [
                spoken[index]
                for index, key in enumerate(keys)
                if key[0] != "assistant" and (index > after_a_reply or key not in self._seen)
            ]
        self._seen.update(keys)
        self._last = messages
        return api_keys.hidden_in(observation_of(new))
