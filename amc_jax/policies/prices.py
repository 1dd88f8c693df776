"""Dollars from token counts. An unknown price is None, never zero."""

import functools
from collections.abc import Mapping
from typing import Any

from amc_jax.policies.http.address import base_url
from amc_jax.policies.settings import PolicySettings


def dollars(
    settings: PolicySettings,
    inputs: float,
    cached: float,
    outputs: float,
    details: Mapping[str, int] | None = None,
    tiers: Mapping[str, str] | None = None,
    served: str = "",
) -> float | None:
    """`inputs` includes the `cached` tokens.

    Args:
      details: Finer counts that may have prices of their own, by their names in the price table.
      tiers: What selects a dearer or cheaper service, such as `service_tier`.
      served: The model that answered. A deployment or a router may stand for another.
    """
    if settings.input_price is not None and settings.output_price is not None:
        cached_price = (
            settings.input_price if settings.cached_price is None else settings.cached_price
        )
        total = (inputs - cached) * settings.input_price + cached * cached_price
        return (total + outputs * settings.output_price) / 1e6
    if settings.function or settings.local:
        return None
    url = base_url(settings)
    if not (
        listed := [name for name in (served, settings.model) if name and _is_listed(name, url)]
    ):
        return None
    cost = functools.partial(_listed_cost, listed[0], url, tiers)
    counts = {"input_tokens": inputs, "cache_read_tokens": cached, "output_tokens": outputs}
    counts = {name: int(count) for name, count in counts.items()}
    try:
        return cost(**counts, **(details or {}))
    except ValueError:  # The finer counts contradict each other. The reply is paid for even so.
        return cost(**counts)


@functools.cache
def _is_listed(model: str, url: str) -> bool:
    """The table is searched by server too: a model on your own card has no list price."""
    try:
        _listed_cost(model, url, None, input_tokens=1, output_tokens=1)
    except LookupError:
        return False
    return True


def _listed_cost(model: str, url: str, tiers: Any, **counts: Any) -> float:
    import genai_prices

    usage = genai_prices.Usage(**counts)
    price = genai_prices.calc_price(usage, model, provider_api_url=url, price_context=tiers)
    return float(price.total_price)
