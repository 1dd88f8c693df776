"""Tells a user, before an evaluation is paid for, whether the paper's filter would steer at all."""

import logging
from pathlib import Path

from amc_jax.config.methods import Strategy
from amc_jax.config.variants import Variant
from amc_jax.errors import require
from amc_jax.training import progress, unevenness

_log = logging.getLogger(__name__)


def advise(variant: Variant, model: Path) -> None:
    """Logs the beta that a variant chose from its model's confidence, or warns of its own."""
    if variant.entry.strategy is not Strategy.PAPER:
        return
    search = variant.config.search
    require(
        variant.confidence is not None or not search.choose_beta,
        f"{model} does not record its skill on held-out tasks, which search.choose_beta needs. "
        "Train it again, or set search.beta.",
    )
    if not search.chooses_beta or variant.confidence is None:
        spreads = (progress.read_history(model).get("report") or {}).get("spread", {})
        if warning := unevenness.warning(spreads, variant.settings):
            _log.warning("%s: %s", variant.label, warning)
        return
    if variant.confidence:
        _log.info(
            "%s uses beta=%.3g, chosen on held-out tasks.", variant.label, variant.settings.beta
        )
    else:
        _log.warning(
            "%s: Its model shows no skill on held-out tasks, so it will not steer.", variant.label
        )
