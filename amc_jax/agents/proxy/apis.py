"""The routes that one copy of an agent may call. Each API is put into chat form, and back."""

from typing import Any

from amc_jax.agents.proxy import completions, messages
from amc_jax.agents.proxy.endpoint import Refusal
from amc_jax.agents.proxy.inbox import Inbox
from amc_jax.agents.proxy.responses import Responses

_SERVED = "Only chat/completions, responses, messages and models are served here."


class Apis:
    """The APIs that one copy of an agent may call, by route.

    Attributes:
      refusal: Why the first request that could not be served was refused.
    """

    def __init__(self, inbox: Inbox, model: str) -> None:
        self.refusal = ""
        self._inbox = inbox
        self._model = model or "policy"
        self._by_route: dict[str, Any] = {
            "chat/completions": completions,
            "responses": Responses(),
            "messages": messages,
            "messages/count_tokens": messages,
        }

    async def serve(self, route: str, body: Any, is_retry: bool) -> Any:
        try:
            return await self._serve(route, body, is_retry)
        except Refusal as refusal:
            if body is not None and not self.refusal:
                self.refusal = f"{route!r:.80}: {refusal}"
            raise

    async def _serve(self, route: str, body: Any, is_retry: bool) -> Any:
        # Anthropic's clients differ on whether a base URL ends in /v1.
        is_aside, route = route.startswith("side/"), route.removeprefix("side/").removeprefix("v1/")
        if route == "models" and body is None:
            model = {"id": self._model, "object": "model", "created": 1, "owned_by": ""}
            return {"object": "list", "data": [model]}
        if route not in self._by_route or body is None:
            raise Refusal(404, _SERVED)
        api = self._by_route[route]
        try:
            chat = api.as_chat(body)
            if route.endswith("count_tokens"):
                return {"input_tokens": completions.prompt_tokens(chat)}
            message, name = await self._inbox.wait_for_answer(chat, is_aside, is_retry)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise Refusal(400, f"The request is malformed: {error!r}") from None
        if "error" in message:
            status, fields = message["error"]
            raise Refusal(status, fields.get("message", ""), fields)
        return api.answer(body, message | {"usage": completions.usage(chat, message)}, name)
