"""Every config key. The sections for environments, policies and values sit with their code."""

import dataclasses

from amc_jax.chat import react
from amc_jax.config.methods import METHODS
from amc_jax.envs.suite import SPLITS, EnvSettings
from amc_jax.errors import require, require_choice
from amc_jax.policies.settings import SCRIPTED, PolicySettings, check_url
from amc_jax.training.settings import TrainSettings
from amc_jax.tuning.settings import TuneSettings
from amc_jax.value.settings import AUTO, ValueSettings, is_pretrained


@dataclasses.dataclass(frozen=True)
class Search:
    """The `search.*` keys, which set the filter.

    As in `amc_jax.steer`. The defaults are the paper's, but for beta and for stopping early.

    Attributes:
      ess_threshold: If set, weights are checked at every step, and `resample_at` is not used.
      beta: Unless it is set, `amc` chooses its own, and other methods take 1.
      stop_early: Every method ends a task at the first step that reaches the top reward.
      candidates, candidate_beta: For `no_fork`: the replies per step, and its own beta.
      choose_beta: `amc` takes its beta from its model's skill on held-out training tasks.
        Unless this is set, it does so if `beta` is not set.
    """

    particles: int = 15
    max_steps: int = 20
    resample_at: tuple[int, ...] = (4,)
    ess_threshold: float | None = None
    beta: float | None = None
    scheme: str = "multinomial"
    hidden_rewards: bool = False
    stop_early: bool = True
    candidates: int = 4
    candidate_beta: float | None = None
    choose_beta: bool | None = None

    @property
    def chooses_beta(self) -> bool:
        return self.beta is None if self.choose_beta is None else self.choose_beta


@dataclasses.dataclass(frozen=True)
class Plus:
    """The `plus.*` keys. Where `amc_plus` departs from `search`, `value` and `train`.

    Attributes:
      every: Resample once in this many steps.
      target_ess: Unless it is set, a search with a model follows that model's confidence, and any
        other takes 0.5. With 0, the weights are not tempered.
      hedge: The share of particles left unsteered, if `train` warned about the model.
      always_hedge: Hedge whatever `train` said.
      pooling: If it is set, a pretrained backbone reads whole states, and is no probe.
    """

    every: int = 1
    target_ess: float | None = None
    scheme: str = "systematic"
    mode: str = "search"
    hedge: float = 0.5
    always_hedge: bool = False
    loss: str = "contrast"
    pooling: str | None = None

    def __post_init__(self) -> None:
        require(self.every >= 1, "plus.every must be at least 1.")
        require(0 <= self.hedge < 1, "plus.hedge must be at least 0 and below 1.")


@dataclasses.dataclass(frozen=True)
class Prompts:
    """The `prompts.*` keys.

    Attributes:
      style: "react" or "reflact".
      agent, briefing, zero_shot, foa: Files that replace the built-in prompts.
    """

    style: str = "react"
    agent: str = ""
    briefing: str = ""
    zero_shot: str = ""
    foa: str = ""

    def __post_init__(self) -> None:
        require_choice("prompts.style", self.style, react.STYLES)


@dataclasses.dataclass(frozen=True)
class Collect:
    """The `collect.*` keys.

    Attributes:
      limit: Use only this many training tasks. 0 is all.
      samples: Trajectories per task.
      continuations: For the soft loss: how many to draw from each chosen state.
      branch_states: How many states of each task's best trajectory are chosen.
    """

    limit: int = 0
    samples: int = 8
    continuations: int = 0
    branch_states: int = 4

    def __post_init__(self) -> None:
        require(self.samples >= 1, "collect.samples must be at least 1.")
        require(self.branch_states >= 1, "collect.branch_states must be at least 1.")
        require(self.limit >= 0, "collect.limit must not be negative.")
        require(self.continuations >= 0, "collect.continuations must not be negative.")


@dataclasses.dataclass(frozen=True)
class LogFields:
    """The `logs.*` keys.

    For logs in a layout that is not recognised: the dotted paths of three fields.
    """

    messages: str = ""
    task: str = ""
    reward: str = ""


@dataclasses.dataclass(frozen=True)
class Evaluate:
    """The `evaluate.*` keys.

    Attributes:
      limit: Use only this many tasks of the split. 0 is all.
      checkpoint, plus_checkpoint: The values of `amc` and `amc_plus`, if they are not the run's
        own: a model's folder, or the import path of a function of trajectories.
      backbone_judges: Unless `judge` is set, a pretrained `value.backbone` is the judge.
      allow_seen: Score models also on tasks that they have learned from.
    """

    split: str = "test"
    limit: int = 0
    checkpoint: str = ""
    plus_checkpoint: str = ""
    backbone_judges: bool = False
    allow_seen: bool = False

    def __post_init__(self) -> None:
        require_choice("evaluate.split", self.split, SPLITS)
        require(self.limit >= 0, "evaluate.limit must not be negative.")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The `sweep.*` keys.

    The values to try. In a key that holds a list, "4+12" is one setting.

    Attributes:
      axes: Any other keys with their values, as JSON. `sweep.train.epochs=1,2` adds one.
      grid: Try every combination, and not one axis at a time.
    """

    particles: tuple[int, ...] = ()
    resample_at: tuple[str, ...] = ()
    ess_threshold: tuple[float, ...] = ()
    beta: tuple[float, ...] = ()
    backbone: tuple[str, ...] = ()
    loss: tuple[str, ...] = ()
    axes: str = "{}"
    grid: bool = False


@dataclasses.dataclass(frozen=True)
class Budget:
    """Caps on all that a run folder has ever spent."""

    dollars: float | None = None
    tokens: int | None = None
    calls: int | None = None
    requests_per_minute: float | None = None

    def __post_init__(self) -> None:
        for name in ("dollars", "tokens", "calls"):
            require((getattr(self, name) or 0) >= 0, f"budget.{name} must not be negative.")
        rate = self.requests_per_minute
        require(rate is None or rate > 0, "budget.requests_per_minute must be above 0.")


@dataclasses.dataclass(frozen=True)
class Ray:
    """The `ray.*` keys.

    Attributes:
      workers: How many processes run tasks. 0 runs them in this one, without Ray.
      address: A running cluster, or "auto". Default: start one on this machine.
      value_actors: Copies of each value model.
      value_gpus: GPUs for each copy. Unless it is set, pretrained models share the cluster's.
    """

    workers: int = 0
    address: str = ""
    value_actors: int = 1
    value_gpus: float | None = None

    def __post_init__(self) -> None:
        require(self.workers >= 0, "ray.workers must not be negative.")
        require(self.value_actors >= 1, "ray.value_actors must be at least 1.")


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The `hosts.*` keys, for training on several hosts.

    Attributes:
      coordinator: host:port of the first, or "auto" on a TPU slice or under Slurm.
    """

    coordinator: str = ""
    count: int = 1
    index: int = 0

    def __post_init__(self) -> None:
        require(0 <= self.index < self.count, "hosts.index must be from 0 to hosts.count - 1.")


@dataclasses.dataclass(frozen=True)
class Config:
    """All the settings of a run.

    Attributes:
      tasks: Ids, or one file of them. Default: the training split for `collect`, and
        `evaluate.split` otherwise.
      seeds: How many times each method runs each task.
      seed: The first of them, and that of `collect`.
      concurrency: How many tasks run at once.
      surrogate: Collects in place of `policy`.
      judge: Gives the scores of `zero_shot` and `foa`. Default: `policy`.
      grpo: The policy of `grpo` and `grpo_best_of_n`. Default: what `tune` left in the run folder.
    """

    tasks: tuple[str, ...] = ()
    methods: tuple[str, ...] = ("single", "retry", "best_of_n", "amc_plus")
    seeds: int = 3
    seed: int = 0
    concurrency: int = 8
    env: EnvSettings = EnvSettings()
    policy: PolicySettings = PolicySettings(model=SCRIPTED)
    surrogate: PolicySettings = PolicySettings()
    judge: PolicySettings = PolicySettings()
    grpo: PolicySettings = PolicySettings()
    prompts: Prompts = Prompts()
    search: Search = Search()
    plus: Plus = Plus()
    collect: Collect = Collect()
    value: ValueSettings = ValueSettings()
    train: TrainSettings = TrainSettings()
    logs: LogFields = LogFields()
    evaluate: Evaluate = Evaluate()
    sweep: Sweep = Sweep()
    budget: Budget = Budget()
    ray: Ray = Ray()
    hosts: Hosts = Hosts()
    tune: TuneSettings = TuneSettings()

    @property
    def judging_policy(self) -> PolicySettings:
        if self.judge.is_set:
            return self.judge
        backbone = self.value.backbone
        if self.evaluate.backbone_judges and backbone != AUTO and is_pretrained(backbone):
            return dataclasses.replace(self.judge, local=backbone)
        return self.policy

    def __post_init__(self) -> None:
        require(self.methods, f"methods is empty. Choose from: {', '.join(METHODS)}.")
        for method in self.methods:
            require_choice("method", method, METHODS)
        require(self.seeds >= 1, "seeds is a count, and must be at least 1.")
        require(self.concurrency >= 1, "concurrency must be at least 1.")
        require(self.policy.is_set, "policy.model is empty. Name a model, or `scripted`.")
        require(
            not (self.search.choose_beta and self.sweep.beta),
            "search.choose_beta would override each value of sweep.beta. Set only one of them.",
        )
        check_url(self.env.url, "env.url")
        for role in ("policy", "surrogate", "judge", "grpo"):
            policy = getattr(self, role)
            require(
                not policy.base_url or (policy.is_set and not policy.is_scripted),
                f"{role}.base_url is set, so name its model too: --config.{role}.model=NAME.",
            )
