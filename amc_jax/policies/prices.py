"""Dollars from token counts. An unknown price is None, never zero."""

import functools

from amc_jax.policies.address import base_url
from amc_jax.policies.settings import PolicySettings


def dollars(settings: PolicySettings, inputs: float, cached: float, outputs: float) -> float | None:
    """`inputs` includes the `cached` tokens."""
    if settings.input_price is not None and settings.output_price is not None:
        cached_price = (
            settings.input_price if settings.cached_price is None else settings.cached_price
        )
        total = (inputs - cached) * settings.input_price + cached * cached_price
        return (total + outputs * settings.output_price) / 1e6
    if settings.function or settings.local or not _is_listed(settings.model, base_url(settings)):
        return None
    return _listed_cost(settings.model, base_url(settings), int(inputs), int(cached), int(outputs))


@functools.cache
def _is_listed(model: str, url: str) -> bool:
    """The table is searched by server too: a model on your own card has no list price."""
    try:
        _listed_cost(model, url, 1, 0, 1)
    except LookupError:
        return False
    return True


def _listed_cost(model: str, url: str, inputs: int, cached: int, outputs: int) -> float:
    import genai_prices

    usage = genai_prices.Usage(input_tokens=inputs, cache_read_tokens=cached, output_tokens=outputs)
    return float(genai_prices.calc_price(usage, model, provider_api_url=url).total_price)
