"""The compiled steps of training. Gradients of several batches add up exactly."""

import dataclasses
import functools
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from amc_jax.backbone import cpu, sharding
from amc_jax.backbone.decoder import COMPILER_OPTIONS, Dropout, true_precision
from amc_jax.errors import require
from amc_jax.training.batches import Batch
from amc_jax.training.losses import Loss
from amc_jax.training.settings import TrainSettings
from amc_jax.util import imports
from amc_jax.value.network import ValueNetwork, along_paths

_UNROLLED_MEMORY = 1.6  # For activations, beside those of a scan.


class Sums(NamedTuple):
    """The gradient, the loss and the weight of the batches of one update so far."""

    gradient: Any
    loss: jax.Array
    weight: jax.Array


@dataclasses.dataclass(frozen=True)
class Objective:
    """The loss of a value network on a batch, as a function of its trained weights.

    Attributes:
      longest_kept: Longer rows recompute their layers in the backward pass.
      unrolls: Whether rows that have the memory for it get a program with unrolled layers.
    """

    loss: Loss
    longest_kept: int
    pooling: str = "mean"
    unrolls: bool = False

    def __call__(self, trained: Any, network: ValueNetwork, batch: Batch, key: jax.Array) -> Any:
        dropout = Dropout(key, batch.streams)
        remat = (length := batch.tokens.ids.shape[1]) > self.longest_kept
        unroll = self.unrolls and _UNROLLED_MEMORY * length <= self.longest_kept
        network = network.with_weights(trained)
        network.card = dataclasses.replace(network.card, pooling=self.pooling)
        return self.loss(
            network.on_trees(batch.tokens, batch.leaves, dropout, remat, unroll), batch
        )


def schedule(settings: TrainSettings, updates: int) -> optax.Schedule:
    """Counts updates from 1, so that neither the first nor the last has a rate of zero."""
    warmup = round(settings.warmup_share * updates)
    curve = optax.warmup_cosine_decay_schedule(0, settings.learning_rate, warmup, updates + 1)
    return lambda count: curve(count + 1)


def optimiser(settings: TrainSettings, updates: int | None) -> optax.GradientTransformation:
    """Returns the clipped optimiser. With no number of updates, its rate is constant."""
    rate = settings.learning_rate if updates is None else schedule(settings, updates)

    def is_matrix(trained: Any) -> Any:
        return {name: "norm" not in name and "bias" not in name for name in trained}

    if settings.optimiser == "adamw":
        chosen = optax.adamw(rate, weight_decay=settings.weight_decay, mask=is_matrix)
    else:
        chosen = imports.resolve(settings.optimiser)(rate)
        require(
            isinstance(chosen, optax.GradientTransformation),
            f"train.optimiser={settings.optimiser} must take a learning rate and return an optax "
            f"optimiser, not {chosen!r:.80}.",
        )
    return optax.chain(optax.clip_by_global_norm(settings.clip_norm), chosen)


def with_head_scaled(inner: Any, factor: float) -> optax.GradientTransformation:
    """Returns an optimiser with the same state, whose changes to the head are scaled."""

    def update(gradient: Any, state: Any, trained: Any = None) -> Any:
        changes, state = inner.update(gradient, state, trained)
        return changes | {n: factor * changes[n] for n in ("head.weight", "head.bias")}, state

    return optax.GradientTransformation(inner.init, update)


def first_state(optimiser: optax.GradientTransformation, trained: Any) -> dict[str, Any]:
    """What `update` takes, on the current mesh."""
    return {"trained": trained, "moments": jax.jit(optimiser.init, out_shardings=jax.P())(trained)}


@jax.jit
def no_sums(trained: Any) -> Sums:
    return _everywhere(Sums(optax.tree.zeros_like(trained), jnp.zeros(()), jnp.zeros(())))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1, compiler_options=COMPILER_OPTIONS)
def accumulate(
    objective: Any, sums: Sums, trained: Any, frozen: Any, batch: Any, key: jax.Array
) -> Sums:
    """Adds a batch's gradient to `sums`. `objective` gives each row's loss and weight.

    `frozen` is all else that it needs: a value network, or the backbone of a policy.
    """

    def loss(trained: Any) -> tuple[jax.Array, jax.Array]:
        totals, weights = objective(trained, frozen, batch, key)
        return totals.sum(), weights.sum()

    narrowest = min(jax.tree.leaves((trained, frozen)), key=lambda weight: weight.dtype.itemsize)
    with true_precision(narrowest.dtype):
        (total, weight), gradient = jax.value_and_grad(loss, has_aux=True)(trained)
    return _everywhere(optax.tree.add(sums, Sums(gradient, total, weight)))


@functools.partial(jax.jit, static_argnums=0)
def apply(
    optimiser: optax.GradientTransformation, trained: Any, state: Any, sums: Sums
) -> tuple[Any, Any, jax.Array, jax.Array]:
    """Returns new weights and optimiser state, the mean loss, and the gradient's norm."""
    weight = jnp.maximum(sums.weight, 1e-9)
    gradient = optax.tree.scale(1 / weight, sums.gradient)
    changes, state = optimiser.update(gradient, state, trained)
    trained = optax.apply_updates(trained, changes)
    return _everywhere((trained, state, sums.loss / weight, optax.tree.norm(gradient)))


_added = jax.jit(optax.tree.add)


def update(
    objective: Any,
    optimiser: Any,
    state: dict[str, Any],
    frozen: Any,
    batches: Iterable[Any],
    key: jax.Array,
) -> tuple[dict[str, Any], float, float]:
    """`state` with new `trained` weights and `moments`, the mean loss, and the gradient's norm."""
    mesh, batches = jax.sharding.get_mesh(), list(batches)

    def summed(lane: list[Any]) -> Sums:
        with sharding.computing_on(mesh):
            sums = no_sums(state["trained"])
            for batch in lane:
                sums = accumulate(objective, sums, state["trained"], frozen, batch, key)
        return sums

    # CPU cores idle between one program's small steps, so two rows run at once if they fit.
    lengths = sorted((batch.tokens.ids.shape[1] for batch in batches), reverse=True)
    if cpu.keeps_layers_apart(mesh) and lengths[1:] and sum(lengths[:2]) <= objective.longest_kept:
        with ThreadPoolExecutor(1) as thread:  # XLA runs the programs of one thread in turn.
            other = thread.submit(summed, batches[1::2])
            sums = _added(summed(batches[::2]), other.result())
    else:
        sums = summed(batches)
    trained, opt_state, loss, norm = apply(optimiser, state["trained"], state["moments"], sums)
    return state | {"trained": trained, "moments": opt_state}, float(loss), float(norm)


@functools.partial(jax.jit, compiler_options=COMPILER_OPTIONS)
def hidden_states(network: ValueNetwork, trained: Any, batch: Batch) -> tuple[jax.Array, ...]:
    """Returns what `pool` takes for each example, of the final hidden states: [b, e, d] each."""
    hidden_btd = network.with_weights(trained).backbone(batch.tokens)
    return _everywhere(along_paths(hidden_btd.astype(jnp.float32), batch.tokens, batch.leaves))


@jax.jit
def count_tokens(batch: Batch) -> jax.Array:
    """Counts the tokens that are no padding.

    A row's tree ends with the last token of one of its states.
    """
    return _everywhere(jnp.max(batch.leaves + 1, 1, initial=0, where=batch.groups >= 0).sum())


def _everywhere(tree: Any) -> Any:
    return jax.lax.with_sharding_constraint(tree, jax.P())
