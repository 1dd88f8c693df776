"""Reads the tokens and the cost from a `usage` of any provider, live or in a log."""

import contextlib
from typing import Any

from amc_jax.errors import InputError
from amc_jax.util import files

# By its name in the price table: where providers state a count. The first that is given holds.
_COUNTS = {
    "input_tokens": "prompt_tokens input_tokens",
    "output_tokens": "completion_tokens output_tokens",
    "cache_read_tokens": "prompt_tokens_details.cached_tokens input_tokens_details.cached_tokens "
    "prompt_cache_hit_tokens cache_read_input_tokens cached_tokens cached_input_tokens",
    "cache_write_tokens": "prompt_tokens_details.cache_write_tokens "
    "input_tokens_details.cache_write_tokens cache_creation_input_tokens",
    "cache_write_5m_tokens": "cache_creation.ephemeral_5m_input_tokens",
    "cache_write_1h_tokens": "cache_creation.ephemeral_1h_input_tokens",
    "input_audio_tokens": "prompt_tokens_details.audio_tokens",
    "output_audio_tokens": "completion_tokens_details.audio_tokens",
    "output_reasoning_tokens": "completion_tokens_details.reasoning_tokens "
    "output_tokens_details.reasoning_tokens reasoning_tokens",
    "web_searches": "server_tool_use.web_search_requests",
}
# Where providers state what a response cost, and how many of that make a dollar.
_COSTS = {"cost": 1, "total_cost": 1, "cost.total_cost": 1, "estimated_cost": 1}
_COSTS |= {"cost_in_usd_ticks": 10**10}


def counts_in(usage: dict[str, Any]) -> dict[str, int]:
    """Returns each of `_COUNTS`. Inputs include the cached ones, and outputs include thinking."""
    flat = _flattened(usage)

    def count(names: str) -> int:
        return int(next(filter(None, (amount(flat.get(name)) for name in names.split())), 0))

    counts = {name: count(names) for name, names in _COUNTS.items()}
    # The library verifiers and Anthropic count the cache apart from the rest of the prompt.
    inputs = counts["input_tokens"] + count("cached_input_tokens")
    if "prompt_tokens" not in usage:
        inputs += count("cache_read_input_tokens") + count("cache_creation_input_tokens")
    outputs, thinking = counts["output_tokens"], counts["output_reasoning_tokens"]
    outputs = max(outputs + thinking * (thinking > outputs), count("total_tokens") - inputs)
    return counts | {"input_tokens": inputs, "output_tokens": outputs}


def dollars_in(usage: dict[str, Any]) -> float | None:
    """Returns the cost that the provider states.

    With a user's own key for the provider, OpenRouter's cost is its fee alone.
    """
    flat = _flattened(usage)
    stated = [
        n / unit for name, unit in _COSTS.items() if (n := amount(flat.get(name))) is not None
    ]
    upstream = flat.get("is_byok") and amount(flat.get("cost_details.upstream_inference_cost"))
    return max(stated) + (upstream or 0) if stated else None


def amount(value: Any) -> float | None:
    """Returns a count or a cost, or None if it is no number."""
    if value is not None:
        with contextlib.suppress(InputError):
            return max(0, files.number(value, "An amount"))
    return None


def _flattened(usage: dict[str, Any]) -> dict[str, Any]:
    """Adds a dotted name for each count inside another field."""
    return usage | {
        f"{outer}.{name}": count
        for outer, inner in usage.items()
        if isinstance(inner, dict)
        for name, count in inner.items()
    }
