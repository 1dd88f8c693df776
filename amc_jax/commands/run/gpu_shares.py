"""Which part of a cluster's GPUs each Ray actor asks for."""

import math
from typing import Any, NamedTuple

from amc_jax.config.schema import Config
from amc_jax.errors import require

_USABLE = 0.95  # Of a card. The rest is the driver's.


class Shares(NamedTuple):
    """GPUs for each actor that runs a local policy, and for each with a pretrained value model."""

    worker: float
    value: float

    @classmethod
    def of(cls, config: Config, gpus: float, pretrained_models: int) -> "Shares":
        """What `ray.value_gpus` leaves is shared evenly."""
        policies = config.policy, config.surrogate, config.judge, config.grpo
        workers = config.ray.workers if any(policy.local for policy in policies) else 0
        values, given = config.ray.value_actors * pretrained_models, config.ray.value_gpus
        if given is None:
            share = _even_share(gpus, workers + values)
            return cls(share if workers else 0.0, share)
        require(
            values * given <= gpus or config.ray.address,  # A running cluster may still grow.
            f"ray.value_gpus asks for {values * given:g} GPUs in all, and Ray sees {gpus:g}.",
        )
        return cls(_even_share(gpus - math.ceil(values * given), workers), given)


def actor_options(gpus: float) -> dict[str, Any]:
    """Returns an actor's options, which keep JAX to its share of a card. Ray does not."""
    variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if gpus:  # JAX refuses both spellings at once.
        variables["XLA_PYTHON_CLIENT_MEM_FRACTION"] = ""
        variables["XLA_CLIENT_MEM_FRACTION"] = f"{_USABLE * min(gpus, 1):.3f}"
    return {"num_gpus": gpus, "runtime_env": {"env_vars": variables}}


def _even_share(gpus: float, actors: int) -> float:
    """Ray gives an actor whole cards, or a part of one. It counts in ten-thousandths."""
    if gpus < 1 or not actors:
        return 0.0
    return gpus // actors or math.floor(1e4 / math.ceil(actors / gpus)) / 1e4
