"""All that some episodes have cost, and who spent it."""

import collections
from collections.abc import Mapping
from typing import Any

from amc_jax.store.budget import Bill

_OTHERS = {"judge": "the judge", "side": "side calls"}


def split(usage: Mapping[str, float], unfinished: Mapping[str, float]) -> dict[str, Any]:
    """Splits a bill by role. `unfinished` is the part of failed and pending episodes."""
    counts, bill = collections.Counter(usage), Bill.of(usage)
    figures: dict[str, Any] = bill._asdict() | {"unfinished_tokens": Bill.of(unfinished).tokens}
    for unit in ("tokens", "dollars"):
        parts = {role: counts[f"{role}_{unit}"] for role in _OTHERS}
        parts["agent"] = (figures[unit] or 0) - sum(parts.values())
        is_known = figures[unit] is not None
        figures |= {f"{role}_{unit}": part if is_known else None for role, part in parts.items()}
    return figures


def is_plain(figures: dict[str, Any]) -> bool:
    """Whether the agent spent it all, on episodes that have finished."""
    return figures["agent_tokens"] == figures["tokens"] and not figures["unfinished_tokens"]


def in_words(figures: dict[str, Any]) -> str:
    def amount(prefix: str) -> str:
        dollars = figures[f"{prefix}dollars"]
        return f"{figures[f'{prefix}tokens']:,} tokens" + (f" (${dollars:,.4f})" if dollars else "")

    words = f"{'about ' if figures['estimated'] else ''}{amount('')} in all"
    if others := [(role, name) for role, name in _OTHERS.items() if figures[f"{role}_tokens"]]:
        parts = (
            f"{amount(f'{role}_')} on {name}" for role, name in [("agent", "the agent"), *others]
        )
        words += f": {', '.join(parts)}"
    if unfinished := figures["unfinished_tokens"]:
        words += f". Tasks that have failed or are pending took {unfinished:,} of those tokens"
    return words
