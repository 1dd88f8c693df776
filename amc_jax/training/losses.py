"""Losses on the network's raw outputs. Each returns, by row, a sum and its total weight.

"mse" is equation 7 of Hwang et al. (2026), arXiv 2606.05296. "soft" is the same error against an
estimate of the soft value, which their ideal loss, equation 5, asks for.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from amc_jax.backbone import sharding
from amc_jax.backbone.decoder import Tokens
from amc_jax.errors import InputError, require
from amc_jax.training.batches import Batch
from amc_jax.training.examples import Example
from amc_jax.training.settings import TrainSettings
from amc_jax.util import imports

_SHARPNESS = 4  # With "contrast", a typical gap in return is this many logits.
_PLAIN_SIZES = 0.1, 2  # Targets that reach further, or less far, are scaled to 1.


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

    @property
    def is_squared_error(self) -> bool:
        return self.name in ("mse", "soft")

    def on(self, examples: Sequence[Example]) -> Callable[[np.ndarray], Any]:
        """Returns a function from outputs to the loss and weight of each example, or each pair.

        It runs on this host alone.
        """
        shape = -1, 2 if self.name == "contrast" else 1
        targets, earned = np.array([(e.target, e.earned) for e in examples], np.float32).T
        targets, earned, unused = targets.reshape(shape), earned.reshape(shape), np.zeros(0)
        batch = Batch(Tokens(*[unused] * 3), unused, targets, earned, 0 * targets, unused)

        def by_example(outputs: np.ndarray) -> Any:
            with jax.set_mesh(sharding.default_device_mesh()):
                return jax.device_get(_applied(self, outputs.reshape(shape), batch))

        return by_example


_applied = jax.jit(Loss.__call__, static_argnums=0)


def for_examples(settings: TrainSettings, training: Sequence[Example]) -> Loss:
    """Returns the loss that the settings name, scaled to suit the training targets."""
    if settings.loss == "contrast":
        returns = np.array([example.earned + example.target for example in training])
        gap = float(np.abs(returns[::2] - returns[1::2]).mean())
        return Loss("contrast", scale=gap / _SHARPNESS or 1.0)
    if settings.loss == "bce" and any(not -1e-6 <= e.target <= 1 + 1e-6 for e in training):
        raise InputError("The bce loss needs future rewards from 0 to 1. Use train.loss=mse.")
    size = max(abs(example.target) for example in training)
    is_plain = settings.loss == "bce" or not size or _PLAIN_SIZES[0] <= size <= _PLAIN_SIZES[1]
    own = imports.resolve(settings.loss) if ":" in settings.loss else None
    return Loss(settings.loss, settings.emphasis, 1.0 if is_plain else float(size), own)


def _contrast(outputs_be: jax.Array, batch: Batch, scale: float) -> tuple[jax.Array, jax.Array]:
    """Bradley-Terry on pairs, weighted by their gap in return. A task's difficulty cancels."""

    def differences(x_be: jax.Array) -> jax.Array:
        return x_be[:, :, None] - x_be[:, None, :]

    are_paired = (differences(batch.groups) == 0) & (batch.groups >= 0)[..., None]
    weights = jnp.where(are_paired, jax.nn.relu(differences(batch.earned + batch.targets)), 0)
    margins = differences(batch.earned / scale + outputs_be)
    return jnp.sum(weights * jax.nn.softplus(-margins), (1, 2)), weights.sum((1, 2))
