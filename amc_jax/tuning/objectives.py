"""The losses of a policy, for `step.accumulate`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from amc_jax.backbone import lm_head, sharding
from amc_jax.backbone.decoder import Blueprint
from amc_jax.backbone.stored import OUTPUT
from amc_jax.tuning.rows import TurnBatch


@dataclasses.dataclass(frozen=True)
class Imitation:
    """Cross-entropy, as a mean over the agent's tokens."""

    blueprint: Blueprint
    longest_kept: int  # As in `step.Objective`.
    temperature: float = 1.0

    def __call__(self, trained: Any, frozen: Any, batch: TurnBatch, key: jax.Array) -> Any:
        logs = self.log_probabilities(trained, frozen, batch)
        return self.losses(logs, batch).sum(1), batch.weights.sum(1)

    def losses(self, logs: jax.Array, batch: TurnBatch) -> jax.Array:
        return -batch.weights * logs

    def log_probabilities(self, trained: Any, frozen: Any, batch: TurnBatch) -> jax.Array:
        remat = batch.tokens.ids.shape[1] > self.longest_kept
        hidden = self.blueprint.decoder(trained, frozen)(batch.tokens, remat=remat)
        hidden = jnp.take_along_axis(hidden, batch.parents[..., None], 1).astype(float)
        real = batch.weights > 0
        logs = lm_head.log_probabilities(
            self.temperature, hidden, batch.targets, real.sum(1).max(), frozen[OUTPUT]
        )
        return jnp.where(real, logs, 0)


@dataclasses.dataclass(frozen=True)
class Grpo(Imitation):
    """As in Shao et al. 2024, arXiv 2402.03300: a mean over episodes of a mean over tokens."""

    clip: float = 0.2
    kl: float = 0.04

    def losses(self, logs: jax.Array, batch: TurnBatch) -> jax.Array:
        old, reference = (
            jnp.where(jnp.isnan(known), jax.lax.stop_gradient(logs), known)
            for known in (batch.old, batch.reference)
        )
        ratio, gap = jnp.exp(logs - old), reference - logs
        # The clip binds on one side for each sign of advantage, so episodes add up within a sign.
        gains = batch.gains * jnp.minimum(ratio, 1 + self.clip)
        losses = batch.losses * jnp.maximum(ratio, 1 - self.clip)
        return losses - gains + self.kl * batch.weights * (jnp.expm1(gap) - gap)


@functools.partial(jax.jit, static_argnums=0)
def log_probabilities(
    objective: Imitation, trained: Any, frozen: Any, batch: TurnBatch
) -> jax.Array:
    logs = objective.log_probabilities(trained, frozen, batch)
    return jax.lax.with_sharding_constraint(logs, jax.P(sharding.ROWS))
