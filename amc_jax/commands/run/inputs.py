"""What a config points at outside itself: task lists and prompt files."""

import functools
import hashlib
import inspect
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from amc_jax.agents.files import has_changed
from amc_jax.config.loading import flatten
from amc_jax.config.schema import Config
from amc_jax.envs.suite import DEFAULT_ENV, Suite
from amc_jax.errors import InputError, refuse, require
from amc_jax.policies.local.source import Source
from amc_jax.policies.settings import PolicySettings
from amc_jax.protocols import Sampler
from amc_jax.search.setup import Setup
from amc_jax.solver.fingerprint import fingerprint
from amc_jax.store.folder import RunFolder
from amc_jax.util import files, imports, task_lists
from amc_jax.util.content import digest_of
from amc_jax.value import judge
from amc_jax.value.text import Template

COMMIT = "the backbone's hub commit"  # Stored, so that training resumes on the same weights.
_OPERATIONAL_ENV_KEYS = ("env.url", "env.slots", "env.timeout")
_log = logging.getLogger(__name__)

Find = Callable[[str], Source]
find_config = functools.partial(Source.find, config_only=True)


def choose_tasks(config: Config, suite: Suite, split: str, limit: int) -> list[Any]:
    if not config.tasks:
        tasks = suite.tasks(split)[: limit or None]
        require(tasks, f"The {split} split is empty. Name tasks with --config.tasks=...")
        return tasks
    tasks = []
    for entry in config.tasks:
        path = Path(entry)
        if path.is_file() or path.suffix.lower() in (".txt", ".csv", ".tsv", ".json", ".jsonl"):
            tasks += _tasks_in(path, suite)
        else:
            tasks.append(suite.task(entry))
    listed = len(tasks)
    tasks = list({str(task): task for task in tasks if task is not None}.values())[: limit or None]
    require(tasks, "The environment's filter leaves none of the listed tasks. Lower env.min_depth.")
    if len(tasks) < listed:
        _log.info(
            "Using %d of %d listed tasks, after repeats, filters and the limit.", len(tasks), listed
        )
    return tasks


def _tasks_in(path: Path, suite: Suite) -> list[Any]:
    entries = task_lists.read_list(path)
    require(entries, f"{path} lists no tasks.")
    tasks = []
    for line, name in entries:
        try:
            tasks.append(suite.task(name, path))
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return tasks


def setup(config: Config, suite: Suite, sampler: Sampler) -> Setup:
    prompt = system_prompt(config, suite)
    return Setup.of(
        suite.make, sampler, prompt, suite.stated_max_reward, timeout=config.env.timeout
    )


def system_prompt(config: Config, suite: Suite | None) -> str:
    return _prompt(config.prompts.agent, suite.system_prompt(config.prompts.style) if suite else "")


def template(config: Config, suite: Suite | None, layout: str | None) -> Template:
    briefing = _prompt(config.prompts.briefing, (suite or Suite).briefing)
    return Template(briefing, layout or "append", config.search.hidden_rewards)


def judge_prompt(config: Config, suite: Suite, key: str) -> str:
    if key == "foa":
        built_in = f"{judge.FOA} {judge.BRIEFLY}\n{suite.worked_examples}"
        return _prompt(config.prompts.foa, built_in.strip())
    return _prompt(config.prompts.zero_shot, judge.ZERO_SHOT)


def rating_prompt(config: Config) -> str:
    return _prompt(config.prompts.foa, judge.FOA)


def require_unseen(
    config: Config, path: Any, trained_on: tuple[str, ...], tasks: Iterable[Any]
) -> None:
    """Refuses to score a model on tasks that it has learned from, unless that is asked for."""
    seen = sorted(set(trained_on) & set(map(str, tasks)))
    require(
        not seen or config.evaluate.allow_seen or config.evaluate.split == "train",
        f"{path} has learned from {len(seen)} of these tasks, such as "
        f"{min(seen, default='')!r:.80}, so its score would be too kind. Evaluate other tasks, "
        "or ask for these with --config.evaluate.allow_seen=true.",
    )
    if seen:
        _log.warning(
            "%s was trained on %d of these tasks, so its score is too kind.", path, len(seen)
        )


def require_same_workspaces(folder: RunFolder, noted: Iterable[dict[str, str] | None]) -> None:
    """Refuses to go on from results whose agent began with other files."""
    distinct = {(one["folder"], one["digest"]): one for one in noted if one}
    refuse(
        f"{folder.path} holds results for other files",
        [f"{one['folder']} has changed" for one in distinct.values() if has_changed(one)],
        "Put the old files back to resume, or pick another --workdir.",
    )


def code_settings(paths: dict[str, str]) -> dict[str, str]:
    """Returns a digest of the user's code behind each key that holds an import path.

    Installed packages are left out, and so is a `get_config` in the same file.
    """
    found = {key: imports.resolve(path) for key, path in paths.items() if ":" in path}
    return {
        f"{key}'s code": digest_of(fingerprint(code, skipped="get_config"))
        for key, code in found.items()
        if not re.search("(site|dist)-packages", str(inspect.getmodule(code)))
    }


def _prompt(file: str, default: str) -> str:
    if not file:
        return default
    text = files.read_text(Path(file)).strip()
    require(text, f"The prompt file {file} is empty.")
    return text


def acting_settings(
    config: Config, policy: PolicySettings, role: str, find: Find | None = None
) -> dict[str, Any]:
    """The keys that decide what an agent does. Addresses, limits and prices may change freely."""
    env = {k: v for k, v in flatten(config.env, "env.") if k not in _OPERATIONAL_ENV_KEYS}
    return (
        env
        | {"env.name": config.env.name or DEFAULT_ENV}
        | code_settings({"env.name": config.env.label})
        | policy_settings(policy, role, find)
        | prompt_settings(config, "agent")
        | {
            "prompts.style": config.prompts.style,
            "search.max_steps": config.search.max_steps,
        }
    )


def policy_settings(policy: PolicySettings, role: str, find: Find | None = None) -> dict[str, Any]:
    keys = policy.acting
    if policy.local:
        source = (find or find_config)(policy.local)
        keys |= {"model": source.name, "weights": source.weights}
    code = code_settings({f"{role}.function": policy.function})
    return {f"{role}.{key}": setting for key, setting in keys.items()} | code


def prompt_settings(config: Config, *names: str) -> dict[str, str]:
    texts = {name: _prompt(getattr(config.prompts, name), "") for name in names}
    return {f"prompts.{n}": text and digest(text.encode()) for n, text in texts.items()}


def digest(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
