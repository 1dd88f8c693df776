import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from amc_jax import ValueNetwork
from amc_jax.backbone.decoder import Decoder, Tokens
from amc_jax.backbone.spec import Spec
from tests.support import reference
from tests.support.random_weights import frozen_and_adapters

SPEC = Spec(50, 32, 256, 4, 2, 8, (0, 1, 2))


def gradient_and_kept_bytes(dtype, remat):
    frozen, adapters = frozen_and_adapters(SPEC, dtype)
    ids = np.random.default_rng(0).integers(50, size=(1, 512))
    tokens = Tokens(ids, np.arange(512)[None], np.full(ids.shape, 512))

    def output(adapters):
        hidden = Decoder(SPEC, frozen, adapters)(tokens, remat=remat)
        return hidden[..., 0].sum()

    saved = jax.tree.leaves(jax.eval_shape(lambda: jax.vjp(output, adapters)[1]))
    gradient = jax.tree.leaves(jax.jit(jax.grad(output))(adapters))
    return np.concatenate(gradient, None), sum(x.size * x.dtype.itemsize for x in saved)


@pytest.mark.slow
@pytest.mark.parametrize("remat", [False, True])
def test_bfloat16_gives_the_gradient_of_float32_and_keeps_less(remat):
    (exact, wide), (found, narrow) = (
        gradient_and_kept_bytes(dtype, remat) for dtype in (jnp.float32, jnp.bfloat16)
    )
    assert np.linalg.norm(found - exact) < 0.03 * np.linalg.norm(exact)
    assert narrow < (1 if remat else 0.65) * wide


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "rows", "remat"), [(1, 1, True), (1, 2, False), (16, 1, True)])
def test_a_cpu_has_a_bfloat16_kernel_for_every_product_of_small_shapes(rank, rows, remat):
    """It has none for a transposed left side, into which XLA likes to rewrite thin products."""
    folder = reference.FOLDER / "llama"
    network = ValueNetwork.from_pretrained(folder, lora_rank=rank, dtype="bfloat16")
    ids, key = np.ones((rows, rows), int), jax.random.key(0)
    gradient = nnx.grad(lambda network: network(ids, dropout_key=key, remat=remat).sum())(network)
    assert np.abs(gradient["head"]["weight"][...]).max() > 0
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(gradient))
