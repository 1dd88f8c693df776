import random

import numpy as np
import pytest

from amc_jax.backbone import sharding
from amc_jax.value import build
from amc_jax.value.probe.model import StepReader
from amc_jax.value.probe.rows import Text
from amc_jax.value.settings import ValueSettings
from amc_jax.value.text import Template
from tests.support import reference

TEXTS = [
    Text("Climb ladder 1.", "up"),
    Text("Climb ladder 1.", "up", "On rung 1."),
    Text("Climb ladder 1.", "up", "On rung 2, <|end|> and higher."),
    Text("Climb ladder 1.", "wait", "On rung 1."),
    Text("Go down.", "down", ""),
]


def reader_of(family, **options):
    settings = ValueSettings(str(reference.FOLDER / family), lora_rank=0, **options)
    return StepReader(build.untrained(settings, Template(), (), 0), settings, sharding.make_mesh(1))


def features_of(reader, texts):
    rows = reader.packer.rows(texts)
    found = np.concatenate(list(reader.features(rows, {})))
    return dict(zip((text for row in rows for text in row.texts), found, strict=True))


@pytest.mark.needs("torch")
@pytest.mark.parametrize("family", ["llama", "qwen3"])
def test_features_are_what_transformers_makes_of_each_text_alone(family):
    import torch
    import transformers as hf

    folder = reference.FOLDER / family
    options = {"attn_implementation": "eager", "num_hidden_layers": 1, "dtype": torch.float32}
    model = hf.AutoModel.from_pretrained(folder, **options)
    tokenizer = hf.AutoTokenizer.from_pretrained(folder, split_special_tokens=True)
    for text, found in features_of(reader_of(family), TEXTS).items():
        lines = ["Instruction:", text.instruction, f"Action: {text.action}"]
        if text.observation is not None:
            lines.append(f"State: {text.observation}".rstrip())
        parts = [tokenizer.encode(f"{line}\n") for line in lines]
        ends = np.cumsum(list(map(len, parts)))
        with torch.no_grad():
            outputs = model(torch.tensor(np.concatenate(parts))[None], output_attentions=True)
        attention = outputs.attentions[0][0, :, ends[-2] :, ends[0] : ends[1]].sum(-1)
        hidden = outputs.last_hidden_state[0, ends[-2] :]
        expected = torch.cat([attention.square().mean(1).sqrt(), hidden.mean(0)])
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_text_has_the_same_features_in_any_row_and_no_row_overflows():
    rng, reader = random.Random(0), reader_of("qwen2", max_tokens=128)

    def words(most):
        return " ".join(rng.choices(["up", "rung", "\ud83d", "梯"], k=rng.randrange(most)))

    instructions = ["", *(words(80) for _ in range(3))]
    texts = [Text(rng.choice(instructions), words(4), words(40)) for _ in range(30)]
    assert max(map(len, reader.packer.rows(texts))) <= 128
    together = features_of(reader, texts)
    assert together.keys() == set(texts)
    for text in texts[:8]:
        np.testing.assert_allclose(together[text], features_of(reader, [text])[text], atol=1e-4)
