"""A value model that is linear in the phrases of each action and observation.

A phrase has a weight for each role that it can play. A state's log-odds are the sum of the first
three roles over its steps.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from amc_jax.errors import InputError
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files
from amc_jax.value import centring, checkpoint
from amc_jax.value.linear import overlap, phrases
from amc_jax.value.linear.phrases import Masked, Vocabulary, Words
from amc_jax.value.settings import LINEAR
from amc_jax.value.text import Template

ROLES = ("any step", "a step that shows something new", "now", "proposed", "proposed again")
ALWAYS, NOVEL, NOW, PROPOSED, PROPOSED_AGAIN = range(len(ROLES))
ACTION, OBSERVATION = "action", "observation"
PHRASES = "phrases.json"

_PRESENCE = 0.7  # Of the empty phrase, which every text has.
_REMEMBERED_TEXTS = 2**15


@dataclasses.dataclass(frozen=True)
class LinearCard:
    """What a linear model is. Fields mean what they do in `checkpoint.Card`.

    Attributes:
      earned_weight: The log-odds that a unit of reward so far is worth.
      evidence: The z-score of its skill on held-out tasks.
    """

    confidence: float
    earned_weight: float = 0.0
    evidence: float = 0.0
    template: Template = Template(layout="append")
    step_offsets: tuple[float, ...] = (0.0,)
    tasks: tuple[str, ...] = ()
    training_calls: int | None = None
    backbone: str = LINEAR


@dataclasses.dataclass(frozen=True, eq=False)
class LinearCheckpoint:
    """A linear model's card, phrases and weights.

    Attributes:
      phrases: Each starts with ACTION or OBSERVATION.
      weights: `phrases` [phrases, roles], in log-odds.
    """

    card: LinearCard
    vocabulary: Vocabulary
    phrases: tuple[Words, ...]
    weights: dict[str, Any]

    def save(self, folder: Path) -> None:
        lists = {name: sorted(items) for name, items in vars(self.vocabulary).items()}
        lists["rarities"] = sorted(self.vocabulary.rarities.items())
        version = {"version": checkpoint.VERSION}
        files.write_json(folder / PHRASES, version | lists | {"phrases": self.phrases}, indent=None)
        files.write_atomically(folder / checkpoint.WEIGHTS, safetensors.numpy.save(self.weights))
        files.write_json(folder / checkpoint.CARD, version | dataclasses.asdict(self.card))

    @classmethod
    def read(cls, folder: Path) -> "LinearCheckpoint":
        fields = checkpoint.read_fields(folder / checkpoint.CARD)
        lists = files.read_versioned(folder / PHRASES, checkpoint.VERSION)
        try:
            frame = frozenset(map(tuple, lists["frame"]))
            words, slots = frozenset(lists["words"]), frozenset(lists["slots"])
            vocabulary = Vocabulary(words, frame, slots, dict(lists.get("rarities", ())))
            known = tuple(map(tuple, lists["phrases"]))
            weights = safetensors.numpy.load_file(folder / checkpoint.WEIGHTS)
            weights["phrases"].reshape(len(known), len(ROLES))
            return cls(LinearCard(**fields), vocabulary, known, weights)
        except Exception as error:
            raise InputError(f"The checkpoint in {folder} is damaged: {error}") from None


class LinearValue:
    """A linear model that reads trajectories, and answers in units of reward."""

    def __init__(self, saved: LinearCheckpoint) -> None:
        self._card = saved.card
        self._weights = saved.weights["phrases"].astype(np.float64)
        self._rows = {phrase: row for row, phrase in enumerate(saved.phrases)}
        self._reader = functools.lru_cache(1024)(saved.vocabulary.reader)
        self.roles_of = functools.lru_cache(_REMEMBERED_TEXTS)(self._roles_of)

    def __call__(self, trajectories: Sequence[Trajectory]) -> np.ndarray:
        card = self._card
        changes = np.array([self._log_odds(t) for t in trajectories]) / card.confidence
        if not card.template.hidden_rewards:  # The search adds the reward so far itself.
            earned = np.array([trajectory.total_reward for trajectory in trajectories])
            changes += earned * (card.earned_weight / card.confidence - 1)
        return centring.centred(changes, [len(t.steps) for t in trajectories], card.step_offsets)

    def score_texts(self, texts: Sequence[str]) -> np.ndarray:
        """Scores each text as the one observation of an episode with no instruction."""
        scores = [sum(self.roles_of("", OBSERVATION, text)[: NOW + 1]) for text in texts]
        return np.array(scores) / self._card.confidence

    def shortened(self, trajectories: Sequence[Trajectory]) -> int:
        return sum(len(t.observations[-1]) > phrases.MAX_CHARS for t in trajectories)

    def searches_at_once(self) -> int:
        return sys.maxsize

    def _log_odds(self, trajectory: Trajectory) -> float:
        scores = functools.partial(self.roles_of, trajectory.instruction)
        total = now = 0.0
        for step, is_novel in zip(trajectory.steps, novelty(trajectory.steps), strict=True):
            action, seen = scores(ACTION, step.action), scores(OBSERVATION, step.observation)
            total += action[ALWAYS] + seen[ALWAYS] + is_novel * (action[NOVEL] + seen[NOVEL])
            now = seen[NOW]
        if (proposal := trajectory.proposal) is not None:
            action = scores(ACTION, proposal)
            total += action[PROPOSED] + (proposal in trajectory.actions) * action[PROPOSED_AGAIN]
        return total + now

    def _roles_of(self, instruction: str, kind: str, text: str) -> list[float]:
        masked = self._reader(instruction).masked(phrases.words_in(text))
        total = np.zeros(len(ROLES))
        for group, size in features(masked):
            rows = (self._rows.get((kind, *phrase)) for phrase in group)
            total += size * self._weights[sorted(r for r in rows if r is not None)].sum(0)
        return total.tolist()


def features(text: Masked) -> Iterator[tuple[set[Words], float]]:
    """Groups of phrases, and the size of each phrase in its group. A group has unit length."""
    yield {()}, _PRESENCE
    for group in (phrases.plain_phrases(text.plain), phrases.pointer_phrases(text.named)):
        if group:
            yield group, 1 / math.sqrt(len(group))
    if text.overlap:
        yield from overlap.features(text.plain, text.overlap)


def novelty(steps: Sequence[Step]) -> list[bool]:
    """Returns, for each step, whether its observation is the first of its kind in the episode."""
    first: dict[str, int] = {}
    return [first.setdefault(step.observation, i) == i for i, step in enumerate(steps)]
