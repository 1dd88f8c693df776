"""A decoder with a scalar head."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from amc_jax.backbone.decoder import Decoder, Tokens

_SUM_SCALE = 1 / 32  # Keeps a sum over a step's tokens near the size of one of them.


class ValueNetwork(nnx.Module):
    """The head is linear, so it is applied to each token and its results are pooled."""

    def __init__(self, decoder: Decoder, weight: Any, bias: Any, pooling: str) -> None:
        self.decoder = decoder
        self.head_weight = nnx.Param(weight)
        self.head_bias = nnx.Param(bias)
        self.pooling = pooling

    def __call__(self, tokens: Tokens, leaves_be: jax.Array, **options: Any) -> jax.Array:
        """[b, e] The output for each prompt, given where its last token is."""
        hidden_btd, _ = self.decoder(tokens, **options)
        scores_bt = jnp.dot(hidden_btd.astype(float), self.head_weight[...], precision="highest")
        leaf = leaves_be[..., None]
        on_path = (jnp.arange(scores_bt.shape[1]) <= leaf) & (leaf < tokens.ends[:, None])
        sums = jnp.einsum("bet,bt->be", on_path.astype(float), scores_bt, precision="highest")
        last = jnp.take_along_axis(scores_bt, leaves_be, 1)
        lengths = jnp.take_along_axis(tokens.positions, leaves_be, 1) + 1
        return pool(self.pooling, sums, last, lengths) + self.head_bias[...]


def pool(pooling: str, sums: Any, last: Any, lengths: Any) -> Any:
    return {"mean": sums / lengths, "last": last, "sum": sums * _SUM_SCALE}[pooling]
