"""The Llama and Qwen decoder. Axes: b rows, t tokens, s keys, l layers, k key heads, d features."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from amc_jax.backbone import attention, cpu, sharding
from amc_jax.backbone.blockwise import Read
from amc_jax.backbone.lora import (
    Adapters,
    LoRA,
    Projection,
    adapters_in,
    backbone_weight,
    project_all,
)
from amc_jax.backbone.query_groups import Groups
from amc_jax.backbone.spec import PROJECTIONS, Spec
from amc_jax.backbone.weights import Weights

KeysValues = tuple[jax.Array, jax.Array]
_WORKING_COPIES = 3  # Of one layer's projections, in its backward pass.
# For programs that run a decoder. Each backend ignores those of the others.
COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_gpu_enable_triton_gemm": False,  # cuBLAS is faster here, and needs no time to tune.
    "xla_gpu_dot_merger_threshold_mb": 0,  # Merging q, k and v copies their weights in every pass.
    "xla_gpu_enable_latency_hiding_scheduler": True,  # Gathers split weights while others work.
}


class Tokens(NamedTuple):
    """Rows of tokens, each a prefix tree in depth-first order.

    Attributes:
      ids: [b, t]
      positions: [b, t] Depth in the tree.
      ends: [b, t] One past the token's last descendant. Token i sees j when j <= i < ends[j].
    """

    ids: Any
    positions: Any
    ends: Any


class Dropout(NamedTuple):
    """What draws the adapters' dropout: a key, and a different uint32 for each token [b, t]."""

    key: Any
    streams: Any


class Past(NamedTuple):
    """The cached tokens that one row of new tokens continues.

    Attributes:
      pool: Keys and values of every cached token, [l, capacity, k, d] each. bfloat16 ones
        are stored as their bits, or a CPU would widen the whole pool to write to it.
      groups: Which of those, and of the new tokens, each new token sees.
    """

    pool: KeysValues
    groups: Groups

    def reader(self, layer: jax.Array, *fresh_tkd: jax.Array) -> Read:
        """Returns a function that reads a layer's keys and values, cached or new, by slot."""
        _, capacity, kv_heads, _ = self.pool[0].shape
        # Gathered by head. After a transposition, a CPU would multiply them in float32.
        heads = jnp.arange(kv_heads)[:, None]

        def read(slots: jax.Array) -> list[jax.Array]:
            is_new = (slots >= capacity)[:, None]
            old, new = jnp.minimum(slots, capacity - 1), jnp.maximum(slots - capacity, 0)
            return [
                jnp.where(is_new, x.view(bits.dtype)[new, heads], bits[layer, old, heads]).view(
                    x.dtype
                )
                for bits, x in zip(self.pool, fresh_tkd, strict=True)
            ]

        return read


def true_precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """Keeps accelerators from rounding float32 products. It must cover the backward pass."""
    is_wide = dtype == jnp.float32
    return jax.default_matmul_precision("highest") if is_wide else contextlib.nullcontext()


class RMSNorm(nnx.Module):
    """Root-mean-square normalisation with a learned scale (Zhang and Sennrich, 2019)."""

    def __init__(self, scale: nnx.Variable, eps: float) -> None:
        self.scale = scale
        self.eps = eps

    def __call__(self, x: jax.Array) -> jax.Array:
        wide = x.astype(jnp.float32)
        wide = cpu.scaled(wide, jax.lax.rsqrt(jnp.mean(wide * wide, -1, keepdims=True) + self.eps))
        return cpu.scaled(wide.astype(x.dtype), self.scale[...].astype(x.dtype))


class Layer(nnx.Module):
    """A decoder layer: grouped-query attention, then a gated MLP.

    Built with every layer's weights stacked, and called on one slice inside the scan.
    """

    def __init__(
        self, spec: Spec, weights: Weights, adapters: Adapters, lora: LoRA, is_frozen: bool
    ) -> None:
        def norm(name: str) -> RMSNorm:
            return RMSNorm(backbone_weight(weights, f"{name}.weight", is_frozen), spec.rms_eps)

        self.head_dim = spec.head_dim
        self.attention_norm = norm("input_layernorm")
        self.mlp_norm = norm("post_attention_layernorm")
        self.q_norm = norm("self_attn.q_norm") if spec.qk_norm else None
        self.k_norm = norm("self_attn.k_norm") if spec.qk_norm else None
        self.projections = nnx.Dict(
            {name: Projection(name, weights, adapters, lora, is_frozen) for name in PROJECTIONS}
        )

    def __call__(
        self, x_btd: jax.Array, index: jax.Array, rotation: Any, attend: Any, dropout: Any
    ) -> tuple[jax.Array, Any]:
        """Returns the next layer's input, and what `attend(q, k, v)` gives beside its result."""

        def project(x: jax.Array, *names: str) -> list[jax.Array]:
            seeds_bt = dropout and dropout.key[list(PROJECTIONS).index(names[0])] + dropout.streams
            return project_all([self.projections[name] for name in names], x, index, seeds_bt)

        with jax.named_scope("attention"):
            h = self.attention_norm(x_btd)
            qkv = project(h, "q_proj", "k_proj", "v_proj")
            q, k, v = (x.reshape(*h.shape[:2], -1, self.head_dim) for x in qkv)
            if self.q_norm is not None and self.k_norm is not None:
                q, k = self.q_norm(q), self.k_norm(k)
            attended, more = attend(_rotate(q, *rotation), _rotate(k, *rotation), v)
            x_btd += project(attended.reshape(*h.shape[:2], -1), "o_proj")[0]
        with jax.named_scope("mlp"):
            gate, up = project(self.mlp_norm(x_btd), "gate_proj", "up_proj")
            x_btd += project(jax.nn.silu(gate) * up, "down_proj")[0]
        return sharding.keep_rows_split(x_btd), more


class Decoder(nnx.Module):
    """A Llama or Qwen decoder, from tokens to their final hidden states."""

    def __init__(
        self,
        spec: Spec,
        weights: Weights,
        adapters: Adapters | None = None,
        lora: LoRA = LoRA(),
        kernel: str = "blockwise",
        is_frozen: bool = True,
    ) -> None:
        self.spec = spec
        self.kernel = kernel
        self.embedding = backbone_weight(weights, "embed_tokens.weight", is_frozen)
        self.layers = Layer(spec, weights, adapters or {}, lora, is_frozen)
        self.norm = RMSNorm(backbone_weight(weights, "norm.weight", is_frozen), spec.rms_eps)

    def __call__(
        self,
        tokens: Tokens,
        dropout: Dropout | None = None,
        remat: bool = True,
        unroll: bool = False,
    ) -> jax.Array:
        """Returns the final hidden states [b, t, d].

        Args:
          remat: In the backward pass, recompute each layer's projections. Otherwise their results
            are kept. Either way, attention's results are kept and the cheap parts are recomputed.
          unroll: Compile each layer by itself. That takes five times as long and more memory, but
            a GPU then moves over a quarter fewer bytes.
        """
        layer = self._layer_function(
            tokens,
            lambda index, *qkv: (self._attend(tokens, *qkv), None),
            dropout and dropout.streams,
        )
        layer = jax.checkpoint(layer, prevent_cse=False, policy=_kept_for_gradient(remat))
        x_btd, inputs = self.embed(tokens.ids), self._layer_inputs(dropout and dropout.key)
        if not unroll:
            return self.norm(jax.lax.scan(layer, x_btd, inputs)[0])
        for index in range(self.spec.layers):
            x_btd, _ = layer(x_btd, jax.tree.map(operator.itemgetter(index), inputs))
        return self.norm(x_btd)

    def watching(self, tokens: Tokens, marked_bt: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns final hidden states, and each head's attention on marked tokens [l, b, t, h]."""

        def attend(index: jax.Array, q: jax.Array, k: jax.Array, v: jax.Array) -> Any:
            # With marks for values, any kernel gives that share, and no matrix of weights is made.
            marks = jnp.broadcast_to(marked_bt[..., None, None], v.shape).astype(v.dtype)
            return self._attend(tokens, q, k, v), self._attend(tokens, q, k, marks)[..., 0]

        layer = self._layer_function(tokens, attend)
        x_btd, shares = jax.lax.scan(layer, self.embed(tokens.ids), self._layer_inputs(None))
        return self.norm(x_btd), shares

    def embed(self, ids_bt: jax.Array) -> jax.Array:
        x_btd = sharding.keep_rows_split(self.embedding[...][ids_bt])
        return cpu.as_activations(x_btd, self.layers)

    def extend(
        self, x_btd: jax.Array, tokens: Tokens, past: Past, layers: jax.Array
    ) -> tuple[jax.Array, KeysValues]:
        """Applies these `layers` to one row that continues a cache.

        Returns the next layer's input, and the row's keys and values [l, t, k, d] as bits.
        """

        def attend(index: jax.Array, q: jax.Array, k: jax.Array, v: jax.Array) -> Any:
            read, bits = past.reader(index, k[0], v[0]), cpu.bits_of(k.dtype)
            out = attention.attend_to_cache(q[0], read, past.groups, self.kernel)
            return out[None], (k[0].view(bits), v[0].view(bits))

        layer, inputs = self._layer_function(tokens, attend), self._layer_inputs(None)
        if len(layers) == self.spec.layers:
            return jax.lax.scan(layer, x_btd, inputs)
        return jax.lax.scan(
            lambda x, n: layer(x, jax.tree.map(lambda s: s[n], inputs)), x_btd, layers
        )

    def _attend(self, tokens: Tokens, q: jax.Array, k: jax.Array, v: jax.Array) -> jax.Array:
        starts = jnp.broadcast_to(jnp.arange(tokens.ids.shape[1]), tokens.ids.shape)
        return attention.attend(q, k, v, starts, tokens.ends, self.kernel)

    def _layer_function(
        self, tokens: Tokens, attend: Callable[..., Any], streams_bt: Any = None
    ) -> Callable[..., Any]:
        """Returns the body of a scan over `_layer_inputs`. `attend` is as for a `Layer`."""
        structure, apart, *_ = nnx.split(self.layers, cpu.PerLayer, ...)
        dtype = self.embedding.dtype
        angles = tokens.positions[..., None, None].astype(jnp.float32) * _frequencies(self.spec)
        scale = self.spec.yarn_rope[-1] if self.spec.yarn_rope else 1
        rotation = [
            (scale * f(angles)).astype(float if apart else dtype) for f in (jnp.cos, jnp.sin)
        ]

        def apply_layer(x_btd: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
            index, weights, bits = inputs
            dropout = None if bits is None else Dropout(bits, streams_bt)

            def narrowed(q: jax.Array, k: jax.Array, v: jax.Array) -> Any:
                return attend(index, q, k.astype(dtype), v.astype(dtype))

            with true_precision(dtype):
                return nnx.merge(structure, apart, weights)(
                    x_btd, index, rotation, narrowed, dropout
                )

        return apply_layer

    def _layer_inputs(self, key: Any) -> tuple[Any, ...]:
        """Returns each layer's index, weights and random bits for each projection, stacked."""
        shape = self.spec.layers, len(PROJECTIONS)
        bits = None if key is None else jax.random.bits(key, shape, jnp.uint32)
        stacked = nnx.state(self.layers, nnx.Not(cpu.PerLayer))
        return jnp.arange(self.spec.layers), stacked, bits


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that shapes a decoder's computation. Hashable, so that jit can take it as static."""

    spec: Spec
    lora: LoRA
    kernel: str

    def decoder(self, trained: Weights, frozen: Weights) -> Decoder:
        return Decoder(self.spec, frozen | trained, adapters_in(trained), self.lora, self.kernel)


def activation_bytes(spec: Spec, dtype: Any, remat: bool) -> int:
    """Returns a token's bytes: what every layer keeps for the gradient, and one layer's work."""
    projections = sum(spec.projection_shape(name)[1] for name in PROJECTIONS)
    kept = spec.heads * spec.head_dim + (spec.hidden if remat else projections)
    return (spec.layers * kept + _WORKING_COPIES * projections) * jnp.dtype(dtype).itemsize


def _kept_for_gradient(remat: bool) -> Any:
    policies = jax.checkpoint_policies
    projections = policies.save_only_these_names(*(() if remat else ("projection",)))
    return policies.save_from_both_policies(attention.is_result, projections)


def _frequencies(spec: Spec) -> np.ndarray:
    exponents = np.arange(0, spec.head_dim, 2, dtype=np.float32) / np.float32(spec.head_dim)
    frequencies = 1 / (spec.rope_theta ** exponents.astype(np.float64)).astype(np.float32)
    if spec.llama3_rope:
        factor, low, high, original_length = spec.llama3_rope
        turns = original_length * frequencies / (2 * np.pi)
        unscaled = np.clip((turns - low) / (high - low), 0, 1)
        frequencies = (1 - unscaled) * frequencies / factor + unscaled * frequencies
    if spec.yarn_rope:
        factor, first, last, _ = spec.yarn_rope
        scaled = np.clip((np.arange(len(frequencies)) - first) / (last - first or 1e-3), 0, 1)
        frequencies = scaled * frequencies / factor + (1 - scaled) * frequencies
    return frequencies.astype(np.float32)


def _rotate(x: jax.Array, cos: jax.Array, sin: jax.Array) -> jax.Array:
    """Rotary position embedding, which pairs the two halves of a head."""
    halves = x.reshape(*x.shape[:-1], 2, -1)
    turned = halves * cos[..., None, :] + halves[..., ::-1, :] * jnp.stack([-sin, sin], -2)
    return cpu.unfused(turned).reshape(x.shape)
