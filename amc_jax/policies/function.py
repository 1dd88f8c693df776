"""A user's own function as a policy: what it is given, and what it may return."""

import functools
import inspect
from typing import Any

from amc_jax.chat import provider_responses
from amc_jax.chat.messages import as_answer, as_error, as_reply, message_of
from amc_jax.errors import require
from amc_jax.policies.billing import billed
from amc_jax.policies.paid import NO_ACCOUNT, Account, Completion, PaidSampler, check_size
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Policy, Request, Sampler
from amc_jax.util import api_keys, concurrency


class FunctionPolicy(PaidSampler):
    """A `messages -> reply` function. It gets those it declares of `*, seed, tools, options`.

    It may call a paid service, so its replies are stored too. Its tokens are counted if it returns
    a provider's whole response, and otherwise estimated.
    """

    def __init__(
        self, policy: Policy, settings: PolicySettings = PolicySettings(function="own")
    ) -> None:
        super().__init__(settings.max_requests)
        self._settings = settings
        self.function = policy
        try:
            parameters = list(inspect.signature(policy).parameters.values())
        except ValueError:  # Some built-in functions have no signature.
            parameters = []
        self._keywords = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
        self._keywords |= {p.name for p in parameters[1:] if p.default is p.empty}
        self._optional = {p.name for p in parameters if p.default is not p.empty} - {"seed"}

    @property
    def settings(self) -> dict[str, Any]:
        """The plain values that `partial` has fixed. The rest of a function is a black box."""
        fixed = self.function.keywords if isinstance(self.function, functools.partial) else {}
        return {name: value for name, value in fixed.items() if type(value) in (str, int, float)}

    async def sample(self, request: Request, account: Account = NO_ACCOUNT) -> list[str]:
        if account is not NO_ACCOUNT:
            return await super().sample(request, account)
        # With nothing to store or to bill, no call has to wait for a place.
        if len(request.seeds) == 1:
            return [request.marked((await self._respond(request, request.seeds[0]))[0])]
        responses = await concurrency.gather(self._respond(request, seed) for seed in request.seeds)
        return [request.marked(reply) for reply, _ in responses]

    async def complete(self, request: Request, account: Account) -> Completion:
        reply, usage = await self._respond(request, request.seeds[0])
        check_size([reply])
        if "error" in message_of(reply):
            return Completion([reply], {})
        if not usage:
            return Completion([reply], {"calls": 1, "unmetered": 1, "unpriced": 1})
        asked = {"messages": request.messages, "tools": request.options.get("tools")}
        response = {"usage": usage, "choices": [{"message": message_of(reply)}]}
        return Completion([reply], {"calls": 1} | billed(self._settings, asked, response))

    async def _respond(self, request: Request, seed: int) -> tuple[str, dict[str, Any] | None]:
        """The reply, and the provider's usage if the function returns a whole response."""
        offered = {"seed": seed, "tools": request.options.get("tools"), "options": request.options}
        given = {
            k: v
            for k, v in offered.items()
            if k in self._keywords and (v or k not in self._optional)
        }
        policy = functools.partial(self.function, **given) if given else self.function
        messages = [dict(message) for message in request.messages]
        try:
            returned = await concurrency.call(policy, messages, waits_if_cancelled=False)
        except Exception as error:
            if request.is_own and (refusal := _refusal_in(error)) is not None:
                return refusal, None
            raise
        return (returned, None) if isinstance(returned, str) else _reply_in(returned, request, seed)


def _refusal_in(error: Exception) -> str | None:
    """The OpenAI SDK, Anthropic's and LiteLLM all raise errors with a `status_code`."""
    code = getattr(error, "code", None)
    words = {"message": api_keys.hidden_in(str(error)), "code": code and str(code)}
    return as_error(getattr(error, "status_code", None), words)


def _reply_in(returned: Any, request: Request, seed: int) -> tuple[str, dict[str, Any] | None]:
    data = returned.model_dump() if hasattr(returned, "model_dump") else returned
    choice, usage = provider_responses.choice_in(data)
    require(
        isinstance(choice.get("message"), dict)
        and choice["message"].keys() & {"content", "tool_calls"},
        "The policy must return its reply as text, as an assistant message or as a whole response "
        f"from {provider_responses.KNOWN}, not as {type(returned).__name__}.",
    )
    own, told = request.is_own, usage if usage and "prompt_tokens" in usage else None
    reply = as_answer(choice, told, seed) if own else as_reply(choice["message"], seed)
    if usage and (cost := getattr(returned, "_hidden_params", {}).get("response_cost")):
        usage = {"cost": cost} | usage  # LiteLLM prices a response itself.
    return reply, usage


def as_sampler(policy: Policy | Sampler) -> Sampler:
    return policy if isinstance(policy, Sampler) else FunctionPolicy(policy)
