"""Actions and observations as rows of tokens. Stored probes depend on this wording."""

import collections
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from tokenizers import Tokenizer

from amc_jax.backbone import packing
from amc_jax.backbone.decoder import Tokens
from amc_jax.trajectory import Trajectory, without_middle
from amc_jax.value.probe.network import StepBatch

ROW_TOKENS = 1024
ACTION, OBSERVATION = 0, 1
_TEXTS_PER_ROW = 256
_SHARES = {"instruction": 1 / 2, "action": 1 / 8, "observation": 5 / 16}  # Of a row, at most.
_MOST_CHARS_PER_TOKEN = 16


class Text(NamedTuple):
    """An action, or its observation, with all that the backbone reads before it."""

    instruction: str
    action: str
    observation: str | None = None

    @property
    def kind(self) -> int:
        return ACTION if self.observation is None else OBSERVATION


def texts_of(trajectory: Trajectory) -> list[Text]:
    """Returns two texts for each step, and one for an action that is only proposed."""
    opening, proposal = trajectory.instruction, trajectory.proposal
    steps = (
        (Text(opening, step.action), Text(opening, step.action, step.observation))
        for step in trajectory.steps
    )
    return [*itertools.chain(*steps), *([] if proposal is None else [Text(opening, proposal)])]


class StepRow(NamedTuple):
    """The texts of one row, and its arrays as in a `StepBatch`, with no padding."""

    texts: list[Text]
    arrays: StepBatch

    def __len__(self) -> int:
        return len(self.arrays.is_instruction)

    def padded(self, length: int) -> StepBatch:
        tokens, is_instruction, *spans = self.arrays
        spare = (0, _TEXTS_PER_ROW - len(self.texts))
        marks = np.pad(is_instruction, (0, length - len(is_instruction)))
        return StepBatch(packing.pad(tokens, length), marks, *(np.pad(a, spare) for a in spans))


class Packer:
    """A packer of texts into rows. A long text loses its middle."""

    def __init__(self, tokenizer: Tokenizer, row_tokens: int) -> None:
        tokenizer.no_truncation()
        tokenizer.no_padding()
        tokenizer.encode_special_tokens = True
        self.row_tokens = row_tokens
        self._tokenizer = tokenizer
        self._part = functools.lru_cache(2**14)(self._tokens)
        # Heads rest their attention on the first token, so that is no part of the instruction.
        self._label = np.array(tokenizer.encode("Instruction:\n").ids, np.int32)

    def rows(self, texts: Iterable[Text]) -> list[StepRow]:
        by_instruction = collections.defaultdict(list)
        for text in dict.fromkeys(texts):
            by_instruction[text.instruction].append(text)
        rows: list[list[list[Text]]] = [[]]
        size = count = 0
        for group in by_instruction.values():
            previous = np.zeros(0, np.int32)
            for text in sorted(group, key=lambda text: self._prompt(text).tobytes()):
                prompt = self._prompt(text)
                added = len(prompt) - packing.shared_length(previous, prompt)
                if count and (size + added > self.row_tokens or count == _TEXTS_PER_ROW):
                    rows.append([])
                    size, count, added = 0, 0, len(prompt)
                if added == len(prompt):
                    rows[-1].append([])
                rows[-1][-1].append(text)
                previous, size, count = prompt, size + added, count + 1
        return [self._row(groups) for groups in rows if groups]

    def is_shortened(self, observation: str) -> bool:
        return len(self._part("observation", observation)) >= self._limit("observation")

    def _row(self, groups: Sequence[Sequence[Text]]) -> StepRow:
        parts, start = [], 0
        for group in groups:
            tree = packing.pack(list(map(self._prompt, group)))
            ids, positions, ends = tree.tokens
            opening = len(self._label) + len(self._part("instruction", group[0].instruction))
            marks = (len(self._label) <= positions) & (positions < opening)
            firsts = [opening + t.kind * len(self._part("action", t.action)) for t in group]
            parts.append((ids, positions, ends + start, marks, tree.leaves + start, firsts))
            start += len(tree)
        ids, positions, ends, marks, *spans = map(np.concatenate, zip(*parts, strict=True))
        arrays = StepBatch(
            Tokens(ids, positions, ends), marks, *(a.astype(np.int32) for a in spans)
        )
        return StepRow(list(itertools.chain(*groups)), arrays)

    def _prompt(self, text: Text) -> np.ndarray:
        named = zip(text._fields, text, strict=True)
        return np.concatenate([self._label, *(self._part(*n) for n in named if n[1] is not None)])

    def _limit(self, name: str) -> int:
        return max(2, int(_SHARES[name] * self.row_tokens))

    def _tokens(self, name: str, text: str) -> np.ndarray:
        limit, label = self._limit(name), {"action": "Action: ", "observation": "State: "}
        line = f"{label.get(name, '')}{without_middle(text, _MOST_CHARS_PER_TOKEN * limit)}"
        line = line.rstrip().encode(errors="replace").decode() + "\n"
        ids = self._tokenizer.encode(line, add_special_tokens=False).ids
        return np.array(
            ids if len(ids) <= limit else ids[: limit // 2] + ids[-limit // 2 :], np.int32
        )
