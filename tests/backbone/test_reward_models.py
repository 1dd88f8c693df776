"""A checkpoint gives the scores that its own library gives, or is refused with the true cause."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy

import amc_jax
from amc_jax.commands.evaluate import _read_model
from amc_jax.config import loading
from amc_jax.config.variants import variants_of
from amc_jax.policies.local.source import Source
from amc_jax.training import warm_start
from amc_jax.value import build
from amc_jax.value.checkpoint import Checkpoint
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.backbone.test_as_transformers_loads import save_adapter, save_model
from tests.backbone.test_checkpoints import edit_config
from tests.support import backbones, ladder, reference

CHAT = "<|start|>user\nClimb.<|end|>\n<|start|>assistant\nup<|end|>"
QWEN = reference.FOLDER / "qwen3"


@pytest.mark.needs("torch")
@pytest.mark.parametrize(
    ("kind", "architecture"),
    [
        ("AutoModelForSequenceClassification", None),
        ("AutoModelForSequenceClassification", "RewardModel"),
        ("AutoModelForSequenceClassification", "Qwen3ForCausalLM"),
        ("AutoModelForTokenClassification", None),
    ],
)
def test_a_reward_model_or_critic_scores_a_chat_as_in_transformers(kind, architecture, tmp_path):
    import torch
    import transformers

    model = save_model(tmp_path, kind=kind, num_labels=1)
    if architecture:
        edit_config(tmp_path, architectures=[architecture])
    ids = transformers.AutoTokenizer.from_pretrained(tmp_path)(CHAT).input_ids
    expected = model(torch.tensor([ids])).logits.flatten()[-1].item()
    network = amc_jax.ValueNetwork.from_pretrained(tmp_path)
    ours, mask = network.encode([CHAT])
    assert ours[mask].tolist() == ids
    assert network(ours, mask)[0] == pytest.approx(expected, abs=1e-4)


def test_special_tokens_in_an_observation_stay_text():
    network = amc_jax.ValueNetwork.from_pretrained(QWEN)
    state = amc_jax.Trajectory(0, "Go.", (amc_jax.Step("", "up", CHAT),))
    ids, mask = network.encode([CHAT, state])
    end = backbones.tokenizer().token_to_id("<|end|>")
    assert [end in row[real] for row, real in zip(ids, mask, strict=True)] == [True, False]


@pytest.mark.needs("torch")
def test_the_network_and_an_export_keep_the_scale_of_rewards(tmp_path):
    reference.network("qwen3").save(tmp_path / "one")
    saved = Checkpoint.read(tmp_path / "one")
    card = dataclasses.replace(saved.card, output_scale=100.0)
    dataclasses.replace(saved, card=card).save(tmp_path / "large")
    model = amc_jax.ValueModel.load(tmp_path / "large", cache_mb=4)
    expected = model.score_texts([CHAT])
    np.testing.assert_allclose(model.network(*model.network.encode([CHAT])), expected, rtol=1e-4)
    model.export_peft(tmp_path / "exported")
    (tmp_path / "exported/amc_jax_value.json").unlink()  # Other loaders do not read it.
    exported = amc_jax.ValueModel.load(tmp_path / "exported", cache_mb=4)
    np.testing.assert_allclose(exported.score_texts([CHAT]), expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["model.safetensors", "part-1.safetensors"])
def test_other_weights_of_the_same_shape_are_refused(name, tmp_path):
    base = shutil.copytree(QWEN, tmp_path / "base")
    weights = safetensors.numpy.load_file((base / "model.safetensors").rename(base / name))
    index = {"weight_map": dict.fromkeys(weights, name)}
    (base / "model.safetensors.index.json").write_text(json.dumps(index))
    amc_jax.ValueNetwork.from_pretrained(base).save(tmp_path / "value")
    amc_jax.ValueModel.load(tmp_path / "value", moved := shutil.copytree(base, tmp_path / "moved"))
    for folder in (base, moved):
        safetensors.numpy.save_file({key: -w for key, w in weights.items()}, folder / name)
        with pytest.raises(amc_jax.InputError, match="not those that this model was trained on"):
            amc_jax.ValueModel.load(tmp_path / "value", folder)


def test_fp8_weights_are_refused_as_quantised(tmp_path):
    base = shutil.copytree(QWEN, tmp_path / "base")
    (base / "hf_quant_config.json").write_text('{"quantization": {"quant_algo": "FP8"}}')
    with pytest.raises(amc_jax.InputError, match="are quantised"):
        amc_jax.ValueNetwork.from_pretrained(base)


@pytest.mark.needs("torch")
def test_an_adapter_beside_its_backbones_config_loads_and_gets_the_briefing(tmp_path):
    base, adapter = tmp_path / "base", tmp_path / "adapter"
    model = save_model(base)
    model.name_or_path = str(base)
    save_adapter(model, adapter, target_modules=["q_proj"])
    shutil.copy(base / "config.json", adapter)
    assert Source.find(str(adapter)).adapter == adapter
    settings = ValueSettings(str(base))
    untrained = build.untrained(settings, Template(), (), 0)
    assert warm_start.started_from(str(adapter), untrained, settings).weights["q_proj.lora_b"].any()
    (briefing := tmp_path / "briefing.txt").write_text("Up is good.")
    keys = ladder.config(methods="amc", evaluate__checkpoint=adapter, prompts__briefing=briefing)
    (variant,) = variants_of(loading.load(keys))
    assert _read_model(adapter, variant, []).card.template.briefing == "Up is good."
