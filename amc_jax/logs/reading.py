"""Training data from our JSON Lines, OpenAI-format chat logs, or the paper's results files."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from amc_jax import files, replies
from amc_jax.errors import InputError, require
from amc_jax.protocols import derive_seed
from amc_jax.store.records import TRAJECTORY_VERSION
from amc_jax.trajectory import Rollout, Step, Trajectory


def read_rollouts(path: Path) -> list[Rollout]:
    rollouts: list[Rollout] = []
    for line, record in files.read_records(path):
        try:
            rollouts += rollouts_in(record)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    require(rollouts, f"{path} holds no trajectories.")
    return rollouts


def rollouts_in(record: Any) -> Iterator[Rollout]:
    require(isinstance(record, dict), f"a record must be a JSON object, not {record!r:.60}.")
    if "steps" in record:
        yield _ours(record)
    elif "messages" in record:
        yield Rollout(_chat(record))
    elif "trajectories" in record:
        for entry in _objects(record, "trajectories"):
            if not entry.get("is_peak_tracker"):  # That is a copy from the middle of an episode.
                yield Rollout(_authors(_task(_field(record, "task_id")), entry))
    else:
        raise InputError(
            "a record needs `steps`, `messages` or `trajectories`. See docs/formats.md."
        )


def _ours(record: dict[str, Any]) -> Rollout:
    files.check_version({"version": 1} | record, TRAJECTORY_VERSION, "the record")
    steps = tuple(
        Step(
            _text(step.get("reply") or ""),
            _text(_field(step, "action")),
            _text(_field(step, "observation")),
            files.number(_field(step, "reward"), "`reward`"),
            _text(step.get("details")),
        )
        for step in _objects(record, "steps")
    )
    done = str(record.get("done", True)).lower() in ("true", "1")
    task, instruction = _task(_field(record, "task")), _text(_field(record, "instruction"))
    branch_at = record.get("branch_at")
    return Rollout(
        Trajectory(task, instruction, steps, done),
        None if branch_at is None else int(files.number(branch_at, "`branch_at`")),
    )


def _chat(record: dict[str, Any]) -> Trajectory:
    """Assistant messages are turns. The user and tool messages after one are its observation."""
    messages = [
        m for m in _objects(record, "messages") if _field(m, "role") not in ("system", "developer")
    ]
    opening: list[str] = []
    turns: list[tuple[dict[str, Any], list[dict[str, Any]]]] = []
    for message in messages:
        if message["role"] == "assistant":
            turns.append((message, []))
        elif turns:
            turns[-1][1].append(message)
        else:
            opening.append(_text(message.get("content")))
    require(opening and turns, "`messages` needs a user message and then an assistant message.")
    rewards = _step_rewards(record, [[reply, *answers] for reply, answers in turns])
    steps = tuple(
        Step(
            _text(reply.get("content")),
            _action(reply),
            _text("\n".join(_text(answer.get("content")) for answer in answers)),
            reward,
        )
        for (reply, answers), reward in zip(turns, rewards, strict=True)
    )
    instruction = _text("\n".join(opening))
    task = record.get("task", record.get("task_id", f"chat-{derive_seed(instruction):x}"))
    return Trajectory(_task(task), instruction, steps, done=True)


def _action(message: dict[str, Any]) -> str:
    if not message.get("tool_calls"):
        return replies.parse_action(_text(message.get("content")))
    calls = (_field(call, "function") for call in _objects(message, "tool_calls"))
    return "; ".join(f"{_field(call, 'name')}({call.get('arguments', '')})" for call in calls)


def _step_rewards(record: dict[str, Any], turns: list[list[dict[str, Any]]]) -> list[float]:
    """From `rewards`, or the messages' own `reward`. A total `reward` tops up the last step."""
    if "rewards" in record:
        require(
            isinstance(record["rewards"], list) and len(record["rewards"]) == len(turns),
            f"`rewards` must list one number for each of the {len(turns)} assistant messages.",
        )
        rewards = [files.number(reward, "`rewards`") for reward in record["rewards"]]
    else:
        marked = [[m["reward"] for m in turn if m.get("reward") is not None] for turn in turns]
        require(any(marked) or "reward" in record, "the chat has no `reward` or `rewards`.")
        rewards = [sum((files.number(r, "`reward`") for r in turn), 0.0) for turn in marked]
    if "reward" in record:
        rewards[-1] = files.number(record["reward"], "`reward`") - sum(rewards[:-1])
    return rewards


def _authors(task: int | str, entry: dict[str, Any]) -> Trajectory:
    history = _objects(entry, "history")
    if len(history) > 2 and str(history[1].get("loss")).lower() == "false":
        history = history[2:]  # The system prompt and its acknowledgement.
    require(history, "`history` is empty.")
    turns, running = [], [0.0]
    for before, turn in itertools.pairwise(history):
        if _field(turn, "from") == "human":
            # A forced purchase is an observation with no reply before it.
            reply = _text(_field(before, "value")) if _field(before, "from") == "gpt" else ""
            action = replies.parse_action(reply) if before["from"] == "gpt" else "click[Buy Now]"
            turns.append((reply, action, _text(_field(turn, "value"))))
            running.append(files.number(turn.get("reward", running[-1]), "`reward`"))
    running[-1] = files.number(_field(entry, "reward"), "`reward`")
    rewards = [after - before for before, after in itertools.pairwise(running)]
    steps = tuple(Step(*turn, reward) for turn, reward in zip(turns, rewards, strict=True))
    return Trajectory(task, _text(_field(history[0], "value")), steps, done=True)


def _field(record: Any, name: str) -> Any:
    if not isinstance(record, dict) or name not in record:
        raise InputError(f"`{name}` is missing from {record!r:.80}.")
    return record[name]


def _objects(record: dict[str, Any], name: str) -> list[dict[str, Any]]:
    items = _field(record, name)
    require(
        isinstance(items, list) and all(isinstance(item, dict) for item in items),
        f"`{name}` must be a list of objects.",
    )
    return items


def _task(value: Any) -> int | str:
    name = files.plain_entry(value)
    return int(name) if name.isdecimal() and name == str(int(name)) else name


def _text(content: Any) -> str:
    """Texts repeat across trajectories, so equal ones share their memory."""
    if isinstance(content, list) and all(isinstance(part, dict) for part in content):
        content = "".join(str(part.get("text") or "") for part in content)
    if isinstance(content, (dict, list)):
        raise InputError(f"expected text, not {content!r:.60}.")
    return sys.intern("" if content is None else str(content))
