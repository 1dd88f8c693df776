"""From a request to the replies of open weights, with the very tokens that were sampled."""

import asyncio
import functools
import json
from typing import Any, NamedTuple

from amc_jax.backbone import sharding
from amc_jax.chat.messages import as_reply, is_system
from amc_jax.errors import require
from amc_jax.policies.http import sizes
from amc_jax.policies.local.chat_format import ChatFormat, Turn, message_from
from amc_jax.policies.local.engine import Sample
from amc_jax.policies.local.network import PolicyNetwork
from amc_jax.policies.local.replicas import Replicas
from amc_jax.policies.local.source import Source
from amc_jax.policies.paid import Usage
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Request, derive_seed
from amc_jax.util import files

_REPLY_ROOM = 256  # Tokens. A chat that leaves fewer is shortened.
_STOP_TOKENS = 64  # A stop text is looked for in this many of the newest tokens.
# Any other option is refused. The second row's change no reply.
_OBEYED = (
    "temperature top_p max_tokens max_completion_tokens stop tools chat_template_kwargs "
    "user metadata store service_tier prompt_cache_key safety_identifier"
)
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    "repetition_penalty": (1,),
    "top_k": (0, -1),
    "tool_choice": ("auto",),
    "parallel_tool_calls": (True,),
}


class Written(NamedTuple):
    """A sampled reply, with its tokens and its cost."""

    reply: str
    turn: Turn
    usage: Usage


class Writer:
    """A local model that answers requests."""

    def __init__(self, source: Source, settings: PolicySettings) -> None:
        mesh = sharding.make_mesh(settings.fsdp, local=True)
        self.model = source.name
        load = functools.partial(PolicyNetwork.load, source, settings.dtype, mesh)
        self.replicas = Replicas(load, mesh.shape["data"], settings.cache_mb)
        self._settings = settings
        self._format = ChatFormat(source)

    async def write(self, request: Request) -> list[Written]:
        options, messages = self._options(request), request.messages
        limit = int(options.get("max_completion_tokens", options["max_tokens"]))
        context = self._format.context
        while len(prompt := self._format.prompt(messages, options)) > context - min(
            limit, _REPLY_ROOM, context // 2
        ):
            messages = sizes.shortened(messages, f"it holds {context:,} tokens")
        limit = min(limit, context - len(prompt))
        stop = options.get("stop") or []
        stop_texts = [text for text in ([stop] if isinstance(stop, str) else stop) if text]

        def has_stopped(reply: list[int]) -> bool:
            newest = self._format.text(reply[-_STOP_TOKENS:]) if stop_texts else ""
            return reply[-1] in self._format.stops or any(text in newest for text in stop_texts)

        def is_finished(reply: list[int]) -> bool:
            return len(reply) >= limit or has_stopped(reply)

        def read(sample: Sample) -> Written:
            text, is_cut = self._format.text(sample.reply), not has_stopped(sample.reply)
            for stop_text in stop_texts:
                text = text.partition(stop_text)[0]
            reply = as_reply(message_from(text, options.get("tools")), sample.seed)
            calls_tools = "tool_calls" in reply.message
            if is_cut and request.is_own:
                reply.message["finish_reason"] = "length"
            usage: Usage = {"calls": 1, "output_tokens": len(sample.reply), "cut_replies": is_cut}
            usage |= {
                "empty_replies": not text.strip(),
                "overflows": messages is not request.messages,
            }
            if request.is_own:
                counts = {"prompt_tokens": len(prompt), "completion_tokens": len(sample.reply)}
                reply.message["usage"] = counts
            whole = request.is_own or calls_tools
            return Written(reply if whole else text, Turn(sample.tokens, len(prompt)), usage)

        sampling = options["temperature"], options["top_p"]
        samples = [Sample(prompt, seed, *sampling, is_finished) for seed in request.seeds]
        opening = next((m for m in messages if not is_system(m)), {})
        self.replicas.add(samples, derive_seed(opening.get("content")))
        await asyncio.gather(*(asyncio.wrap_future(sample.finished) for sample in samples))
        return list(map(read, samples))

    def _options(self, request: Request) -> dict[str, Any]:
        settings = self._settings
        ours = {name: settings.sampling[name] for name in ("temperature", "top_p", "max_tokens")}
        theirs = json.loads(settings.extra_body) | dict(request.options)
        options = ours | {name: value for name, value in theirs.items() if value is not None}
        for name in (*ours, *options.keys() & {"max_completion_tokens"}):
            options[name] = files.number(options[name], name)
            require(options[name] >= 0, f"{name} must not be negative.")
        unknown = sorted(
            n for n in options.keys() - {*_OBEYED.split()} if not _is_neutral(n, options[n])
        )
        require(not unknown, f"A local policy cannot obey {', '.join(unknown)}. Leave that out.")
        return options


def _is_neutral(option: str, setting: Any) -> bool:
    return setting is None or setting in _NEUTRAL.get(option, (0,))
