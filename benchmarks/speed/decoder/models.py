"""The shapes of the models that are measured, and the work that they need."""

import tempfile
from pathlib import Path

import numpy as np
import transformers

from amc_jax.backbone.decoder import Tokens
from amc_jax.backbone.spec import PROJECTIONS, Spec, read_spec


def _sizes(vocab: int, hidden: int, mlp: int, layers: int, heads: int, kv_heads: int) -> dict:
    return {
        "vocab_size": vocab,
        "hidden_size": hidden,
        "intermediate_size": mlp,
        "num_hidden_layers": layers,
        "num_attention_heads": heads,
        "num_key_value_heads": kv_heads,
        "max_position_embeddings": 32768,
        "tie_word_embeddings": True,  # A value model has no use for the output matrix.
    }


CONFIGS = {
    "tiny": transformers.Qwen3Config(**_sizes(1024, 32, 64, 2, 2, 1), head_dim=16),
    "smollm2-135m": transformers.LlamaConfig(**_sizes(49152, 576, 1536, 30, 9, 3)),
    "qwen3-0.6b": transformers.Qwen3Config(**_sizes(151936, 1024, 3072, 28, 16, 8), head_dim=128),
    "llama-3.1-8b": transformers.LlamaConfig(**_sizes(128256, 4096, 14336, 32, 32, 8)),
}


def config_of(model: str) -> transformers.PretrainedConfig:
    """Returns the config of a name, or of its first layers for a name such as `qwen3-0.6b:4`."""
    name, _, layers = model.partition(":")
    settings = CONFIGS[name].to_dict()
    settings.pop("layer_types", None)
    return type(CONFIGS[name])(**settings | ({"num_hidden_layers": int(layers)} if layers else {}))


def spec_of(model: str) -> Spec:
    with tempfile.TemporaryDirectory() as folder:
        config_of(model).save_pretrained(folder)
        return read_spec(Path(folder))


def useful_flop(spec: Spec, tokens: int, pairs: int, trains: bool) -> float:
    """The least arithmetic for that many tokens, and pairs of a query and a key that it sees.

    The backbone is frozen, so the backward pass has one product for each of its matrices, and
    four for attention's two. The adapters' own products are under 1%, and are not counted.
    """
    weights = sum(np.prod(spec.projection_shape(name)) for name in PROJECTIONS)
    products, attention = 2.0 * weights * tokens, 4.0 * spec.heads * spec.head_dim * pairs
    return spec.layers * (2 * products + 3 * attention if trains else products + attention)


def visible_pairs(tokens: Tokens) -> int:
    return int(np.sum(tokens.positions + 1, dtype=np.int64))
