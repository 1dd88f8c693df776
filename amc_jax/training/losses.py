"""Losses on the network's raw outputs. Each returns, by row, a sum and its total weight.

"mse" is equation 7 of Hwang et al. (2026), arXiv 2606.05296. "soft" is the same error against an
estimate of the soft value, which their ideal loss, equation 5, asks for.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from amc_jax.errors import require
from amc_jax.training.batches import Batch


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss on the network's outputs for a batch.

    Attributes:
      emphasis: Each state's loss is weighted by exp(emphasis * target).
      scale: The reward that an output of 1 stands for.
      own: A user's loss, from outputs and targets to one number for each state.
    """

    name: str = "mse"
    emphasis: float = 0.0
    scale: float = 1.0
    own: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def __call__(self, outputs_be: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
        if self.name == "contrast":
            return _contrast(outputs_be, batch, self.scale)
        usual = optax.sigmoid_binary_cross_entropy if self.name == "bce" else optax.squared_error
        targets, real = batch.targets / self.scale, batch.groups >= 0
        errors = (self.own or usual)(outputs_be, targets)
        require(
            jnp.shape(errors) == targets.shape,
            f"train.loss={self.name} must return one number for each state, and not their mean.",
        )
        return jnp.sum(errors * jnp.exp(self.emphasis * targets), 1, where=real), real.sum(1)


def _contrast(outputs_be: jax.Array, batch: Batch, scale: float) -> tuple[jax.Array, jax.Array]:
    """Bradley-Terry on pairs, weighted by their gap in return. A task's difficulty cancels."""

    def differences(x_be: jax.Array) -> jax.Array:
        return x_be[:, :, None] - x_be[:, None, :]

    are_paired = (differences(batch.groups) == 0) & (batch.groups >= 0)[..., None]
    weights = jnp.where(are_paired, jax.nn.relu(differences(batch.earned + batch.targets)), 0)
    margins = differences(batch.earned / scale + outputs_be)
    return jnp.sum(weights * jax.nn.softplus(-margins), (1, 2)), weights.sum((1, 2))
