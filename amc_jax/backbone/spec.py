"""The shape of a decoder, as read from a Hugging Face config."""

import dataclasses
import math
from pathlib import Path
from typing import Any

from amc_jax.errors import InputError, refuse

FAMILIES = ("llama", "mistral", "mllama_text_model", "qwen2", "qwen3")
_BIAS_FLAGS = {"llama": ("attention_bias", "mlp_bias"), "qwen3": ("attention_bias",)}
_ROPES = ("default", "linear", "llama3", "yarn")
# Each projection's place in a Hugging Face layer.
PROJECTIONS = {
    "q_proj": "self_attn",
    "k_proj": "self_attn",
    "v_proj": "self_attn",
    "o_proj": "self_attn",
    "gate_proj": "mlp",
    "up_proj": "mlp",
    "down_proj": "mlp",
}


@dataclasses.dataclass(frozen=True)
class Spec:
    """The architecture of a decoder.

    Attributes:
      layer_ids: Each layer's number on disk. A vision model's text tower has gaps.
      llama3_rope: (factor, low and high frequency factors, original length), if RoPE is scaled.
      biased: The projections that have a bias.
      qk_norm: Whether each query and key head is normalised before RoPE.
      yarn_rope: (factor, the pairs of a head from and up to which scaling sets in, the factor on
        queries and keys). Linear scaling is YaRN that covers all pairs.
    """

    vocab: int
    hidden: int
    mlp: int
    heads: int
    kv_heads: int
    head_dim: int
    layer_ids: tuple[int, ...]
    rms_eps: float = 1e-6
    rope_theta: float = 1e4
    llama3_rope: tuple[float, ...] = ()
    biased: tuple[str, ...] = ()
    qk_norm: bool = False
    yarn_rope: tuple[float, ...] = ()

    @property
    def layers(self) -> int:
        return len(self.layer_ids)

    def projection_shape(self, name: str) -> tuple[int, int]:
        """Returns a projection's (inputs, outputs)."""
        queries, keys = self.heads * self.head_dim, self.kv_heads * self.head_dim
        return {
            "q_proj": (self.hidden, queries),
            "k_proj": (self.hidden, keys),
            "v_proj": (self.hidden, keys),
            "o_proj": (queries, self.hidden),
            "gate_proj": (self.hidden, self.mlp),
            "up_proj": (self.hidden, self.mlp),
            "down_proj": (self.mlp, self.hidden),
        }[name]

    def layer_shapes(self) -> dict[str, tuple[int, ...]]:
        """One layer's weights by their Hugging Face names. Matrices are [inputs, outputs]."""
        shapes: dict[str, tuple[int, ...]] = {
            "input_layernorm.weight": (self.hidden,),
            "post_attention_layernorm.weight": (self.hidden,),
        }
        for name, block in PROJECTIONS.items():
            shapes[f"{block}.{name}.weight"] = self.projection_shape(name)
            if name in self.biased:
                shapes[f"{block}.{name}.bias"] = self.projection_shape(name)[1:]
        if self.qk_norm:
            shapes["self_attn.q_norm.weight"] = shapes["self_attn.k_norm.weight"] = (self.head_dim,)
        return shapes

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Returns all weights, with those of the layers stacked on a first axis."""
        stacked = {name: (self.layers, *shape) for name, shape in self.layer_shapes().items()}
        return {
            "embed_tokens.weight": (self.vocab, self.hidden),
            "norm.weight": (self.hidden,),
            **stacked,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Spec":
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        return cls(**fields)


def text_config(folder: Path) -> Any:
    from transformers import AutoConfig

    try:
        return AutoConfig.from_pretrained(folder, trust_remote_code=False).get_text_config()
    except Exception as error:
        raise InputError(f"Cannot read {folder / 'config.json'}: {error!s:.300}") from None


def read_spec(folder: Path) -> Spec:
    """Reads either config format. Refuses what we cannot compute, with every reason."""
    config = text_config(folder)
    family = config.model_type
    rope = getattr(config, "rope_parameters", None) or {}
    rope_type = rope.get("rope_type", rope.get("type", "default"))
    activation = getattr(config, "hidden_act", None)
    supported = {
        f"model type {family!r} is not a Llama, Mistral, Qwen2 or Qwen3": family in FAMILIES,
        f"RoPE type {rope_type!r} is not one of {', '.join(_ROPES)}": rope_type in _ROPES,
        f"activation {activation!r} is not silu": activation == "silu",
        "it uses a sliding window": not _has_a_sliding_window(config),
        "its attention is not causal": getattr(config, "is_causal", True),
        "it rotates only part of each head": rope.get("partial_rotary_factor") in (None, 1),
        "its weights are quantised": not getattr(config, "quantization_config", None),
    }
    refuse(
        f"The backbone in {folder} is not supported", [r for r, ok in supported.items() if not ok]
    )

    biased = ["q_proj", "k_proj", "v_proj"] if family == "qwen2" else []
    for flag, block in (("attention_bias", "self_attn"), ("mlp_bias", "mlp")):
        if getattr(config, flag, False) and flag in _BIAS_FLAGS.get(family, ()):
            biased += [name for name, place in PROJECTIONS.items() if place == block]
    # Without an image, a vision model skips its cross-attention layers whole.
    skipped = getattr(config, "cross_attention_layers", ())
    scaling = ("factor", "low_freq_factor", "high_freq_factor", "original_max_position_embeddings")
    heads = config.num_attention_heads
    head_dim = getattr(config, "head_dim", None) or config.hidden_size // heads
    return Spec(
        vocab=config.vocab_size + (8 if family == "mllama_text_model" else 0),
        hidden=config.hidden_size,
        mlp=config.intermediate_size,
        heads=heads,
        kv_heads=config.num_key_value_heads or heads,
        head_dim=head_dim,
        layer_ids=tuple(i for i in range(config.num_hidden_layers) if i not in skipped),
        rms_eps=config.rms_norm_eps,
        rope_theta=rope["rope_theta"],
        llama3_rope=tuple(rope[key] for key in scaling) if rope_type == "llama3" else (),
        biased=tuple(biased),
        qk_norm=family == "qwen3",
        yarn_rope=_yarn(config, rope_type, head_dim),
    )


def window_of(config: Any) -> int:
    """The most tokens that a model was made to read. Scaled RoPE may lengthen what it states."""
    rope = config.rope_parameters
    is_stretched = rope.get("rope_type", rope.get("type")) == "yarn" and rope.get("factor")
    stretched = rope["factor"] * rope["original_max_position_embeddings"] if is_stretched else 0
    return max(config.max_position_embeddings, int(stretched))


def _has_a_sliding_window(config: Any) -> bool:
    """Qwen names each layer's kind, and Mistral has one window for all."""
    is_used = "sliding_attention" in (getattr(config, "layer_types", None) or ())
    has_window = getattr(config, "sliding_window", None) is not None
    return has_window and (is_used or config.model_type == "mistral")


def _yarn(config: Any, rope_type: str, head_dim: int) -> tuple[float, ...]:
    """Returns YaRN's parameters (Peng et al., 2023), with the options that transformers has."""
    rope = getattr(config, "rope_parameters", {})
    if rope_type != "yarn":
        return (rope["factor"], -1, 0, 1) if rope_type == "linear" else ()
    original = rope["original_max_position_embeddings"]
    factor = rope["factor"] or config.max_position_embeddings / original

    def pair_with(turns: float) -> float:
        return head_dim / 2 * math.log(original / (2 * math.pi * turns), rope["rope_theta"])

    def sharpening(weight: float) -> float:
        return 1 + 0.1 * weight * math.log(max(factor, 1))

    first, last = pair_with(rope.get("beta_fast") or 32), pair_with(rope.get("beta_slow") or 1)
    if rope.get("truncate", True):
        first, last = math.floor(first), math.ceil(last)
    above, below = rope.get("mscale"), rope.get("mscale_all_dim")
    usual = sharpening(above) / sharpening(below) if above and below else sharpening(1)
    return factor, max(first, 0), min(last, head_dim - 1), rope.get("attention_factor") or usual
