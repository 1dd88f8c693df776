import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from flax import nnx

from amc_jax import AmcError
from amc_jax.backbone import cpu, peft, sharding, stored
from amc_jax.backbone.decoder import Decoder, Tokens
from amc_jax.backbone.folders import find_backbone
from amc_jax.backbone.spec import read_spec
from amc_jax.backbone.weights import load_weights
from tests.support import backbones

pytestmark = pytest.mark.needs("torch")
IDS = np.random.default_rng(0).integers(300, size=700)


def hidden_states(folder, dtype="float32"):
    spec = read_spec(folder)
    decoder = Decoder(
        spec, load_weights(folder, spec, jax.numpy.dtype(dtype), sharding.make_mesh())
    )
    tokens = Tokens(IDS[None], np.arange(len(IDS))[None], np.full((1, len(IDS)), len(IDS)))
    return np.asarray(nnx.jit(lambda model, tokens: model(tokens)[0])(decoder, tokens), np.float32)


def edit_config(folder, **changes):
    config = json.loads((folder / "config.json").read_text()) | changes
    (folder / "config.json").write_text(
        json.dumps({k: v for k, v in config.items() if v is not None})
    )


@pytest.mark.parametrize("family", backbones.FAMILIES)
def test_hidden_states_match_transformers(family, tmp_path):
    backbones.save(family, tmp_path)
    assert (tmp_path / "model.safetensors.index.json").exists()
    expected = backbones.hidden_states(backbones.load(tmp_path), IDS)
    np.testing.assert_allclose(hidden_states(tmp_path), expected, atol=1e-4)


def test_bfloat16_weights_load_in_either_type(tmp_path):
    backbones.save("qwen3", tmp_path, "bfloat16")
    expected = backbones.hidden_states(backbones.load(tmp_path), IDS)
    np.testing.assert_allclose(hidden_states(tmp_path), expected, atol=1e-4)
    assert abs(hidden_states(tmp_path, "bfloat16") - expected).mean() < 0.03


def test_both_config_formats_give_one_spec(tmp_path):
    spec = read_spec(backbones.save("llama", tmp_path))
    rope = json.loads((tmp_path / "config.json").read_text())["rope_parameters"]
    rope["type"] = rope.pop("rope_type")
    edit_config(
        tmp_path, rope_theta=rope.pop("rope_theta"), rope_scaling=rope, rope_parameters=None
    )
    assert read_spec(tmp_path) == spec
    assert spec.llama3_rope == (8, 1, 4, 512)


def test_every_mismatch_is_listed(tmp_path):
    backbones.save("llama", tmp_path)
    index = json.loads((tmp_path / "model.safetensors.index.json").read_text())["weight_map"]
    shard = tmp_path / index["model.norm.weight"]
    tensors = safetensors.numpy.load_file(shard)
    safetensors.numpy.save_file(tensors | {"model.norm.weight": np.ones(3, np.float32)}, shard)
    (tmp_path / index["model.embed_tokens.weight"]).write_bytes(b"cut off")
    edit_config(tmp_path, num_hidden_layers=1)
    with pytest.raises(AmcError) as raised:
        hidden_states(tmp_path)
    for problem in (
        "has shape (3,)",
        "cannot be read",
        "embed_tokens.weight is missing",
        "no place",
    ):
        assert problem in str(raised.value)


def test_every_unsupported_feature_is_listed(tmp_path):
    edit_config(backbones.save("qwen2", tmp_path), hidden_act="gelu", use_sliding_window=True)
    edit_config(tmp_path, sliding_window=64, layer_types=None, max_window_layers=1)
    edit_config(tmp_path, is_causal=False, partial_rotary_factor=0.5)
    with pytest.raises(AmcError, match=r"(?s)gelu.*sliding window.*not causal.*part of each head"):
        read_spec(tmp_path)


def test_loading_large_weights_shows_its_progress(backbone, monkeypatch, caplog):
    monkeypatch.setattr("amc_jax.backbone.weights._WORTH_A_LINE", 0)
    caplog.set_level("INFO")
    hidden_states(backbone("qwen2"))
    assert len(caplog.records) > 5 and "100% loaded" in caplog.records[-1].message


def test_a_hub_id_is_read_from_the_hubs_cache(tmp_path, monkeypatch):
    repository = tmp_path / "models--some--model"
    snapshot = backbones.save("qwen3", repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert find_backbone("some/model") == snapshot
    with pytest.raises(AmcError, match="hf download some/other"):
        find_backbone("some/other")


def test_a_cache_that_lacks_files_which_nobody_reads_loads_offline(tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--some--model", "a" * 40
    snapshot = backbones.save("qwen3", repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    names = [*(file.name for file in snapshot.iterdir()), "original/params.json", "LICENSE.txt"]
    trees = pytest.importorskip("huggingface_hub._tree_cache")  # Older clients keep no listing.
    listing = {name: trees.TreeCacheEntry(size=1, blob_id="b" * 40) for name in names}
    trees.write_tree_cache(str(repository), commit, listing)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert find_backbone("some/model") == snapshot
    for file in snapshot.glob("*.safetensors"):
        file.unlink()
    with pytest.raises(AmcError, match="hf download some/model"):
        find_backbone("some/model")


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_any_part_of_a_matrix_is_read_transposed(dtype, backbone, monkeypatch):
    monkeypatch.setattr(stored, "_TILE", 7)
    folder, where = backbone("qwen3"), (slice(1, 2), slice(3, 29), slice(5, 48))
    part = stored.StoredWeights(folder, read_spec(folder)).read(
        "mlp.up_proj.weight", np.dtype(dtype), where
    )
    theirs = backbones.load(folder).model.layers[1].mlp.up_proj.weight.detach().numpy()
    np.testing.assert_array_equal(part[0], theirs.T[where[1:]].astype(dtype))


@pytest.mark.parametrize(
    ("options", "is_plain"),
    [
        ({}, True),
        ({"init_lora_weights": "gaussian", "use_rslora": True, "lora_dropout": 0.1}, True),
        ({"init_lora_weights": "pissa"}, False),
        ({"init_lora_weights": "olora"}, False),
        ({"alora_invocation_tokens": [1, 2]}, False),
        ({"layer_replication": [[0, 2], [1, 2]]}, False),
        ({"bias": "all"}, False),
    ],
)
def test_only_adapters_that_are_plain_lora_are_taken(options, is_plain, tmp_path):
    from peft import LoraConfig

    LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj"], **options).save_pretrained(
        tmp_path
    )
    if is_plain:
        assert peft.describe(tmp_path).rank == 8
    else:
        with pytest.raises(AmcError, match=f"it sets {next(iter(options))}"):
            peft.describe(tmp_path)


def test_stacked_bfloat16_weights_give_what_separate_layers_do(tmp_path, monkeypatch):
    expected = hidden_states(backbones.save("qwen3", tmp_path), "bfloat16")
    monkeypatch.setattr(cpu, "keeps_layers_apart", lambda mesh: False)
    assert 0 < abs(hidden_states(tmp_path, "bfloat16") - expected).mean() < 0.03
