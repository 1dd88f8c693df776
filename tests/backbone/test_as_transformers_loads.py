"""Weights are the ones that transformers and PEFT would load, or the refusal says why not."""

import json
import random
import shutil

import numpy as np
import pytest
from flax import nnx
from tokenizers import Tokenizer, pre_tokenizers

import amc_jax
from amc_jax.backbone import folders, peft
from amc_jax.backbone.spec import read_spec
from amc_jax.backbone.stored import StoredWeights
from amc_jax.policies.local.chat_format import ChatFormat
from amc_jax.policies.local.source import PolicyCard, Source
from tests.backbone.test_checkpoints import edit_config
from tests.support import backbones, ladder, reference

pytestmark = pytest.mark.needs("torch")
TEXT = "Climb ladder 1.\n" + "".join(f"Action: {n} é\n" for n in range(12))
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
ROPES = [
    {"rope_type": "default"},
    {"rope_type": "linear", "factor": 2.0},
    YARN,
    YARN | {"beta_fast": 4, "truncate": False, "attention_factor": 1.3},
    YARN | {"mscale": 2.0, "mscale_all_dim": 1.0},
    backbones.LLAMA3,
]
FAMILIES = [
    ("llama", {"attention_bias": True, "mlp_bias": True}),
    ("mistral", {"sliding_window": None}),
    ("qwen2", {"use_sliding_window": True, "sliding_window": 8, "max_window_layers": 3}),
    ("qwen3", {"head_dim": 16, "tie_word_embeddings": True}),
]
ADAPTERS = [
    {"target_modules": "all-linear"},
    {"target_modules": ["q_proj", "down_proj"], "layers_to_transform": [0, 2]},
    {"target_modules": r".*layers\.1\.self_attn\.[kv]_proj", "use_rslora": True},
    {"target_modules": ["v_proj", "up_proj"], "exclude_modules": ["layers.0.mlp.up_proj"]},
]


def save_model(folder, family="qwen3", kind="AutoModelForCausalLM", shard="1GB", seed=0, **options):
    import torch
    import transformers as hf

    torch.manual_seed(seed)
    config = hf.AutoConfig.for_model(family, **backbones.SIZES | {"num_hidden_layers": 3} | options)
    model = getattr(hf, kind).from_config(config).eval()
    for name, weight in model.named_parameters():
        weight.data.normal_(float("norm" in name), 0.2)
    model.save_pretrained(folder, max_shard_size=shard)
    folders.copy_tokenizer(reference.FOLDER / "qwen3", folder)
    return model


def save_adapter(model, folder, **options):
    import peft
    import torch

    adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, init_lora_weights=False, **options))
    adapted.save_pretrained(folder, save_embedding_layers=False)
    torch.save(torch.nn.Linear(32, 1).state_dict(), folder / "reg_head_state_dict.pt")


def value_by_peft(folder):
    import peft
    import torch
    import transformers as hf

    config = peft.PeftConfig.from_pretrained(folder)
    base = hf.AutoModelForCausalLM.from_pretrained(
        config.base_model_name_or_path, revision=config.revision
    )
    ids = backbones.tokenizer().encode(TEXT).ids
    hidden = backbones.hidden_states(peft.PeftModel.from_pretrained(base, folder).eval(), ids)
    head = torch.load(folder / "reg_head_state_dict.pt")
    return float(hidden.mean(0) @ head["weight"][0].numpy() + head["bias"][0].item())


def value_of(folder):
    network = amc_jax.ValueModel.load(folder, cache_mb=1).network
    return float(jax_call(network, *network.encode([TEXT]))[0])


def jax_call(network, ids, mask):
    return nnx.jit(lambda network: network(ids, mask))(network)


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """From a revision's name to its folder in the hub's cache, for the id some/model."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    repository = tmp_path / "hub" / "models--some--model"
    (repository / "refs").mkdir(parents=True)

    def folder_of(revision):
        commit = revision.encode().hex().ljust(40, "0")
        (repository / "refs" / revision).write_text(commit)
        return repository / "snapshots" / commit

    return folder_of


def name_backbone(adapter, name, revision=None):
    config = json.loads((adapter / peft.CONFIG).read_text())
    config |= {"base_model_name_or_path": str(name), "revision": revision}
    (adapter / peft.CONFIG).write_text(json.dumps(config))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_checkpoint_and_adapter_match_peft(seed, tmp_path, publish):
    rng, (family, options) = random.Random(seed), FAMILIES[seed % len(FAMILIES)]
    rope = {"rope_theta": rng.choice([1e4, 1e6])} | ROPES[seed % len(ROPES)]
    revision, other = rng.sample(["main", "v1"], 2)
    save_model(publish(other), family, seed=99)
    options = options | {"shard": rng.choice(["1GB", "20KB"]), "rope_parameters": rope}
    model = save_model(publish(revision), family, **options)
    save_adapter(model, tmp_path / "adapter", **ADAPTERS[(seed + seed // 4) % len(ADAPTERS)])
    name_backbone(tmp_path / "adapter", "some/model", revision)
    expected = value_by_peft(tmp_path / "adapter")
    assert value_of(tmp_path / "adapter") == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        ("mistral", {"sliding_window": 8}, "sliding window"),
        ("qwen2", FAMILIES[2][1] | {"max_window_layers": 2}, "sliding window"),
        ("llama", {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0}}, "dynamic"),
        ("gemma", {}, "model type 'gemma'"),
    ],
)
def test_what_we_cannot_compute_is_refused_by_name(family, options, words, tmp_path):
    save_model(tmp_path, family, **options)
    with pytest.raises(amc_jax.InputError, match=words):
        read_spec(tmp_path)


def test_a_policy_runs_on_the_revision_that_its_adapter_pins(tmp_path, publish):
    save_model(publish("main"))
    save_adapter(save_model(publish("v1")), tmp_path / "adapter", target_modules=["q_proj"])
    name_backbone(tmp_path / "adapter", "some/model", "v1")
    assert Source.find(str(tmp_path / "adapter")).folder == publish("v1")


@pytest.mark.parametrize(("layers", "words"), [(2, "layers.2.*no place"), (4, "layer 3 has no")])
def test_an_adapter_of_a_deeper_or_shallower_model_is_refused(layers, words, tmp_path):
    save_adapter(save_model(tmp_path / "own"), tmp_path / "adapter", target_modules=["q_proj"])
    save_model(tmp_path / "other", num_hidden_layers=layers)
    with pytest.raises(amc_jax.InputError, match=words):
        amc_jax.ValueModel.load(tmp_path / "adapter", tmp_path / "other")


@pytest.mark.parametrize(
    "edit",
    [
        {"target_modules": ["q_proj"]},
        {"target_modules": r".*\.q_proj"},
        {"exclude_modules": ["layers.1.self_attn.v_proj"]},
        {"target_modules": "all-linear", "exclude_modules": ".*v_proj"},
    ],
)
def test_weights_that_peft_would_pass_over_are_refused(edit, tmp_path):
    save_adapter(save_model(tmp_path / "base"), tmp_path, target_modules=["q_proj", "v_proj"])
    config = json.loads((tmp_path / peft.CONFIG).read_text())
    (tmp_path / peft.CONFIG).write_text(json.dumps(config | edit))
    with pytest.raises(amc_jax.InputError, match=r"v_proj.* is no target"):
        peft.read(tmp_path, read_spec(tmp_path / "base"))


def test_a_backbone_with_an_adapter_inside_is_refused_unless_it_was_trained_on(tmp_path):
    base = tmp_path / "base"
    save_adapter(save_model(base), tmp_path / "adapter", target_modules=["q_proj"])
    name_backbone(tmp_path / "adapter", base)
    network, alone = amc_jax.ValueNetwork.from_pretrained(str(base)), value_of(tmp_path / "adapter")
    network.save(tmp_path / "value")
    amc_jax.ValueModel.load(tmp_path / "value").export_peft(tmp_path / "exported")
    Source.find(str(base)).write_adapter(
        tmp_path / "policy", network.trained_weights(), 1, PolicyCard()
    )
    shutil.copytree(tmp_path / "adapter", base, dirs_exist_ok=True)
    for load, folder in [
        (amc_jax.ValueNetwork.from_pretrained, base),
        (Source.find, base),
        (Source.find, tmp_path / "adapter"),
        (amc_jax.ValueModel.load, tmp_path / "adapter"),
    ]:
        with pytest.raises(amc_jax.InputError, match="both a whole model and an adapter"):
            load(str(folder))
    assert value_of(tmp_path / "value") == value_of(tmp_path / "exported") == 0
    assert Source.find(str(tmp_path / "policy")).folder == base
    assert value_of(base) == alone


def test_a_single_file_goes_before_an_old_index_of_shards(tmp_path):
    save_model(tmp_path / "old", shard="20KB")
    expected = save_model(tmp_path / "new", seed=1).model.norm.weight.detach()
    shutil.copy(tmp_path / "new" / "model.safetensors", tmp_path / "old")
    stored = StoredWeights(tmp_path / "old", read_spec(tmp_path / "old"))
    np.testing.assert_array_equal(stored.read("norm.weight", np.float32, (slice(32),)), expected)


def test_a_local_backbone_that_was_overwritten_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(tmp_path / "base")
    network = amc_jax.ValueNetwork.from_pretrained("base")
    network.save("value")
    amc_jax.ValueModel.load("value").export_peft("exported")
    Source.find("base").write_adapter(
        tmp_path / "policy", network.trained_weights(), 1, PolicyCard()
    )
    shutil.copytree("base", "kept")
    save_model(tmp_path / "base", seed=1)
    for arguments in (["value"], ["value", "base"], ["exported"]):
        with pytest.raises(amc_jax.InputError, match="not those that this model was trained on"):
            amc_jax.ValueModel.load(*arguments)
    with pytest.raises(amc_jax.InputError, match="not those that this model was trained on"):
        Source.find("policy")
    assert amc_jax.ValueModel.load("value", "kept").network.card.backbone == "kept"


def test_an_exported_adapter_opens_in_pefts_own_loader_with_its_tokenizer(tmp_path):
    import peft
    import transformers as hf

    reference.network("qwen3").save(tmp_path / "ours")
    amc_jax.ValueModel.load(tmp_path / "ours").export_peft(tmp_path / "exported")
    model = peft.AutoPeftModelForCausalLM.from_pretrained(tmp_path / "exported")
    assert model.peft_config["default"].task_type == "CAUSAL_LM"
    tokenizer = hf.AutoTokenizer.from_pretrained(tmp_path / "exported")
    assert tokenizer.encode(TEXT) == backbones.tokenizer().encode(TEXT).ids and tokenizer.eos_token


@pytest.mark.parametrize("has_a_tokenizer", [True, False])
def test_tuning_keeps_an_adapters_own_chat_template(has_a_tokenizer, tmp_path):
    source, weights = Source.find(str(reference.FOLDER / "qwen3")), reference.stored("qwen3")
    source.write_adapter(tmp_path / "first", weights["weights"], 1, PolicyCard())
    if has_a_tokenizer:
        folders.copy_tokenizer(source.folder, tmp_path / "first")
    (tmp_path / "first" / "chat_template.jinja").write_text("Mine. " + backbones.CHAT_TEMPLATE)
    first = Source.find(str(tmp_path / "first"))
    first.write_adapter(tmp_path / "second", first.adapter_weights(), 1, PolicyCard())
    chat = ChatFormat(Source.find(str(tmp_path / "second")))
    assert chat.text(chat.prompt([{"role": "user", "content": "Go."}], {})).startswith("Mine. ")


def test_a_reward_model_starts_the_head(tmp_path):
    import torch

    model = save_model(tmp_path, kind="AutoModelForSequenceClassification", num_labels=1)
    network = amc_jax.ValueNetwork.from_pretrained(tmp_path, pooling="last")
    expected = model(torch.tensor([backbones.tokenizer().encode(TEXT).ids])).logits.item()
    assert jax_call(network, *network.encode([TEXT]))[0] == pytest.approx(expected, abs=1e-4)


def test_a_byte_level_tokenizer_keeps_its_spaces_whatever_transformers_builds(monkeypatch):
    import transformers as hf

    folder = reference.FOLDER / "llama"
    theirs = hf.AutoTokenizer.from_pretrained(folder)
    theirs.backend_tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    monkeypatch.setattr(hf.AutoTokenizer, "from_pretrained", lambda *_, **__: theirs)
    ours, _ = folders.read_tokenizer(folder, read_spec(folder))
    assert (
        ours.encode(TEXT).ids
        == Tokenizer.from_file(str(folder / "tokenizer.json")).encode(TEXT).ids
    )


@pytest.mark.parametrize("observation", ["On rung 1.", "rung " * 400])
def test_a_state_is_cut_to_the_backbones_window(observation, tmp_path):
    edit_config(
        shutil.copytree(reference.FOLDER / "qwen3", tmp_path / "m"), max_position_embeddings=256
    )
    state = ladder.play(0, ["wait"] * 90).then(amc_jax.Step("", "up", observation), False)
    amc_jax.ValueNetwork.from_pretrained(tmp_path / "m").save(tmp_path / "saved")
    _, mask = amc_jax.ValueModel.load(tmp_path / "saved").network.encode([state])
    assert 128 < mask.sum() <= 256
