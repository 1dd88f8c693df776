"""What a run may cost, before any of it is spent."""

import collections
from collections.abc import Sequence

from amc_jax.commands.run.worker import Job, collecting_policy
from amc_jax.config.schema import Config
from amc_jax.policies import billing
from amc_jax.policies.settings import PolicySettings

_OPENING_TOKENS, _REPLY_TOKENS, _OBSERVATION_TOKENS = 600, 60, 60


def estimate(config: Config, jobs: Sequence[Job]) -> str:
    calls: dict[tuple[PolicySettings, int], int] = collections.Counter()  # Also by step limit.
    steps, collect = config.search.max_steps, config.collect
    for variant, count in collections.Counter(job.variant for job in jobs).items():
        if variant is None:
            trajectories = collect.samples + collect.continuations * collect.branch_states
            calls[collecting_policy(config), steps] += count * trajectories * steps
            continue
        settings = variant.settings
        calls[variant.policy, settings.max_steps] += count * settings.particles * settings.max_steps
        if variant.judge is not None:
            checks = len(settings.check_steps) + settings.hidden_rewards
            calls[variant.judge, steps] += count * settings.particles * checks
    episodes = f"{len(jobs):,} episode{'s' if len(jobs) != 1 else ''}"
    if jobs and jobs[0].variant is None:
        episodes = f"{len(jobs) * trajectories:,} trajectories of {len(jobs):,} tasks"
    summary = f"{episodes} to run, with at most {sum(calls.values()):,} calls"
    paid = [
        (policy, count, _OPENING_TOKENS + (limit - 1) / 2 * (_REPLY_TOKENS + _OBSERVATION_TOKENS))
        for (policy, limit), count in calls.items()
        if not policy.is_free
    ]
    if not paid:
        return f"{summary}."
    each = [billing.dollars(policy, prompt, 0, _REPLY_TOKENS) for policy, _, prompt in paid]
    total = sum((price or 0) * count for price, (_, count, _) in zip(each, paid, strict=True))
    cost = "an unknown price" if None in each else f"${total:,.2f}"
    tokens = sum(count * (prompt + _REPLY_TOKENS) for _, count, prompt in paid)
    return (
        f"{summary}: about {float(f'{tokens:.2g}'):,.0f} tokens and {cost}, "
        f"if a turn adds {_REPLY_TOKENS + _OBSERVATION_TOKENS} tokens."
    )
