"""A method under one config: its search settings, its policy and its value model."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from amc_jax.config.loading import flatten, override
from amc_jax.config.methods import METHODS, PAPER_MODEL, PLUS_MODEL, Method, Strategy
from amc_jax.config.schema import Config
from amc_jax.errors import require
from amc_jax.policies.settings import JudgeSettings, PolicySettings
from amc_jax.search.settings import CANDIDATE_BETA, DEFAULT_TARGET_ESS, Settings, beta_for
from amc_jax.training.settings import TrainSettings
from amc_jax.value.settings import AUTO, LINEAR, SCRATCH, ValueSettings, is_pretrained

_PLUS_STATES_PER_ROW = 256
_JUDGE_TOKENS = {"zero_shot": 10, "foa": 128}


@dataclasses.dataclass(frozen=True)
class Variant:
    """A method with its settings, which is one row of the results table.

    Attributes:
      model_suffix: Sets a sweep's value model apart from the run's own.
      subsets: For Best-of-N: (label, N) of the smaller variants that are derived from this one.
      subsets_stop_early: Whether those variants count calls as if they had stopped early.
      doubted: Whether `train` warned that this variant's model may not help.
      confidence: That model's own, if it knows it.
    """

    label: str
    method: str
    config: Config
    model_suffix: str = ""
    subsets: tuple[tuple[str, int], ...] = ()
    subsets_stop_early: bool = False
    doubted: bool = False
    confidence: float | None = None

    @property
    def entry(self) -> Method:
        return METHODS[self.method]

    @property
    def settings(self) -> Settings:
        search, plus, stretch = self.config.search, self.config.plus, self.entry.stretch
        particles = {Strategy.ONE: 1, Strategy.PROPOSALS: search.candidates}
        settings = Settings(
            particles=math.ceil(particles.get(self.entry.strategy, search.particles) / stretch),
            max_steps=search.max_steps * stretch,
            stop_early=search.stop_early,
        )
        given_beta = 1.0 if search.beta is None else search.beta
        if self.entry.strategy is Strategy.PAPER:
            return dataclasses.replace(
                settings,
                resample_at=search.resample_at if search.ess_threshold is None else None,
                ess_threshold=search.ess_threshold,
                beta=self._chosen_beta or given_beta,
                scheme=search.scheme,
                pick_by_weight=True,
                hidden_rewards=search.hidden_rewards,
            )
        if self.entry.strategy is Strategy.PLUS:
            searching = plus.mode == "search"
            beta = self._own_beta(plus.target_ess) if searching else None
            target_ess = DEFAULT_TARGET_ESS if plus.target_ess is None else plus.target_ess
            return dataclasses.replace(
                settings,
                resample_at=tuple(range(plus.every, search.max_steps, plus.every)),
                target_ess=None if beta else target_ess or None,
                beta=beta or given_beta,
                scheme=plus.scheme,
                mode=plus.mode,
                hedge=plus.hedge if searching and (self.doubted or plus.always_hedge) else 0.0,
                hidden_rewards=search.hidden_rewards,
            )
        if self.entry.strategy is Strategy.PROPOSALS:
            beta = search.candidate_beta
            beta = self._own_beta(beta) or CANDIDATE_BETA if beta is None else beta
            return dataclasses.replace(settings, beta=beta)
        return settings

    @property
    def _chosen_beta(self) -> float | None:
        is_chosen = self.config.search.chooses_beta and self.confidence is not None
        return beta_for(self.confidence or 0) if is_chosen else None

    def _own_beta(self, setting: float | None) -> float | None:
        """Returns a beta from the model's confidence, unless the user has chosen `setting`."""
        known = self.confidence is not None and setting is None
        return beta_for(self.confidence or 0) if known else None

    @property
    def policy(self) -> PolicySettings:
        return getattr(self.config, self.entry.policy)

    @property
    def judge(self) -> PolicySettings | None:
        """The policy that scores its states, if it has one. It samples as `judge.*` says."""
        if not self.entry.judge:
            return None
        asked = {name: getattr(self.config.judge, name) for name in ("temperature", "max_tokens")}
        settings = vars(self.config.judging_policy) | asked
        return JudgeSettings(**settings, brief_tokens=_JUDGE_TOKENS[self.entry.judge])

    @property
    def outside_checkpoint(self) -> str:
        evaluate = self.config.evaluate
        given = {PAPER_MODEL: evaluate.checkpoint, PLUS_MODEL: evaluate.plus_checkpoint}
        return "" if self.model_suffix else given.get(self.entry.model, "")

    @property
    def value_function(self) -> str:
        """The import path of its value, if that is the user's function and no stored model."""
        given = self.outside_checkpoint
        return given if ":" in given and not Path(given).expanduser().is_dir() else ""

    def model_folder(self, run: Path) -> Path | None:
        if not self.entry.model or self.value_function:
            return None
        return Path(self.outside_checkpoint or run / (self.entry.model + self.model_suffix))

    @property
    def recipe(self) -> tuple[ValueSettings, TrainSettings]:
        """How this variant's value model is built and trained."""
        value, train, plus = self.config.value, self.config.train, self.config.plus
        if self.entry.model != PAPER_MODEL:
            value = dataclasses.replace(value, layout="append", pooling=plus.pooling or "sum")
            train = dataclasses.replace(
                train, loss=plus.loss, keep="all", samples=0, states_per_row=_PLUS_STATES_PER_ROW
            )
        train = dataclasses.replace(train, keep=train.keep or "all")
        if not (value.layout or train.init):
            value = dataclasses.replace(value, layout="append")
        if value.backbone == AUTO:
            is_linear = self.entry.model == PLUS_MODEL and train.loss == "contrast"
            value = dataclasses.replace(value, backbone=LINEAR if is_linear else SCRATCH)
        require(
            value.backbone != LINEAR or train.loss in ("mse", "contrast"),
            f"A linear model learns contrasts. For {train.loss}, set value.backbone=scratch.",
        )
        require(
            value.lora_rank or value.backbone != SCRATCH,
            "value.lora_rank=0 freezes a pretrained backbone. Name one as value.backbone.",
        )
        require(
            value.lora_rank or train.fit_head,
            "With value.lora_rank=0 the fitted head is all that learns. Leave train.fit_head on.",
        )
        require(
            not (train.init and self.entry.model) or (value.backbone != LINEAR and value.lora_rank),
            f"train.init starts a decoder, and {self.label} trains none. Set value.backbone to "
            "that of the earlier model, with a value.lora_rank above 0.",
        )
        return value, train

    @property
    def trains_a_probe(self) -> bool:
        """Whether its model is a backbone that reads single steps, on top of the linear model."""
        (value, train), plus = self.recipe, self.config.plus
        is_ours = self.entry.model != PAPER_MODEL and train.loss == "contrast" and not train.init
        return is_ours and is_pretrained(value.backbone) and plus.pooling is None

    def resuming(self, recorded: Mapping[str, Any]) -> "Variant":
        """Returns this variant with the `recorded` value for each such key that is not set."""
        unset = [key for key, value in flatten(self.config) if value in (None, AUTO)]
        changes = {key: recorded[key] for key in unset if key in recorded}
        return dataclasses.replace(self, config=override(self.config, changes))


def variants_of(config: Config) -> list[Variant]:
    return [Variant(method, method, config) for method in dict.fromkeys(config.methods)]
