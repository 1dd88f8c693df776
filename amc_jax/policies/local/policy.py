"""A policy that samples from open weights in this process."""

import collections
import os
from typing import Any

from amc_jax.errors import require, require_choice
from amc_jax.policies import billing
from amc_jax.policies.local.source import Source
from amc_jax.policies.local.writer import Writer
from amc_jax.policies.paid import Account, Completion, PaidSampler
from amc_jax.policies.settings import LOCAL_OPTIONS, PolicySettings
from amc_jax.protocols import Request

_REPLIES_PER_REQUEST = 128


class LocalPolicy(PaidSampler):
    """An open-weight model in this process.

    Pass it to `steer` or `Solver` as the policy. Its weights load on the first call.

    Args:
      folder: A Hugging Face folder or hub id of a Llama or Qwen model, or the folder of a PEFT
        adapter on one, such as `amc-jax tune` writes.
      options: The `policy.*` keys temperature, top_p, max_tokens, extra_body, dtype, fsdp,
        cache_mb, max_requests, input_price and output_price.
    """

    def __init__(self, folder: str | os.PathLike[str], **options: Any) -> None:
        for name in options:
            require_choice("option", name, LOCAL_OPTIONS)
        require(os.fspath(folder), "LocalPolicy needs a model folder or a hub id.")
        self._settings = settings = PolicySettings.of(local=os.fspath(folder), **options)
        super().__init__(settings.max_requests, _REPLIES_PER_REQUEST)
        self._writer = Writer(source := Source.find(settings.local), settings)
        self.model, self.weights = self._writer.model, source.weights

    @property
    def settings(self) -> dict[str, Any]:
        return self._settings.acting | {"model": self.model}

    async def complete(self, request: Request, account: Account) -> Completion:
        written = await self._writer.write(request)
        usage: Any = collections.Counter(input_tokens=written[0].turn.start)
        for sample in written:
            usage.update(sample.usage)
        cost = billing.dollars(self._settings, usage["input_tokens"], 0, usage["output_tokens"])
        usage.update({"unpriced": len(written)} if cost is None else {"dollars": cost})
        return Completion([sample.reply for sample in written], dict(+usage))
