"""A user's own function as a policy. It may call a paid service, so its replies are stored too."""

from typing import Any

from amc_jax.chat.messages import message_of
from amc_jax.function_sampler import FunctionSampler
from amc_jax.policies.billing import billed
from amc_jax.policies.paid import Account, Completion, PaidSampler, check_size
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Policy, Request, Sampler
from amc_jax.util import api_keys


class FunctionPolicy(PaidSampler):
    """Its tokens are counted if it returns a provider's whole response, and otherwise estimated."""

    def __init__(
        self, policy: Policy, settings: PolicySettings = PolicySettings(function="own")
    ) -> None:
        super().__init__(settings.max_requests)
        self._settings = settings
        api_keys.protect_all_in_environment()
        self._sampler = FunctionSampler(policy)

    @property
    def settings(self) -> dict[str, Any]:
        return self._sampler.settings

    async def complete(self, request: Request, account: Account) -> Completion:
        reply, usage = await self._sampler.respond(request, request.seeds[0])
        check_size([reply])
        if "error" in message_of(reply):
            return Completion([reply], {})
        if not usage:
            return Completion([reply], {"calls": 1, "unmetered": 1, "unpriced": 1})
        asked = {"messages": request.messages, "tools": request.options.get("tools")}
        response = {"usage": usage, "choices": [{"message": message_of(reply)}]}
        return Completion([reply], {"calls": 1} | billed(self._settings, asked, response))


def as_paid(policy: Policy | Sampler) -> Sampler:
    return policy if isinstance(policy, Sampler) else FunctionPolicy(policy)
