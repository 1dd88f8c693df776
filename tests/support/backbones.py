"""Tiny checkpoints of each family, written by transformers, and its answers for them."""

import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

FAMILIES = ("llama", "mllama", "qwen2", "qwen3")
PROJECTIONS = ["q_proj", "k_proj", "v_proj", "o_proj", "gate_proj", "up_proj", "down_proj"]
SIZES = {
    "vocab_size": 320,
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 4096,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
CHAT_TEMPLATE = (
    "{% if tools %}<|start|>tools\n{{ tools | tojson }}<|end|>\n{% endif %}"
    "{% for m in messages %}<|start|>{{ m.role }}\n{{ m.content }}{% for c in m.tool_calls %}"
    "<tool_call>{{ c.function | tojson }}</tool_call>{% endfor %}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"
)
LLAMA3 = {
    "rope_type": "llama3",
    "rope_theta": 5e5,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 512,
}


def save(family, folder, dtype="float32", shard_size="30KB"):
    import torch
    import transformers as hf

    torch.manual_seed(0)
    if family == "mllama":
        layers = {"num_hidden_layers": 4, "cross_attention_layers": [1]}
        text = hf.MllamaTextConfig(**SIZES | layers, rope_parameters=dict(LLAMA3))
        vision = hf.MllamaVisionConfig(
            hidden_size=8,
            intermediate_size=8,
            num_hidden_layers=1,
            num_global_layers=1,
            attention_heads=1,
            image_size=14,
            vision_output_dim=16,
            intermediate_layers_indices=[0],
        )
        model = hf.MllamaForConditionalGeneration(
            hf.MllamaConfig(vision_config=vision, text_config=text)
        )
    else:
        config = {
            "llama": lambda: hf.LlamaConfig(**SIZES, rope_parameters=dict(LLAMA3)),
            "qwen2": lambda: hf.Qwen2Config(**SIZES, tie_word_embeddings=True),
            "qwen3": lambda: hf.Qwen3Config(**SIZES, head_dim=16),
        }[family]()
        model = hf.AutoModelForCausalLM.from_config(config)
    for name, weight in model.named_parameters():
        weight.data.normal_(float("norm" in name), 0.2)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard_size)
    hf.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer(), eos_token="<|end|>", chat_template=CHAT_TEMPLATE
    ).save_pretrained(folder)
    return folder


def tokenizer():
    built = Tokenizer(models.BPE())
    built.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    built.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    special = ["<|pad|>", "<|start|>", "<|end|>"]
    trainer = trainers.BpeTrainer(
        vocab_size=300, initial_alphabet=alphabet, special_tokens=special, show_progress=False
    )
    built.train_from_iterator(["Climb ladder. Action: up down wait\nState: On rung"] * 2, trainer)
    return built


def load(folder):
    import torch
    import transformers as hf

    return hf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()


def hidden_states(model, ids):
    import torch

    with torch.no_grad():
        outputs = model(input_ids=torch.tensor(np.array([ids], int)), output_hidden_states=True)
    return outputs.hidden_states[-1][0].numpy()


def logits(model, ids):
    import torch

    with torch.no_grad():
        return model(input_ids=torch.tensor(np.array([ids], int))).logits[0].numpy()
