"""The peer of the value benchmarks: transformers with PEFT, one prompt for each state."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
Prompts = Sequence[Sequence[int]]


class Peer:
    """A PEFT model with a linear head on the mean of its hidden states."""

    def __init__(self, model: peft.PeftModel, head: torch.nn.Linear) -> None:
        self.model, self._head = model, head
        both = torch.nn.ModuleList([model, head]).to(DEVICE)
        self._trained = [weight for weight in both.parameters() if weight.requires_grad]
        self._optimiser = torch.optim.AdamW(self._trained, 1e-5, fused=DEVICE == "cuda")

    @classmethod
    def load(cls, backbone: str, adapter: Path, dtype: str) -> "Peer":
        transformers.logging.disable_progress_bar()
        base = transformers.AutoModelForCausalLM.from_pretrained(
            backbone, dtype=getattr(torch, dtype)
        )
        config = peft.LoraConfig.from_pretrained(adapter)
        config.lora_dropout, config.inference_mode = 0.1, False
        model = peft.PeftModel.from_pretrained(base, adapter, config=config, is_trainable=True)
        head = torch.nn.Linear(base.config.hidden_size, 1)
        head.load_state_dict(torch.load(adapter / "reg_head_state_dict.pt"))
        return cls(model, head)

    def optimiser_at(self, rate: float) -> torch.optim.Optimizer:
        """Sets the learning rate, and returns the optimiser for a schedule to drive."""
        self._optimiser.param_groups[0]["lr"] = rate
        return self._optimiser

    def trained(self) -> list[torch.Tensor]:
        return [weight.detach().clone() for weight in self._trained]

    def set_trained(self, weights: list[torch.Tensor]) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self._trained, weights)

    def score(self, prompts: Prompts, batch_size: int) -> np.ndarray:
        self.model.eval()
        with torch.inference_mode():
            rows, values = zip(*self._batches(prompts, batch_size), strict=True)
        return torch.cat(values).cpu().numpy()[np.argsort(np.concatenate(rows))]

    def update(
        self, prompts: Prompts, targets: Sequence[float], batch_size: int, dropout: bool = True
    ) -> float:
        """One optimiser step. Returns the gradient's norm."""
        self.model.train(dropout)
        self._optimiser.zero_grad()
        wanted = torch.tensor(targets, device=DEVICE)
        for rows, values in self._batches(prompts, batch_size):
            ((values - wanted[rows]).square().sum() / len(prompts)).backward()
        norm = torch.nn.utils.clip_grad_norm_(self._trained, 1.0)
        self._optimiser.step()
        return float(norm)

    def _batches(self, prompts: Prompts, size: int) -> Iterator[tuple[list[int], Any]]:
        """Sorted by length to spare padding. The language-model head is not computed."""
        order = sorted(range(len(prompts)), key=lambda row: len(prompts[row]))
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            ids = [torch.tensor(prompts[row], dtype=torch.long) for row in rows]
            ids = torch.nn.utils.rnn.pad_sequence(ids, True, -1).to(DEVICE)
            # With padding on the right, causal attention needs no mask, and stays on its fast path.
            outputs = self.model.get_base_model().model(ids.clamp(0), use_cache=False)
            real = (ids >= 0)[..., None]
            pooled = (outputs.last_hidden_state.float() * real).sum(1) / real.sum(1)
            yield rows, self._head(pooled)[:, 0]
