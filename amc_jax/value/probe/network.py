"""The features of a step: what a backbone's lower layers make of it, after the instruction alone.

Axes: b rows, t tokens, e texts in a row, l layers, h heads, f features.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from amc_jax.backbone.decoder import COMPILER_OPTIONS, Blueprint, Tokens
from amc_jax.backbone.spec import Spec
from amc_jax.backbone.weights import Weights

_DEPTH = 0.6  # The upper layers are busy with the next token.
_TINY = 1e-12  # Keeps a root's gradient finite for padding.


class StepBatch(NamedTuple):
    """Rows of prefix trees, each an instruction with the steps that follow it.

    Attributes:
      is_instruction: [b, t]
      leaves, firsts: [b, e] Where a text's last token is, and the position of its first.
    """

    tokens: Tokens
    is_instruction: Any
    leaves: Any
    firsts: Any


def lower_layers(spec: Spec) -> Spec:
    return dataclasses.replace(
        spec, layer_ids=spec.layer_ids[: max(1, round(_DEPTH * spec.layers))]
    )


def kinds_of_feature(spec: Spec) -> dict[str, slice]:
    """Which features are each head's attention on the instruction, and which are hidden states."""
    heads = spec.layers * spec.heads
    return {"attention": slice(heads), "hidden states": slice(heads, heads + spec.hidden)}


def features(
    blueprint: Blueprint, adapters: Weights, frozen: Weights, batch: StepBatch
) -> jax.Array:
    """[b, e, f] Means over the tokens of each text, in float32.

    Attention has a quadratic mean, so that one word which matches the instruction stands out.
    """
    decoder, tokens = blueprint.decoder(adapters, frozen), batch.tokens
    hidden_btd, attention_lbth = decoder.watching(tokens, batch.is_instruction)
    attention_btf = jnp.moveaxis(attention_lbth, 0, 2).reshape(*tokens.ids.shape, -1)
    leaf = batch.leaves[..., None]
    on_path = (jnp.arange(tokens.ids.shape[1]) <= leaf) & (leaf < tokens.ends[:, None])
    in_text = (on_path & (tokens.positions[:, None] >= batch.firsts[..., None])).astype(jnp.float32)
    shares_bet = in_text / jnp.maximum(in_text.sum(-1, keepdims=True), 1)
    mean = functools.partial(jnp.einsum, "bet,btf->bef", shares_bet, precision="highest")
    attention_bef = jnp.sqrt(mean(attention_btf.astype(jnp.float32) ** 2) + _TINY)
    return jnp.concatenate([attention_bef, mean(hidden_btd.astype(jnp.float32))], -1)


@functools.partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def features_everywhere(blueprint: Blueprint, *arguments: Any) -> jax.Array:
    return jax.lax.with_sharding_constraint(features(blueprint, *arguments), jax.P())
