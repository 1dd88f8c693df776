"""What a check asks of an agent: are its requests steady, what does a fork cost, what is lost."""

import json
import re
import time
from typing import NamedTuple

from amc_jax.search.checks.replayer import Replayer
from amc_jax.search.particle import Particle

_SHOWN_CHARS = 60  # On each side of a difference.
_NOISY = (
    "That looks like a time stamp or a random id. Searches allow for it, but it spoils the "
    "provider's prompt cache. If it is a temporary folder, use AgentEnv's workspace."
)
_UNSTEADY = (
    "A fork then has to pay for its steps again from there, and so has a resumed run. Seed all "
    "randomness from the task, or put the tool under @amc_jax.once."
)
_TITLE = (
    " Its first request has no tools, unlike later ones. If that one asks for a title or the "
    "like, mark it with AgentEnv's is_side_call."
)


class Findings(NamedTuple):
    """What the check of an agent found.

    `repeats` says whether two fresh runs on the same replies ask the same.
    """

    problem: str | None
    fork_cost: str
    repeats: bool


async def examine(replayer: Replayer) -> Findings:
    difference, repeats, has_tools = await _compare_two_runs(replayer)
    last = len(replayer.played.steps) - 1
    fork = await _fork_at(replayer, last)
    cost = fork.cost + (_TITLE if any(has_tools) and not has_tools[0] else "")
    if not repeats:  # Tools under `once` may differ from run to run, as long as forks do not.
        return Findings(None if fork.is_faithful and fork.reused else difference, cost, False)
    for one in (fork, await _fork_at(replayer, (last + 1) // 2)):
        if not one.is_faithful:
            return Findings(
                f"A fork does not repeat its parent's requests. {_loss(one)}", cost, True
            )
        if lost := await replayer.follow([one.particle]):
            return Findings(f"A fork goes on unlike its parent: {lost}. {_loss(one)}", cost, True)
    return Findings(difference, cost, True)


class _Fork(NamedTuple):
    """A fork of an agent after its replay, with what that cost."""

    particle: Particle
    is_faithful: bool
    reused: int
    cost: str


async def _fork_at(replayer: Replayer, steps: int) -> _Fork:
    started = time.perf_counter()
    parent = await replayer.start()
    while len(parent.trajectory.steps) < steps and not parent.trajectory.done:
        await replayer.advance(parent)
    forked = time.perf_counter()
    twin = await replayer.fork(parent)
    is_faithful = await twin.replay()
    reused = twin.env.reused_calls
    cost = (
        f"A fork after {steps} steps takes {time.perf_counter() - forked:.2f} s, where the agent "
        f"and its tools took {forked - started:.2f} s to get there. It reuses {reused} calls of "
        "tools under @amc_jax.once, and runs every other tool again."
    )
    return _Fork(twin, is_faithful, reused, cost)


def _loss(fork: _Fork) -> str:
    if not fork.reused:
        return "Give each run its own copy of whatever the tools change."
    return (
        "A tool under @amc_jax.once has state outside the workspace, which is lost in a fork. Keep "
        "that state in the workspace, or take the decorator off."
    )


async def _compare_two_runs(replayer: Replayer) -> tuple[str | None, bool, list[bool]]:
    """A difference worth a word, whether it is only noise, and which requests offer tools."""
    twins = [await replayer.start(), await replayer.start()]
    noisy_prompt, has_tools = None, []
    for number in range(1, len(replayer.played.steps) + 1):
        if any(twin.trajectory.done for twin in twins):
            break
        requests = [twin.request((), "") for twin in twins]
        has_tools.append(bool(requests[0].options.get("tools")))
        texts = [json.dumps([r.messages, r.options], ensure_ascii=False) for r in requests]
        if requests[0].name != requests[1].name:
            texts = list(map(twins[0].comparable, texts))
            return _difference(number, texts, _UNSTEADY + _pattern_for(texts)), False, has_tools
        if number == 1 and requests[0].noise != requests[1].noise:
            noisy_prompt = _difference(number, texts, _NOISY)
        for twin in twins:
            await replayer.advance(twin)
    return noisy_prompt, True, has_tools


def _shared_start(texts: list[str]) -> str:
    pairs = enumerate(zip(*texts, strict=False))
    return texts[0][: next((i for i, (a, b) in pairs if a != b), min(map(len, texts)))]


def _difference(number: int, texts: list[str], effect: str) -> str:
    start = max(0, len(_shared_start(texts)) - _SHOWN_CHARS)
    shown = " and then ".join(repr(text[start : start + 2 * _SHOWN_CHARS]) for text in texts)
    return f"The agent's request {number} differs from run to run: {shown}. {effect}"


def _pattern_for(texts: list[str]) -> str:
    """Advice for a word that differs after a label, as in `Chunk ID: f72a19`. Texts are JSON."""
    line = re.split(r'\\[nt]|"', _shared_start(texts)[-_SHOWN_CHARS:])[-1]
    if not (label := re.search(r"([A-Za-z_]+(?: [A-Za-z_]+)?[:= ]+)\w*$", line)):
        return ""
    return f' If that word means nothing, pass ignore=[r"{label[1]}\\w+"] to AgentEnv.'
