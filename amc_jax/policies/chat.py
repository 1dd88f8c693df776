"""A policy behind an OpenAI-compatible chat endpoint."""

import asyncio
import collections
import dataclasses
import json
import random
from collections.abc import Mapping
from typing import Any

from amc_jax.chat.messages import as_answer, as_error, as_reply, message_of
from amc_jax.errors import RunStopped, ServiceError, TaskError, require, require_choice
from amc_jax.policies import billing
from amc_jax.policies.billing import billed, shares
from amc_jax.policies.http import sizes
from amc_jax.policies.http.address import Address
from amc_jax.policies.http.connections import Connections, Unreachable
from amc_jax.policies.http.faults import Fault
from amc_jax.policies.http.ollama import CutDetector
from amc_jax.policies.http.quirks import LIMITS, MAX_CHOICES, Quirks, are_alike, limit_in
from amc_jax.policies.paid import (
    Account,
    Completion,
    PaidSampler,
    Usage,
    check_size,
    is_too_long,
)
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request, derive_seed
from amc_jax.trajectory import Message
from amc_jax.util import api_keys

_BROKEN_OFF = (
    "abort",
    "error",
    "insufficient_system_resource",
    "network_error",
    "engine_overloaded",
)
_UNREADABLE = (ValueError, TypeError, KeyError, AttributeError, RecursionError)
_CUT_BY_OLLAMA = (
    "The chat is over the maximum context length, so Ollama read only its end. Start Ollama with a "
    "higher OLLAMA_CONTEXT_LENGTH."
)
_SEPARATE_REQUESTS = 3
_LONGEST_WAIT = 300.0


class ChatPolicy(PaidSampler):
    """A model behind an OpenAI-compatible server.

    Pass it to `steer` as the policy. `options` are the other `policy.*` config keys.

    The key is read from the environment. A server on your own machine needs none.
    """

    def __init__(self, model: str, base_url: str = "", **options: Any) -> None:
        for name in options:
            require_choice("option", name, [f.name for f in dataclasses.fields(PolicySettings)])
        self._configure(PolicySettings.of(model=model, base_url=base_url, **options))

    @classmethod
    def from_settings(cls, settings: PolicySettings) -> "ChatPolicy":
        (policy := cls.__new__(cls))._configure(settings)
        return policy

    def _configure(self, settings: PolicySettings) -> None:
        self._settings = settings
        require(not settings.local, "For a model in this process, use amc_jax.LocalPolicy.")
        super().__init__(settings.max_requests, MAX_CHOICES if settings.share_requests else 1)
        self.model = settings.model
        self._address = Address.of(settings)
        self._url = self._address.base
        self._connections = Connections(self._address, settings.max_requests)
        self._quirks: dict[str, Quirks] = {}
        self._cuts = CutDetector()
        self._has_answered = self._has_replied = False

    @property
    def settings(self) -> dict[str, Any]:
        return self._settings.acting | {"model": self.model}

    @property
    def is_priced(self) -> bool:
        return billing.dollars(self._settings, 0, 0, 0) is not None

    async def complete(self, request: Request, account: Account) -> Completion:
        draft = sizes.Draft(sizes.sendable(request.messages), self._options(request))
        faults: Usage = collections.defaultdict(int)
        seeds, quirks = request.seeds, self._quirks_for(request.options)
        while True:
            body = self._body(draft.messages, seeds, draft.options, quirks)
            answer = await self._post(body, request.is_own, account, faults["server_errors"])
            if isinstance(answer, Completion):
                answer = await self._without_copies(body, answer, request, account)
                if len(answer.replies) < body.get("n", 1):
                    quirks.choices = len(answer.replies)
                return dataclasses.replace(answer, usage=answer.usage | _those_above_zero(faults))
            is_agents = request.is_own and not answer.is_passing
            refusal = as_error(answer.status, answer.as_error) if is_agents else None
            limit = limit_in(body)
            room = sizes.room_for_reply(answer, limit)
            if not room and (refusal is None or not answer.is_flagged):
                self._stop_if_hopeless(answer, body["model"])
            faults["overflows"] = faults["overflows"] or int(answer.is_overflow)
            if room:
                draft.limit_reply(room)
            elif longest := sizes.longest_reply(answer, limit):
                quirks.longest_reply = min(longest, quirks.longest_reply or longest)
            elif answer.is_overflow and refusal is None:
                draft.shrink(limit, answer.message)
            elif not answer.is_overflow and (name := self._users_own(answer, body)):
                raise RunStopped(
                    f"{self._url} refuses {name}={body[name]}, which you set. Leave it unset: "
                    f"{answer.message}"
                )
            elif not answer.is_overflow and quirks.learns_from(answer, body):
                pass
            elif refusal is not None and "n" in body:
                seeds = seeds[:1]  # The agent must not be blamed for what we added.
            elif refusal is not None:
                return Completion([refusal], _those_above_zero(faults))
            else:
                await self._wait_or_give_up(answer, faults["server_errors"])
                faults["server_errors"] += 1
            await account.pace()

    async def _without_copies(
        self, body: dict[str, Any], answer: Completion, request: Request, account: Account
    ) -> Completion:
        """Keeps only the first reply if the server answers `n` with copies of it."""
        quirks = self._quirks_for(request.options)
        if len(answer.replies) < 2 or body.get("temperature") == 0:
            return answer
        findings = {}
        if quirks.trials_left:
            key = f"copies:{derive_seed(self._url, body['model']):x}"
            if stored := (await account.findings()).get(key):
                quirks.gives_copies |= stored["gives_copies"]
                quirks.trials_left = min(quirks.trials_left, stored["trials_left"])
            if not are_alike(answer.replies):
                quirks.trials_left = 0
            elif quirks.trials_left:
                quirks.trials_left -= 1
                if await self._differ_apart(body, answer, request, account):
                    quirks.gives_copies, quirks.trials_left = True, 0
            findings[key] = {"gives_copies": quirks.gives_copies, "trials_left": quirks.trials_left}
        replies = answer.replies[:1] if quirks.gives_copies else answer.replies
        return Completion(replies, answer.usage, findings)

    async def _differ_apart(
        self, body: dict[str, Any], answer: Completion, request: Request, account: Account
    ) -> bool:
        """Returns whether separate requests get other replies.

        They have the seeds of the later choices, so a server that obeys both repeats itself.
        """
        single = {name: value for name, value in body.items() if name != "n"}
        for index in range(1, min(len(answer.replies), _SEPARATE_REQUESTS + 1)):
            seeded = single | ({"seed": body["seed"] + index} if "seed" in body else {})
            if isinstance(
                other := await self._post(seeded, request.is_own, account, 0), Completion
            ):
                await account.charge(other.usage)
                if not are_alike([answer.replies[0], *other.replies]):
                    return True
        return False

    async def _wait_or_give_up(self, fault: Fault, failures: float) -> None:
        if not fault.is_passing or failures >= self._settings.retries:
            kind = "rate limit" if fault.is_rate_limit else fault.status
            error = ServiceError if fault.is_passing else TaskError
            raise error(f"{self._url} failed ({kind}): {fault.message}")
        backoff = min(0.25 * 2**failures, 20) * random.SystemRandom().uniform(0.5, 1)
        await asyncio.sleep(max(fault.wait or 0, backoff))

    def _users_own(self, fault: Fault, body: dict[str, Any]) -> str | None:
        """Returns the refused parameter, if the user chose it. Only our defaults may be dropped."""
        chosen = self._settings.chosen | json.loads(self._settings.extra_body)
        # Those choices are for the policy's model, and an agent's side call may name another.
        name = fault.refused_parameter(body) if body["model"] == self.model else None
        if name is None or name in LIMITS:  # The limit still goes out, under its other name.
            return None
        return name if name in chosen and body[name] == chosen[name] else None

    def _most_replies(self, request: Request) -> int:
        return self._quirks_for(request.options).choices

    def _quirks_for(self, options: Mapping[str, Any]) -> Quirks:
        """An agent's side call may name another model."""
        model = str(options.get("model", self.model))
        if model not in self._quirks:
            self._quirks[model] = Quirks(self.replies_per_request)
        return self._quirks[model]

    def _options(self, request: Request) -> dict[str, Any]:
        """An agent's own request gets none of our defaults, and its choices come first."""
        settings = self._settings
        ours = settings.chosen if request.is_own else settings.sampling
        if "max_completion_tokens" in request.options:
            ours.pop("max_tokens", None)
        return ours | json.loads(settings.extra_body) | dict(request.options)

    def _body(
        self,
        messages: list[Message],
        seeds: tuple[int, ...],
        options: dict[str, Any],
        quirks: Quirks,
    ) -> dict[str, Any]:
        choices = min(len(seeds), quirks.choices)
        body = {
            "model": self.model,
            "messages": messages,
            # Some servers keep seeds in 32 bits, and give choice i the seed plus i.
            "seed": seeds[0] % (2**31 - MAX_CHOICES),
            "n": choices if choices > 1 else None,
            **options,
        }
        return quirks.applied_to(body)

    async def _post(
        self, body: dict[str, Any], is_own: bool, account: Account, failures: float
    ) -> Completion | Fault:
        try:
            response = await self._connections.post(body, self._settings.timeout)
        except Unreachable as error:
            self._stop_if_unreachable(error, failures)
            return Fault(0, f"no answer ({error})")
        self._has_answered = True
        if response.status_code == 200:
            text = api_keys.hidden_in(response.text)
            if completion := await self._completion(text, body, is_own, account):
                self._has_replied = True
                return completion
        # An error may quote even a key that looks like a placeholder.
        text = api_keys.hidden_in(response.text, [self._address.key])
        fault = Fault.read(response.status_code, text, response.headers)
        return dataclasses.replace(fault, message=fault.message[:500])

    async def _completion(
        self, text: str, body: dict[str, Any], is_own: bool, account: Account
    ) -> Completion | Fault | None:
        """Reads a response. It gives None if the body is cut off, or is an error in disguise.

        That may be billed too.
        """
        settings = self._settings
        if body["model"] != self.model:
            settings = dataclasses.replace(settings, model=body["model"])
        try:
            data = json.loads(text)
            usage = billed(settings, body, data)
        except _UNREADABLE:
            return None
        try:
            replies = _replies(data, body, is_own)
        except _UNREADABLE:
            replies = []
        if not replies or any(map(is_too_long, replies)):
            if data.get("usage") or replies:
                await account.charge(usage)
            check_size(replies)
            return None
        if self._cuts.was_cut(body, data, usage["input_tokens"]):
            await account.charge(usage)
            return Fault(400, _CUT_BY_OLLAMA, "context_length_exceeded")
        choices = data["choices"][: len(replies)]
        counts: Usage = {
            "calls": len(replies),
            "empty_replies": sum(not (r.strip() or _calls_tools(r)) for r in replies),
            "cut_replies": sum(choice.get("finish_reason") == "length" for choice in choices),
        }
        return Completion(replies, usage | _those_above_zero(counts))

    def _stop_if_unreachable(self, error: Unreachable, failures: float) -> None:
        if error.about_tls and not self._has_answered:
            raise RunStopped(
                f"TLS with {self._url} failed: {error}. If its certificate is your "
                "own, point SSL_CERT_FILE at its authority. If it has none, use http://."
            )
        if (
            error.connecting
            and not self._has_answered
            and failures >= min(2, self._settings.retries)
        ):
            fix = (
                "Check the proxy that the *_PROXY variables name"
                if error.about_proxy
                else "Start the server"
            )
            raise RunStopped(f"Cannot reach {self._url}. {fix}, or mend base_url.")

    def _stop_if_hopeless(self, fault: Fault, model: str) -> None:
        """Raises for what concerns the whole run, or this task. The rest concerns one request."""
        url = self._url
        if fault.is_out_of_credit:
            raise RunStopped(f"The quota or credit at {url} is used up. Add more.")
        if fault.is_flagged or (fault.status == 403 and self._has_replied and not fault.is_bad_key):
            raise TaskError(f"{url} refused this task's text ({fault.status}): {fault.message}")
        if fault.is_bad_key or fault.status == 403:  # Its own words often quote part of the key.
            raise RunStopped(
                f"{url} refused the API key ({fault.status}). Check {self._address.key_name}."
            )
        if fault.is_unknown_model:
            raise RunStopped(
                f"{url} has no model {model!r}, or is not a chat API (most end in /v1): "
                f"{fault.message}"
            )
        if fault.outgrows_rate_limit:
            raise TaskError(
                f"One request is larger than your rate limit at {url} allows. Lower "
                f"policy.max_tokens, or raise the limit: {fault.message}"
            )
        if fault.is_passing and (fault.wait or 0) > _LONGEST_WAIT:
            raise RunStopped(f"{url} asks us to wait {fault.wait:.0f} seconds.")


def _replies(data: dict[str, Any], body: dict[str, Any], is_own: bool) -> list[str]:
    choices = (data.get("choices") or [])[: body.get("n", 1)]
    if data.get("error") or any(
        choice.get("error") or choice.get("finish_reason") in _BROKEN_OFF for choice in choices
    ):
        return []
    seed = derive_seed(len(body["messages"]), body.get("seed"))
    if is_own:
        usages = shares(data.get("usage"), choices)
        return [as_answer(*pair, seed) for pair in zip(choices, usages, strict=True)]
    replies = (as_reply(choice.get("message") or {}, seed) for choice in choices)
    return [reply if _calls_tools(reply) else str(reply) for reply in replies]


def _those_above_zero(counts: Usage) -> Usage:
    return {name: count for name, count in counts.items() if count}


def _calls_tools(reply: str) -> bool:
    return "tool_calls" in message_of(reply)
