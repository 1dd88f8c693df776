"""The model, tokens and dollars that a log states for one attempt."""

import sys

from amc_jax.chat import usage
from amc_jax.chat.messages import is_system, text_of
from amc_jax.logs.entries import Billing, Record, within

_USAGES = ("usage", "token_usage", "extra.response.usage")
_MODELS = ("model", "model_name", "info.config.model.model_name")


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
    counts = usage.counts_in(_usage_in(holder))
    return counts["input_tokens"] + counts["output_tokens"]


def dollars_in(holder: Record) -> float:
    of_run = usage.amount(within(holder, "info.model_stats.instance_cost"))
    return of_run or usage.dollars_in(_usage_in(holder)) or 0


def _usage_in(holder: Record) -> Record:
    return next((found for name in _USAGES if isinstance(found := within(holder, name), dict)), {})
