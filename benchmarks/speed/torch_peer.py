"""The peer of the value benchmarks: transformers with PEFT."""

import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import peft
import torch
import transformers

from amc_jax.backbone import packing
from amc_jax.backbone.spec import PROJECTIONS

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
Prompts = Sequence[Sequence[int]]


class Peer:
    """A PEFT model with a linear head on the mean of its hidden states."""

    def __init__(self, model: peft.PeftModel, head: torch.nn.Linear) -> None:
        self.model, self._head = model, head
        self.decoder = model.get_base_model().model  # The language-model head is not computed.
        both = torch.nn.ModuleList([model, head]).to(DEVICE)
        self._trained = [weight for weight in both.parameters() if weight.requires_grad]
        self._optimiser = torch.optim.AdamW(self._trained, 1e-5, fused=True)

    @classmethod
    def untrained(
        cls, backbone: str | Path, dtype: str, dropout: float = 0.1, is_narrow: bool = False
    ) -> "Peer":
        """Returns a new one with the authors' LoRA, in float32 unless it `is_narrow`."""
        transformers.logging.disable_progress_bar()
        base = transformers.AutoModelForCausalLM.from_pretrained(backbone, dtype=dtype)
        lora = peft.LoraConfig(
            r=8, lora_alpha=16, lora_dropout=dropout, target_modules=list(PROJECTIONS)
        )
        adapted = peft.get_peft_model(base, lora, autocast_adapter_dtype=not is_narrow)
        return cls(adapted, torch.nn.Linear(base.config.hidden_size, 1))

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

    def update(self, prompts: Prompts, targets: Sequence[float], batch_size: int) -> float:
        """Makes one optimiser step on separate prompts, and returns the gradient's norm."""
        wanted = torch.tensor(targets, device=DEVICE)
        batches = self._batches(prompts, batch_size)
        return self._step((values - wanted[rows] for rows, values in batches), len(prompts))

    def update_on_trees(
        self, trees: Sequence[packing.Tree], targets: Sequence[Sequence[float]], batch_size: int
    ) -> float:
        """Does the same with each shared token computed once. Only branches need a mask."""
        order = sorted(range(len(trees)), key=lambda row: len(trees[row]))

        def errors(rows: list[int]) -> torch.Tensor:
            batch, length = [trees[row] for row in rows], len(trees[rows[-1]])
            padded = zip(*(packing.pad(tree.tokens, length) for tree in batch), strict=True)
            ids, positions, ends = (torch.tensor(np.stack(x), device=DEVICE).long() for x in padded)
            places, more = torch.arange(length, device=DEVICE), {}
            if any((tree.tokens.ends < len(tree)).any() for tree in batch):
                sees = (places <= places[:, None]) & (places[:, None] < ends[:, None])
                more = {"attention_mask": sees[:, None], "position_ids": positions}
            scores, values = self.scores(ids, use_cache=False, **more), []
            for tree, own, own_ends in zip(batch, scores, ends, strict=True):
                leaves = torch.tensor(tree.leaves, device=DEVICE)[:, None]
                on_path = ((places <= leaves) & (leaves < own_ends)).float()
                values.append(on_path @ own / on_path.sum(1))
            wanted = [target for row in rows for target in targets[row]]
            return torch.cat(values) - torch.tensor(wanted, device=DEVICE)

        batches = (order[first : first + batch_size] for first in range(0, len(order), batch_size))
        return self._step(map(errors, batches), sum(map(len, targets)))

    def scores(self, ids: torch.Tensor, *rest: Any, **more: Any) -> torch.Tensor:
        """[b, t] The head on each token. A state's value is their mean."""
        return self._head(self.decoder(ids, *rest, **more).last_hidden_state.float())[..., 0]

    def _step(self, errors: Iterator[torch.Tensor], count: int) -> float:
        self.model.train()
        self._optimiser.zero_grad()
        for part in errors:
            (part.square().sum() / count).backward()
        norm = torch.nn.utils.clip_grad_norm_(self._trained, 1.0)
        self._optimiser.step()
        return float(norm)

    def _batches(self, prompts: Prompts, size: int) -> Iterator[tuple[list[int], Any]]:
        """Yields rows and their values, sorted by length to spare padding."""
        order = sorted(range(len(prompts)), key=lambda row: len(prompts[row]))
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            ids, real = _padded([prompts[row] for row in rows])
            # With padding on the right, causal attention needs no mask, and stays on its fast path.
            yield rows, (self.scores(ids, use_cache=False) * real).sum(1) / real.sum(1)


class CachedStates:
    """A batch of growing states with a `DynamicCache`, and the running sums of their scores."""

    def __init__(self, peer: Peer) -> None:
        peer.model.eval()
        self._peer, self._cache = peer, transformers.DynamicCache()
        self._mask = torch.zeros((1, 0), dtype=torch.bool, device=DEVICE)
        self._sums, self._lengths = torch.zeros(1, device=DEVICE), [0]

    @torch.inference_mode()
    def forked(self, count: int) -> "CachedStates":
        """Returns a batch of so many copies of its one state."""
        forks = copy.copy(self)
        forks._cache = copy.deepcopy(self._cache)
        forks._cache.batch_repeat_interleave(count)
        forks._mask, forks._lengths = self._mask.repeat(count, 1), self._lengths * count
        return forks

    @torch.inference_mode()
    def score(self, prompts: Prompts) -> np.ndarray:
        """Computes what each prompt has gained. Padding stays in the cache, masked."""
        ids, real = _padded([p[n:] for p, n in zip(prompts, self._lengths, strict=True)])
        positions = self._mask.sum(1, keepdim=True) + torch.arange(ids.shape[1], device=DEVICE)
        self._mask, self._lengths = torch.cat([self._mask, real], 1), list(map(len, prompts))
        scores = self._peer.scores(ids, self._mask, positions, self._cache)
        self._sums = self._sums + (scores * real).sum(1)
        return (self._sums / self._mask.sum(1)).cpu().numpy()


def _padded(prompts: Prompts) -> tuple[torch.Tensor, torch.Tensor]:
    rows = [torch.tensor(prompt, dtype=torch.long) for prompt in prompts]
    ids = torch.nn.utils.rnn.pad_sequence(rows, True, -1).to(DEVICE)
    return ids.clamp(0), ids >= 0
