"""The model, tokens and dollars that a log states for one attempt."""

import contextlib
import sys

from amc_jax.chat.messages import is_system, text_of
from amc_jax.errors import InputError
from amc_jax.logs.entries import Billing, Record, within
from amc_jax.util import files

_USAGES = ("usage", "token_usage", "extra.response.usage")
_MODELS = ("model", "model_name", "info.config.model.model_name")
_COSTS = ("usage.cost", "usage.total_cost", "info.model_stats.instance_cost")
# Anthropic and verifiers count these apart from the rest of the prompt.
_CACHED = ("cache_read_input_tokens", "cache_creation_input_tokens", "cached_input_tokens")


def billing_of(record: Record, messages: list[Record], replies: list[Record]) -> Billing:
    """Returns a run's own totals, or else those of its replies, if each of them has a count."""
    tokens, dollars = (
        count(record) or (all(map(count, replies)) and sum(map(count, replies))) or None
        for count in (tokens_in, dollars_in)
    )
    models = (within(holder, name) for holder in (record, *replies) for name in _MODELS)
    model = next((model for model in models if isinstance(model, str) and model), "")
    system = (text_of(m.get("content")) for m in messages if is_system(m))
    return Billing(model, tokens, dollars, sys.intern("".join(system)))


def tokens_in(holder: Record) -> float:
    usage = next((u for name in _USAGES if isinstance(u := within(holder, name), dict)), {})
    return _count(usage, "total_tokens") or (
        _count(usage, "prompt_tokens", "input_tokens")
        + _count(usage, "completion_tokens", "output_tokens")
        + sum(_count(usage, name) for name in _CACHED)
    )


def dollars_in(holder: Record) -> float:
    return _count(holder, *_COSTS)


def _count(holder: Record, *paths: str) -> float:
    """A count that is no number is none."""
    for path in paths:
        if (value := within(holder, path)) is not None:
            with contextlib.suppress(InputError):
                return max(0, files.number(value, path))
    return 0
