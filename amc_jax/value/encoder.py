"""A state as tokens."""

import collections
import functools
import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers

from amc_jax.errors import require
from amc_jax.trajectory import Step, Trajectory, without_middle
from amc_jax.value.linear.phrases import UNSPACED
from amc_jax.value.text import Template

OVERRUN = 4  # An instruction and newest state are kept whole up to this many times max_tokens.
_MOST_TOKENS_PER_CHAR, _MOST_CHARS_PER_TOKEN, _SHORTEST_CUT = 4, 32, 40
_MAX_WORDS = 8192
_PROBE = Trajectory(0, "Go.", (Step("", "open 2", "It is (open).", 0.5), Step("", "", "Done")))


class Encoder:
    """The tokenizer of states, which also cuts them to length.

    Equal ones compare equal, since a network holds one and `jit` must not tell them apart.
    """

    def __init__(
        self, tokenizer: Tokenizer, template: Template, max_tokens: int, window: int | None = None
    ) -> None:
        """No state is longer than the backbone's `window`."""
        tokenizer.no_truncation()
        tokenizer.no_padding()
        tokenizer.encode_special_tokens = True  # "<|endoftext|>" in an observation is only text.
        self._arguments = tokenizer, template, max_tokens, window
        self.tokenizer = tokenizer
        self.template = template
        room = math.inf if window is None else window - tokenizer.num_special_tokens_to_add(False)
        self.max_tokens = int(min(max_tokens, room))
        self._most_tokens = int(min(OVERRUN * max_tokens, room))
        self._part = functools.lru_cache(maxsize=2**16)(self._tokens)
        # States repeat their parts, so each is tokenised once, if that gives the same tokens.
        opening, history, newest = template.parts(_PROBE)
        parts = [self._part(opening, True), *(self._part(text) for text in history + newest)]
        self._by_parts = np.array_equal(
            np.concatenate(parts), self._tokens(template.render(_PROBE), True)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoder) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, self._arguments

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        return hashlib.sha256(self.tokenizer.to_str().encode()).digest(), *self._arguments[1:]

    def text(self, text: str) -> np.ndarray:
        """Returns the ids that transformers gives. Special tokens in the text stay special."""
        tokens = np.array(self._for_texts.encode(_encodable(text)).ids, np.int32)
        require(len(tokens), "A value model cannot score an empty text.")
        return tokens

    def state(self, trajectory: Trajectory) -> np.ndarray:
        """Returns a state's ids. An overlong one loses its oldest steps, never its newest."""
        opening, history, newest = self.template.parts(trajectory)
        opening, *newest = self._fitted([opening, *newest])
        history = [without_middle(t, self.max_tokens * _MOST_CHARS_PER_TOKEN) for t in history]
        parts = [self._part(opening, True), *(self._part(text) for text in history + newest)]
        length, dropped = sum(map(len, parts)), 0
        while length > self.max_tokens and dropped < len(history):
            dropped += 1
            length -= len(parts[dropped])
        if self._by_parts:
            return np.concatenate([parts[0], *parts[1 + dropped :]])
        return self._tokens("".join([opening, *history[dropped:], *newest]), True)

    def prompts(self, states: Sequence[Trajectory | str]) -> list[np.ndarray]:
        """Returns the ids of each trajectory or text."""
        require(
            not isinstance(states, (str, Trajectory))
            and len(states := list(states))
            and all(isinstance(state, (str, Trajectory)) for state in states),
            f"Give a list of trajectories or texts, not {states!r:.80}.",
        )
        return [self.text(s) if isinstance(s, str) else self.state(s) for s in states]

    def is_shortened(self, trajectory: Trajectory) -> bool:
        opening, _, newest = self.template.parts(trajectory)
        return self._fitted([opening, *newest]) != [opening, *newest]

    def _fitted(self, texts: list[str]) -> list[str]:
        """Far beyond the limit, the longest of them lose their middles until all fit in it."""
        limit = self._most_tokens
        if sum(map(len, texts)) * _MOST_TOKENS_PER_CHAR <= limit:
            return texts
        texts = [without_middle(text, limit * _MOST_CHARS_PER_TOKEN) for text in texts]
        while (excess := sum(sizes := [len(self._part(text)) for text in texts]) - limit) > 0:
            longest, limit = int(np.argmax(sizes)), self.max_tokens
            if len(texts[longest]) <= _SHORTEST_CUT:
                break
            share = min(0.9, max(0.25, 1 - excess / sizes[longest]))
            texts[longest] = without_middle(texts[longest], int(share * len(texts[longest])))
        return texts

    def _tokens(self, text: str, opens: bool = False) -> np.ndarray:
        encoded = self.tokenizer.encode(_encodable(text), add_special_tokens=opens)
        return np.array(encoded.ids, np.int32)

    @functools.cached_property
    def _for_texts(self) -> Tokenizer:
        tokenizer = Tokenizer.from_str(self.tokenizer.to_str())
        tokenizer.encode_special_tokens = False
        return tokenizer


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()  # Lone surrogates do come out of JSON.


def word_tokenizer(texts_by_task: Iterable[str], min_share: float) -> Tokenizer:
    """Makes a scratch model's tokenizer, of the words that `min_share` of the tasks have.

    From a rarer word, a small model learns which training task it is in, and not how that is going.
    """
    normalizer = normalizers.Sequence([normalizers.Lowercase(), normalizers.Replace("_", " ")])
    splitter = pre_tokenizers.Split(Regex(rf"[^\W{UNSPACED}]+|[^ \t]"), "removed", invert=True)
    counts: collections.Counter[str] = collections.Counter()
    tasks = 0
    for text in texts_by_task:
        distinct_lines = normalizer.normalize_str(
            "\n".join(set(text.encode(errors="replace").decode().split("\n")))
        )
        counts.update({word for word, _ in splitter.pre_tokenize_str(distinct_lines)})
        tasks += 1
    common = [word for word, count in counts.items() if count >= min_share * tasks]
    words = ["[unknown]", *sorted(common, key=lambda word: (-counts[word], word))[:_MAX_WORDS]]
    tokenizer = Tokenizer(models.WordLevel({w: i for i, w in enumerate(words)}, words[0]))
    tokenizer.normalizer, tokenizer.pre_tokenizer = normalizer, splitter
    return tokenizer
