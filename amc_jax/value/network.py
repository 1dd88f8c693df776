"""The value network: a frozen Llama or Qwen, LoRA adapters on it, and a scalar head.

It is the function f of equation 6 in Hwang et al. (2026), arXiv 2606.05296, which predicts the
reward still to come. The backbone is in `backbone/decoder.py`, and LoRA is in `backbone/lora.py`.
Axes: b rows, t tokens, e prompts in a row, d features.
"""

import functools
import os
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh
from jax.typing import ArrayLike

from amc_jax.backbone import packing, sharding
from amc_jax.backbone.decoder import Decoder, Dropout, Tokens, activation_bytes
from amc_jax.backbone.lora import LoRA, adapters_in
from amc_jax.backbone.weights import Weights
from amc_jax.errors import require
from amc_jax.trajectory import Trajectory
from amc_jax.value import build
from amc_jax.value.checkpoint import Card, Checkpoint, folder_to_write
from amc_jax.value.encoder import Encoder
from amc_jax.value.settings import AUTO, ValueSettings, is_pretrained
from amc_jax.value.text import Template

_SUM_SCALE = 1 / 32  # Keeps a sum over a step's tokens near the size of one of them.
_MOST_KEPT = 2 * 10**9  # Bytes. A user's own loop may need the rest of the device.


class Head(nnx.Module):
    """A linear map from a hidden state to a number. It is trained along with the adapters."""

    def __init__(self, weight: Any, bias: Any) -> None:
        self.weight = nnx.LoRAParam(weight, stored_as="head.weight")
        self.bias = nnx.LoRAParam(bias, stored_as="head.bias")


class ValueNetwork(nnx.Module):
    """A Llama or Qwen with LoRA and a scalar head, as a Flax NNX module.

    Make one with `from_pretrained`, or take that of a `ValueModel`. The adapters and the head are
    `nnx.LoRAParam`. The backbone's weights are no `nnx.Param`, so they get no gradient.

    Attributes:
      backbone: The decoder, with an adapter on each projection.
      head: Its `weight` [hidden] and `bias` [] start at zero.
    """

    def __init__(
        self,
        card: Card,
        encoder: Encoder,
        trained: Weights,
        frozen: Weights,
        kernel: str,
        dropout: float,
    ) -> None:
        """Without `frozen` weights it is a scratch model, whose whole decoder is trained."""
        self.card = card
        self.encoder = encoder
        lora = LoRA(card.lora_scale, dropout)
        self.backbone = Decoder(
            card.spec, frozen | trained, adapters_in(trained), lora, kernel, is_frozen=bool(frozen)
        )
        self.head = Head(trained["head.weight"], trained["head.bias"])

    @classmethod
    def from_pretrained(
        cls,
        backbone: str | os.PathLike[str],
        lora_rank: int = 8,
        pooling: str | None = None,
        *,
        lora_alpha: float = 16.0,
        lora_dropout: float = 0.1,
        briefing: str = "",
        max_tokens: int = 8192,
        dtype: str = "auto",
        seed: int = 0,
        mesh: Mesh | None = None,
    ) -> Self:
        """A new network on a Hugging Face folder or hub id. Its head is zero, or a reward model's.

        Args:
          pooling: "mean", "last" or "sum", over the tokens of a row. The default is "mean", and
            "last" for a reward model.
          lora_dropout: Applies only in a call that has a `dropout_key`.
          briefing: Opens the text of every trajectory, and says what progress looks like.
          max_tokens: A longer trajectory loses its oldest steps.
          dtype: Of the backbone. "auto" is bfloat16 on accelerators that have it, or else float32.
          seed: Draws the adapters.
          mesh: Where the weights go. The default is that of `jax.set_mesh`, or else no mesh.
            The backbone is split over an axis named "fsdp", and copied over all others.
        """
        name = os.fspath(backbone)
        require(
            name != AUTO and is_pretrained(name),
            f"from_pretrained takes a Hugging Face folder or hub id, not {name!r}.",
        )
        settings = ValueSettings(
            name,
            pooling=pooling,
            max_tokens=max_tokens,
            lora_rank=lora_rank,
            lora_alpha=lora_alpha,
            lora_dropout=lora_dropout,
            dtype=dtype,
        )
        start = build.untrained(settings, Template(briefing, "append"), (), seed)
        return cls.from_checkpoint(start, settings, mesh or sharding.users_mesh(), is_users=True)

    @classmethod
    def from_checkpoint(
        cls, saved: Checkpoint, settings: ValueSettings, mesh: Mesh | None, is_users: bool = False
    ) -> Self:
        """Builds a network from a checkpoint, for internal use.

        `ValueModel.load(folder).network` opens a saved network.
        """
        card = build.with_digest(saved.card)
        encoder = Encoder(saved.tokenizer, card.template, card.max_tokens, card.window)
        trained, frozen, kernel = build.place(saved, settings, mesh, is_users)
        return cls(card, encoder, trained, frozen, kernel, settings.lora_dropout)

    def __call__(
        self,
        ids: ArrayLike | packing.Packed,
        mask: ArrayLike | None = None,
        *,
        dropout_key: jax.Array | None = None,
        remat: bool | None = None,
    ) -> jax.Array:
        """Returns the value [b] of each row, or of each state that `pack` was given, in float32.

        Args:
          ids: [b, t] Token ids. A row with one that the backbone lacks has the value NaN.
            Or the result of `pack`, which needs no mask.
          mask: [b, t] Nonzero for real tokens. The padding may be on either side, and a row that
            is all padding has the value 0.
          dropout_key: Turns on the adapters' dropout.
          remat: Whether the backward pass recomputes each layer. False is quicker, and takes more
            memory. By default it does so if the layers' results would take more than 2 GB.
        """
        if isinstance(ids, packing.Packed):
            require(mask is None, "Packed states need no mask.")
            return _values(
                self, ids.places, (ids.tokens, ids.leaves), dropout_key, _of_trees, remat
            )
        return _values(self, *_checked(ids, mask), dropout_key, _of_rows, remat)

    def on_trees(
        self,
        tokens: Tokens,
        leaves_be: jax.Array,
        dropout: Dropout | None = None,
        remat: bool = True,
        unroll: bool = False,
    ) -> jax.Array:
        """[b, e] For internal use: the values of prompts that are packed as prefix trees.

        `leaves_be` says where each prompt's last token is. The head is linear, so it is applied to
        each token, and its results are pooled along the path to each leaf.
        """
        hidden_btd = self.backbone(tokens, dropout, remat, unroll)
        scores_bt = jnp.dot(
            hidden_btd.astype(jnp.float32), self.head.weight[...], precision="highest"
        )
        pooled_be1 = pool(self.card.pooling, *along_paths(scores_bt[..., None], tokens, leaves_be))
        return pooled_be1[..., 0] + self.head.bias[...]

    def encode(self, states: Sequence[Trajectory | str]) -> tuple[np.ndarray, np.ndarray]:
        """The `ids` and `mask` [b, t] of trajectories as a search will show them, or of texts.

        They are padded on the right, to one of few lengths, since each length is compiled.
        """
        return packing.padded_rows(self.encoder.prompts(states))

    def pack(self, states: Sequence[Trajectory | str]) -> packing.Packed:
        """Returns trajectories or texts as an input in which shared beginnings are computed once.

        `network(packed)` gives their values in order. Pack outside `jit`, and pass the result in.
        """
        mesh, weight = sharding.users_mesh(), self.head.weight.get_value()
        devices = (
            mesh.size if mesh else getattr(getattr(weight, "sharding", None), "num_devices", 1)
        )
        return packing.pack_rows(self.encoder.prompts(states), devices)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes a folder that `ValueModel.load` opens. It holds no copy of the backbone."""
        weights = jax.device_get(self.trained_weights())
        require(
            all(np.isfinite(array).all() for array in weights.values()),
            "The network has weights that are not finite, so it is not saved. Train it again with "
            "a lower learning rate.",
        )
        Checkpoint(self.card, self.encoder.tokenizer, weights).save(folder_to_write(folder))

    def trained_weights(self) -> Weights:
        """Returns all that is trained, by its name in a checkpoint. It is for internal use."""
        return {param.stored_as: param.get_value() for param in _params(self)}

    def with_weights(self, trained: Weights) -> Self:
        """Returns a copy with other `trained_weights`. It is for internal use."""
        network = nnx.clone(self)
        for param in _params(network):
            param.set_value(trained[param.stored_as])
        return network


@functools.partial(jax.jit, static_argnums=(4, 5))
def _values(network: ValueNetwork, rows: Any, more: Any, key: Any, of: Any, remat: Any) -> Any:
    """Compiled, so that a call outside `jit` does not trace and compile each loop again."""
    if remat is None:
        tokens, decoder = (rows if of is _of_rows else more[0].ids).size, network.backbone
        remat = tokens * activation_bytes(decoder.spec, decoder.embedding.dtype, False) > _MOST_KEPT
    return sharding.by_rows(functools.partial(of, remat=remat), network, rows, more, key)


def _of_rows(network: ValueNetwork, ids: Any, mask: Any, key: Any, remat: bool) -> jax.Array:
    tokens, last_b = packing.from_padded(ids, mask)
    values_b = network.on_trees(tokens, last_b[:, None], _dropout(key, tokens), remat)[:, 0]
    is_unknown = mask & ((ids < 0) | (ids >= network.card.spec.vocab))
    return jnp.where(is_unknown.any(1), jnp.nan, jnp.where(mask.any(1), values_b, 0))


def _of_trees(network: ValueNetwork, places: Any, trees: Any, key: Any, remat: bool) -> jax.Array:
    tokens, leaves_be = trees
    values_be = network.on_trees(tokens, leaves_be, _dropout(key, tokens), remat)
    return values_be.ravel()[places]


def _dropout(key: jax.Array | None, tokens: Tokens) -> Dropout | None:
    streams = jnp.arange(tokens.ids.size, dtype=jnp.uint32).reshape(tokens.ids.shape)
    return None if key is None else Dropout(key, streams)


def along_paths(x_btd: jax.Array, tokens: Tokens, leaves_be: jax.Array) -> tuple[jax.Array, ...]:
    """Returns each prompt's sum of `x` and its last `x`, [b, e, d], and its length, [b, e, 1]."""
    leaf = leaves_be[..., None]
    on_path = (jnp.arange(x_btd.shape[1]) <= leaf) & (leaf < tokens.ends[:, None])
    sums = jnp.einsum("bet,btd->bed", on_path.astype(jnp.float32), x_btd, precision="highest")
    lengths = jnp.take_along_axis(tokens.positions, leaves_be, 1)[..., None] + 1
    return sums, jnp.take_along_axis(x_btd, leaf, 1), lengths


def pool(pooling: str, sums: Any, last: Any, lengths: Any) -> Any:
    """A prompt's output, from the sum of its tokens' scores, the last of them and their number."""
    return {"mean": sums / lengths, "last": last, "sum": sums * _SUM_SCALE}[pooling]


def _params(network: ValueNetwork) -> list[Any]:
    return [node for _, node in nnx.iter_graph(network) if isinstance(node, nnx.Param)]


def _checked(ids: ArrayLike, mask: ArrayLike | None) -> tuple[jax.Array, jax.Array]:
    ids = jnp.asarray(ids)
    require(
        ids.ndim == 2 and ids.size and jnp.issubdtype(ids.dtype, jnp.integer),
        f"ids must be whole numbers with the shape [batch, tokens], not {ids.dtype} with the "
        f"shape {ids.shape}.",
    )
    mask = jnp.ones_like(ids, bool) if mask is None else jnp.asarray(mask, bool)
    require(
        mask.shape == ids.shape, f"mask must have the shape {ids.shape} of ids, not {mask.shape}."
    )
    return ids, mask
