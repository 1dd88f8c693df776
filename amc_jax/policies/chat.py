"""A policy behind an OpenAI-compatible chat endpoint."""

import asyncio
import collections
import dataclasses
import json
import logging
import os
import random
from typing import Any

import aiohttp

from amc_jax.errors import RunStopped, ServiceError, require, require_choice
from amc_jax.policies import prices
from amc_jax.policies.connections import Connections
from amc_jax.policies.faults import Fault
from amc_jax.policies.paid import Account, Completion, PaidSampler, Usage, check_size
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request
from amc_jax.trajectory import Message

_MAX_CHOICES = 128
_LONGEST_WAIT = 300.0
_SHORT_REPLY_TOKENS = 1024
_log = logging.getLogger(__name__)


class ChatPolicy(PaidSampler):
    """Pass it to `steer` as the policy. `options` are the other `policy.*` config keys.

    The key is read from the environment. A server on your own machine needs none.
    """

    def __init__(self, model: str, base_url: str = "", **options: Any) -> None:
        for name in options:
            require_choice("option", name, [f.name for f in dataclasses.fields(PolicySettings)])
        self._settings = settings = PolicySettings(model, base_url, **options)
        super().__init__(settings.max_requests, _MAX_CHOICES if settings.share_requests else 1)
        self.model = model
        self._url = prices.base_url(settings)
        self._key = os.environ.get(settings.api_key_env, "").strip()
        require(
            self._key or "api.openai.com" not in self._url,
            f"{model} needs an API key. Run `export {settings.api_key_env}=...`, or name your own "
            "server with --config.policy.base_url=URL, or try --config.policy.model=scripted.",
        )
        require(
            self._key.isascii() and self._key.isprintable(),
            f"{settings.api_key_env} holds characters that no key has. Export it again.",
        )
        self._connections = Connections(self._url, self._key or "none")
        self._refused: set[str] = set()
        self._has_answered = False

    async def __call__(self, messages: list[Message]) -> str:
        return (await self.sample(Request(messages, (random.SystemRandom().getrandbits(63),))))[0]

    async def complete(self, request: Request, account: Account) -> Completion:
        messages, max_tokens = request.messages, self._settings.max_tokens
        faults: Usage = collections.defaultdict(int)
        while True:
            body = self._body(messages, request.seeds, max_tokens)
            answer = await self._post(body, first_contact_failures=faults["server_errors"])
            if isinstance(answer, Completion):
                if len(answer.replies) < body.get("n", 1):
                    self.replies_per_request = len(answer.replies)
                return Completion(
                    answer.replies, answer.usage | {k: n for k, n in faults.items() if n}
                )
            self._stop_if_hopeless(answer)
            if answer.is_overflow:
                faults["overflows"] = 1
                messages, max_tokens = _shortened(messages, max_tokens, answer)
            elif parameter := answer.refused_parameter(body):
                self._stop_sending(parameter, body)
            elif answer.is_passing and faults["server_errors"] < self._settings.retries:
                backoff = min(0.25 * 2 ** faults["server_errors"], 20) * random.uniform(0.5, 1)
                faults["server_errors"] += 1
                await asyncio.sleep(max(answer.wait or 0, backoff))
            else:
                raise ServiceError(f"{self._url} failed ({answer.status}): {answer.message}")
            await account.pace()

    def _body(
        self, messages: list[Message], seeds: tuple[int, ...], max_tokens: int
    ) -> dict[str, Any]:
        settings = self._settings
        choices = min(len(seeds), self.replies_per_request)
        body = {
            "model": settings.model,
            "messages": messages,
            "temperature": settings.temperature,
            "top_p": settings.top_p,
            # Some servers keep seeds in 32 bits, and give choice i the seed plus i.
            "seed": seeds[0] % (2**31 - _MAX_CHOICES),
            "n": choices if choices > 1 else None,
            "reasoning_effort": settings.reasoning_effort or None,
            "max_completion_tokens" if "max_tokens" in self._refused else "max_tokens": max_tokens,
            **json.loads(settings.extra_body),
        }
        return {k: v for k, v in body.items() if v is not None and k not in self._refused}

    async def _post(
        self, body: dict[str, Any], first_contact_failures: float
    ) -> Completion | Fault:
        try:
            async with asyncio.timeout(self._settings.timeout):
                response = await self._connections.post(body)
        except (aiohttp.ClientError, TimeoutError) as error:
            refused = isinstance(error, aiohttp.ClientConnectorError)
            if refused and not self._has_answered and first_contact_failures >= 2:
                raise RunStopped(
                    f"Cannot reach {self._url}. Start the server, or mend base_url."
                ) from None
            return Fault(0, f"no answer ({type(error).__name__})")
        self._has_answered = True
        text = response.text.replace(self._key, "[key]") if len(self._key) >= 8 else response.text
        if response.status == 200 and (completion := self._completion(text, body)):
            return completion
        fault = Fault.read(response.status, text, response.headers)
        return dataclasses.replace(fault, message=fault.message[:500])

    def _completion(self, text: str, body: dict[str, Any]) -> Completion | None:
        """None if the body is cut off, or is an error in disguise."""
        try:
            data = json.loads(text)
            choices = data["choices"][: body.get("n", 1)]
            broken = any(
                c.get("error") or c.get("finish_reason") in ("abort", "error") for c in choices
            )
            if data.get("error") or broken or not choices:
                return None
            replies = [_content(choice["message"]) for choice in choices]
            usage = self._usage(data.get("usage"), body, replies)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            return None
        check_size(replies)
        counts = {
            "empty_replies": sum(not reply.strip() for reply in replies),
            "cut_replies": sum(choice.get("finish_reason") == "length" for choice in choices),
        }
        return Completion(replies, usage | {name: n for name, n in counts.items() if n})

    def _usage(self, reported: Any, body: dict[str, Any], replies: list[str]) -> Usage:
        usage: Usage = {"calls": len(replies)}
        if reported and reported.get("prompt_tokens") is not None:
            inputs, outputs = (
                int(reported["prompt_tokens"]),
                int(reported.get("completion_tokens") or 0),
            )
            cached = int((reported.get("prompt_tokens_details") or {}).get("cached_tokens") or 0)
        else:  # A budget must still bind.
            inputs = sum(len(message["content"]) for message in body["messages"]) // 3
            outputs, cached, usage["estimated"] = sum(map(len, replies)) // 3, 0, len(replies)
        usage |= {"input_tokens": inputs, "cached_tokens": cached, "output_tokens": outputs}
        cost = prices.dollars(self._settings, inputs, min(cached, inputs), outputs)
        return usage | ({"unpriced": len(replies)} if cost is None else {"dollars": cost})

    def _stop_if_hopeless(self, fault: Fault) -> None:
        settings = self._settings
        if fault.is_out_of_credit:
            raise RunStopped(f"The quota or credit at {self._url} is used up. Add more.")
        if fault.is_bad_key:  # The server's own words often quote part of the key.
            raise RunStopped(
                f"{self._url} refused the API key ({fault.status}). Check {settings.api_key_env}."
            )
        if fault.status == 404:
            raise RunStopped(
                f"{self._url} has no model {settings.model!r}, or is not a chat API "
                f"(most end in /v1): {fault.message}"
            )
        if (fault.wait or 0) > _LONGEST_WAIT:
            raise RunStopped(f"{self._url} asks us to wait {fault.wait:.0f} seconds.")

    def _stop_sending(self, parameter: str, body: dict[str, Any]) -> None:
        if parameter == "n":
            self.replies_per_request = 1
        elif parameter not in self._refused and parameter != "max_tokens":
            _log.warning(
                "%s refuses %s=%s, so it uses its own default.",
                body["model"],
                parameter,
                body[parameter],
            )
        self._refused.add(parameter)


def _content(message: dict[str, Any]) -> str:
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(part.get("text") or "" for part in content)
    return content.encode(errors="replace").decode()


def _shortened(messages: list[Message], max_tokens: int, fault: Fault) -> tuple[list[Message], int]:
    """First leaves less room for the reply, then drops the older half of the turns."""
    if max_tokens > _SHORT_REPLY_TOKENS:
        return messages, _SHORT_REPLY_TOKENS
    opening = 1 + next(i for i, message in enumerate(messages) if message["role"] == "user")
    turns = (len(messages) - opening) // 2
    if turns < 2:
        raise ServiceError(
            f"Even the instruction and newest turn overflow the context: {fault.message}"
        )
    return messages[:opening] + messages[opening + turns // 2 * 2 :], max_tokens
