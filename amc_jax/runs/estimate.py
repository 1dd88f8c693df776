"""What a run may cost, before any of it is spent."""

import collections
from collections.abc import Sequence

from amc_jax.config.schema import Config
from amc_jax.policies import prices
from amc_jax.policies.settings import PolicySettings
from amc_jax.runs.worker import Job, collecting_policy

_OPENING_TOKENS, _REPLY_TOKENS, _OBSERVATION_TOKENS = 600, 60, 60


def estimate(config: Config, jobs: Sequence[Job]) -> str:
    calls: dict[PolicySettings, int] = collections.Counter()
    steps, collect = config.search.max_steps, config.collect
    for row, count in collections.Counter(job.row for job in jobs).items():
        if row is None:
            trajectories = collect.samples + collect.continuations * collect.branch_states
            calls[collecting_policy(config)] += count * trajectories * steps
            continue
        settings = row.settings
        calls[row.policy] += count * settings.particles * steps
        if row.judge is not None:
            checks = len(settings.check_steps) + settings.hidden_rewards
            calls[row.judge] += count * settings.particles * checks
    episodes = f"{len(jobs):,} episode{'s' * (len(jobs) != 1)}"
    if jobs and jobs[0].row is None:
        episodes = f"{len(jobs) * trajectories:,} trajectories of {len(jobs):,} tasks"
    summary = f"{episodes} to run, with at most {sum(calls.values()):,} calls"
    paid = {policy: count for policy, count in calls.items() if not policy.is_free}
    if not paid:
        return f"{summary}."
    prompt = _OPENING_TOKENS + (steps - 1) / 2 * (_REPLY_TOKENS + _OBSERVATION_TOKENS)
    each = {policy: prices.dollars(policy, prompt, 0, _REPLY_TOKENS) for policy in paid}
    total = sum((each[policy] or 0) * count for policy, count in paid.items())
    cost = "an unknown price" if None in each.values() else f"${total:,.2f}"
    tokens = sum(paid.values()) * (prompt + _REPLY_TOKENS)
    return (
        f"{summary}: about {float(f'{tokens:.2g}'):,.0f} tokens and {cost}, "
        f"if a turn adds {_REPLY_TOKENS + _OBSERVATION_TOKENS} tokens."
    )
