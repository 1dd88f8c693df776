"""The peer of the value benchmark: transformers with PEFT, one prompt for each state."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers


class Peer:
    def __init__(self, backbone: str, adapter: Path, dtype: str) -> None:
        transformers.logging.disable_progress_bar()
        self.device = "cuda" if torch.cuda.is_available() else "cpu"
        base = transformers.AutoModelForCausalLM.from_pretrained(
            backbone, dtype=getattr(torch, dtype)
        )
        config = peft.LoraConfig.from_pretrained(adapter)
        config.lora_dropout, config.inference_mode = 0.1, False
        self._model = peft.PeftModel.from_pretrained(
            base, adapter, config=config, is_trainable=True
        )
        self._head = torch.nn.Linear(base.config.hidden_size, 1)
        self._head.load_state_dict(torch.load(adapter / "reg_head_state_dict.pt"))
        both = torch.nn.ModuleList([self._model, self._head]).to(self.device)
        self._trained = [weight for weight in both.parameters() if weight.requires_grad]
        self._optimiser = torch.optim.AdamW(self._trained, 1e-5)
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(backbone)

    def score(self, texts: list[str], batch_size: int) -> np.ndarray:
        self._model.eval()
        scores = np.zeros(len(texts))
        with torch.inference_mode():
            for rows, values in self._batches(texts, batch_size):
                scores[rows] = values.cpu().numpy()
        return scores

    def update(
        self, texts: list[str], targets: list[float], batch_size: int, dropout: bool = True
    ) -> float:
        """One optimiser step. Returns the gradient's norm."""
        self._model.train(dropout)
        self._optimiser.zero_grad()
        for rows, values in self._batches(texts, batch_size):
            errors = values - torch.tensor(targets, device=self.device)[rows]
            (errors.square().sum() / len(texts)).backward()
        norm = torch.nn.utils.clip_grad_norm_(self._trained, 1.0)
        self._optimiser.step()
        return float(norm)

    def _batches(self, texts: list[str], size: int) -> Iterator[tuple[list[int], Any]]:
        """Sorted by length to spare padding. The language-model head is not computed."""
        prompts = [torch.tensor(ids) for ids in self._tokenizer(texts)["input_ids"]]
        order = sorted(range(len(texts)), key=lambda row: len(prompts[row]))
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            ids = torch.nn.utils.rnn.pad_sequence([prompts[row] for row in rows], True, -1)
            ids = ids.to(self.device)
            # With padding on the right, causal attention needs no mask, and stays on its fast path.
            outputs = self._model.get_base_model().model(ids.clamp(0), use_cache=False)
            real = (ids >= 0)[..., None]
            pooled = (outputs.last_hidden_state.float() * real).sum(1) / real.sum(1)
            yield rows, self._head(pooled)[:, 0]
