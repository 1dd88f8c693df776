"""A text as the phrases that a linear model weighs. Stored models depend on these rules."""

import collections
import dataclasses
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from amc_jax.value.linear import overlap
from amc_jax.value.linear.overlap import Words

Pointers = dict[str, list[tuple[Words, str]]]  # By first word: (phrase, its name), longest first.

# Scripts without spaces: Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han.
UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U000323af"
RARE, ECHO = "\N{HORIZONTAL ELLIPSIS}?", "<a rare word of the instruction>"

_LETTER = rf"[^\W_{UNSPACED}]"
# A run of letters that is too long to be a word is read letter by letter.
_WORD = re.compile(rf"(?<!{_LETTER}){_LETTER}{{1,20}}(?!{_LETTER})|[^\s_]|\n")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
MAX_CHARS = 4000
_START = ("^", "^")
_FRAME_SHARE = 0.75
_ENOUGH_TASKS = 20  # A word that this many tasks have cannot name one of them.
_POINTER_WORDS = 3


def words_in(text: str) -> Words:
    """Returns a text's words, or those of its two ends if it is long."""
    if len(text) > MAX_CHARS:
        text = f"{text[: MAX_CHARS // 2]} {text[-MAX_CHARS // 2 :]}"
    if not text.isascii():
        text = text.encode(errors="replace").decode()
    return tuple(map(sys.intern, _WORD.findall(_HUMP.sub(" ", text).lower())))


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """What many tasks have in common. Anything rarer would tell a model which task it is in.

    Attributes:
      words: Common in actions and observations.
      frame: The pairs of words that most instructions share.
      slots: The places in that frame that each task fills in its own way, such as `<put the>`.
      rarities: Of the instructions' words. A model without them reads no overlap.
    """

    words: frozenset[str]
    frame: frozenset[Words]
    slots: frozenset[str]
    rarities: dict[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        tasks: Sequence[tuple[str, Iterable[Words]]],
        min_share: float,
        reads_overlap: bool = False,
    ) -> "Vocabulary":
        """Makes the vocabulary of tasks, each an instruction with the words of its other texts."""
        instructions = [_START + words_in(instruction) for instruction, _ in tasks]
        words = _common(
            (set().union(*texts) for _, texts in tasks), min(min_share * len(tasks), _ENOUGH_TASKS)
        )
        pairs = (set(itertools.pairwise(instruction)) for instruction in instructions)
        frame = _common(pairs, max(2, _FRAME_SHARE * len(tasks)))
        filled = (set(_fillings(instruction, frame)) for instruction in instructions)
        rarities = overlap.rarities_in(instructions) if reads_overlap else {}
        return cls(words, frame, _common(filled, _FRAME_SHARE * len(tasks)), rarities)

    def reader(self, instruction: str) -> "Reader":
        words = words_in(instruction)
        pointers: Pointers = collections.defaultdict(list)
        fillings = _fillings(_START + words, self.frame).items()
        for name, phrase in sorted(fillings, key=lambda filling: -len(filling[1])):
            if name in self.slots:
                pointers[phrase[0]].append((phrase, name))
        echoes = frozenset(filter(str.isalnum, words)) - self.words
        compared = overlap.Instruction(words, self.rarities) if self.rarities else None
        return Reader(self.words, dict(pointers), echoes, compared)


class Masked(NamedTuple):
    """A text with its rare words hidden; and, if it fills a slot, again with the slot's name."""

    plain: Words
    named: Words
    overlap: overlap.Overlap | None


@dataclasses.dataclass(frozen=True)
class Reader:
    """The vocabulary as it applies to the texts of one task."""

    common: frozenset[str]
    pointers: Pointers
    echoes: frozenset[str]
    instruction: overlap.Instruction | None

    def masked(self, words: Words) -> Masked:
        plain = [word if word in self.common else RARE for word in words]
        named, rest = [], 0
        for index in [i for i, word in enumerate(words) if word in self.pointers]:
            for phrase, name in self.pointers[words[index]]:
                if index >= rest and words[index : index + len(phrase)] == phrase:
                    named += [*plain[rest:index], name]
                    rest = index + len(phrase)
        named += plain[rest:] if named else ()
        echo = () if self.echoes.isdisjoint(words) else (RARE, ECHO)
        shared = self.instruction.overlap(words) if self.instruction else None
        return Masked((*plain, *echo), tuple(named), shared)


def plain_phrases(words: Words) -> set[Words]:
    """Returns common words, alone and in pairs."""
    phrases = {*zip(words), *itertools.pairwise(words)}
    return {phrase for phrase in phrases if RARE not in phrase} if RARE in words else phrases


def pointer_phrases(words: Words) -> set[Words]:
    """Returns the phrases around a slot's name. "carry a <put the>" means the same in any task."""
    return {
        words[start : start + size]
        for index, word in enumerate(words)
        if word[0] == "<" and len(word) > 1
        for size in range(1, _POINTER_WORDS + 1)
        for start in range(max(0, index - size + 1), index + 1)
    }


def _common(sets: Iterable[set], least: float) -> frozenset:
    counts = collections.Counter(itertools.chain.from_iterable(sets))
    return frozenset(item for item, count in counts.items() if count >= least)


def _fillings(words: Words, frame: frozenset[Words]) -> dict[str, Words]:
    """Returns each run of words outside the frame whose place is unique, by that place's name."""
    found = list(_runs(words, frame))
    counts = collections.Counter(name for name, _ in found)
    return {name: phrase for name, phrase in found if counts[name] == 1}


def _runs(words: Words, frame: frozenset[Words]) -> Iterator[tuple[str, Words]]:
    """A run is named by the last words of the frame before it, and by its rank in a list."""
    framed = [pair in frame for pair in itertools.pairwise(words)]

    def is_free(index: int) -> bool:
        word = words[index]
        is_name = word.isalnum() and not (word.isdigit() and len(word) == 1)
        return is_name and not any(framed[index - 1 : index + 1])

    place, rank = "", 0
    for free, group in itertools.groupby(range(len(words)), is_free):
        run = list(group)
        if free:
            rank += 1
            if place:
                yield f"<{place}{f' {rank}' if rank > 1 else ''}>", words[run[0] : run[-1] + 1]
        elif run[-1] and framed[run[-1] - 1]:
            place, rank = " ".join(words[run[-1] - 1 : run[-1] + 1]), 0
        elif any(words[index] not in ",;\u3001\uff0c" for index in run):
            place = ""
