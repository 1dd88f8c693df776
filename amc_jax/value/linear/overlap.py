"""How a text overlaps with its task's instruction, as phrases. Stored models depend on this."""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

Words = tuple[str, ...]

_MOST_PAIRS = 3
_UNSEEN = ""
_STEM = 5  # Letters.


class Overlap(NamedTuple):
    """What one text shares with an instruction.

    Attributes:
      words, pairs: For each word of the text, and each pair, whether the instruction has it.
      coverage: The share of the instruction's words that the text has. Rare ones count more.
      clause: The highest such share of any one clause, where words that start alike match.
    """

    words: tuple[bool, ...]
    pairs: tuple[bool, ...]
    distinct_pairs: int
    coverage: float
    clause: float


def rarities_in(instructions: Sequence[Words]) -> dict[str, float]:
    """Returns inverse document frequencies. A word of one instruction alone counts as unseen."""
    counts = collections.Counter(word for words in instructions for word in set(words))
    counts = collections.Counter({word: count for word, count in counts.items() if count > 1})
    counts[_UNSEEN] = 1
    return {word: round(math.log((1 + len(instructions)) / n), 3) for word, n in counts.items()}


class Instruction:
    """An instruction, ready to be compared with texts. Marks are no words here."""

    def __init__(self, words: Words, rarities: Mapping[str, float]) -> None:
        self._rarities = {w: rarities.get(w, rarities[_UNSEEN]) for w in words if w.isalnum()}
        self._total = math.fsum(self._rarities.values()) or 1.0
        self._pairs = {pair for pair in itertools.pairwise(words) if all(map(str.isalnum, pair))}
        # By stem: the clauses that have it, and its share of each.
        self._shares: dict[str, list[tuple[int, float]]] = {}
        for clause, (is_word, run) in enumerate(itertools.groupby(words, str.isalnum)):
            stems = {word[:_STEM]: self._rarities[word] for word in run if is_word}
            if len(stems) > 1:
                total = math.fsum(stems.values())
                for stem, rarity in stems.items():
                    self._shares.setdefault(stem, []).append((clause, rarity / total))

    def overlap(self, words: Words) -> Overlap:
        is_shared = tuple(map(self._pairs.__contains__, itertools.pairwise(words)))
        distinct, by_clause = set(words), collections.defaultdict(list)
        covered = math.fsum(map(self._rarities.__getitem__, distinct & self._rarities.keys()))
        for stem in {word[:_STEM] for word in distinct} & self._shares.keys():
            for clause, share in self._shares[stem]:
                by_clause[clause].append(share)
        return Overlap(
            tuple(map(self._rarities.__contains__, words)),
            is_shared,
            len(set(itertools.compress(itertools.pairwise(words), is_shared))),
            round(covered / self._total, 2),
            round(max(map(math.fsum, by_clause.values()), default=0), 1),
        )


def features(plain: Words, overlap: Overlap) -> Iterator[tuple[set[Words], float]]:
    """Groups of phrases, and the size of each. `plain` is the text with its rare words hidden."""
    tags = ("<not asked>", "<asked>")
    tagged: set[Words] = {(tags[has], w) for w, has in zip(plain, overlap.words, strict=False)}
    pairs = zip(itertools.pairwise(plain), overlap.pairs, strict=False)
    tagged |= {(tags[has], *pair) for pair, has in pairs}
    yield tagged, 1 / math.sqrt(len(tagged) or 1)
    for level in (
        f"<{min(overlap.distinct_pairs, _MOST_PAIRS)} shared pairs>",
        f"<{round(3 * overlap.clause)} thirds of a clause>",
    ):
        crossed: set[Words] = {(level, word) for word in plain}
        yield crossed, 1 / math.sqrt(len(crossed) or 1)
    amounts = {
        "<share of the instruction>": overlap.coverage,
        "<share of a clause>": overlap.clause,
        "<log of shared pairs>": math.log1p(overlap.distinct_pairs),
        "<share of words asked>": sum(overlap.words) / max(len(overlap.words), 1),
    }
    for name, amount in amounts.items():
        if amount:
            yield {(name,)}, amount
