"""Chats, with tool calls in any provider's style. Most other formats hold one."""

import contextlib
import json
import sys
from collections.abc import Iterator

from amc_jax import chats, replies
from amc_jax.errors import InputError, require
from amc_jax.logs.entries import (
    Billing,
    Entry,
    Reading,
    Record,
    are_objects,
    field,
    ids_in,
    objects,
    text,
    within,
)
from amc_jax.plumbing import files
from amc_jax.trajectory import Step, Trajectory

TASK_FIELDS = (
    "task",
    "task_id",
    "example_id",
    "problem_id",
    "instance_id",
    "question_id",
    "item_id",
    "id",
)
_SET_FIELDS = (
    "task_set",
    "dataset",
    "benchmark",
    "domain",
    "env_id",
    "env",
    "environment",
    "data_source",
)
_KNOWN_ROLES = {"system", "developer", "user", "assistant", "tool", "function", "observation"}
_ROLES = {
    "human": "user",
    "gpt": "assistant",
    "ai": "assistant",
    "model": "assistant",
    "agent": "assistant",
}


def recognises(record: Record) -> bool:
    return "messages" in record and not record.get("turn_history")


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    yield from entries_for(record, objects(record, "messages"), reading)


def entries_for(record: Record, messages: list[Record], reading: Reading) -> Iterator[Entry]:
    """One or none. `record` has the reward, the task and any error."""
    marked = any(message.get("reward") is not None for message in messages)
    if (record.get("error") or record.get("exception")) and not _is_rewarded(record):
        reading.left_out["ended in an error"] += 1
    elif record.get("reward") is None and record.get("rewards") is None and not marked:
        require("reward" in record, "the chat has no `reward` or `rewards`.")
        reading.left_out["was not scored"] += 1
    elif trajectory := _trajectory(record, messages, reading):
        task_set = next((record[n] for n in _SET_FIELDS if isinstance(record.get(n), str)), "")
        yield Entry(
            trajectory, ids_in(record, *TASK_FIELDS), task_set, billing=_billing(record, messages)
        )
    else:
        reading.left_out["has no reply to a user"] += 1


def action_in(message: Record, reading: Reading) -> str:
    if reading.parse_action and not chats.calls_in(message):
        return reading.parse_action(replies.spoken(chats.text_of(message.get("content")))) or ""
    return chats.action_of(message)


def _billing(record: Record, messages: list[Record]) -> Billing:
    """From the run's `usage`, or else from its replies'. A count that is no number is none."""

    def total(*names: str) -> float:
        replies = [message for message in messages if message.get("role") == "assistant"]
        for holders in ([record], replies):
            for name in names:
                with contextlib.suppress(InputError):
                    counts = [files.number(within(h, f"usage.{name}"), name) for h in holders]
                    return max(0, sum(counts))
        return 0

    tokens = total("total_tokens") or (
        total("prompt_tokens", "input_tokens") + total("completion_tokens", "output_tokens")
    )
    model = record.get("model") or record.get("model_name")
    system = (chats.text_of(m.get("content")) for m in messages if chats.is_system(m))
    return Billing(
        model if isinstance(model, str) else "",
        tokens or None,
        total("cost") or None,
        sys.intern("".join(system)),
    )


def _is_rewarded(record: Record) -> bool:
    return record.get("reward") is not None and files.number(record["reward"], "`reward`") > 0


def _trajectory(record: Record, messages: list[Record], reading: Reading) -> Trajectory | None:
    """A reply is a step, and the messages after it are its observation. A greeting is neither."""
    messages = [_plain(message) for message in messages]
    for role in sorted({message["role"] for message in messages} - _KNOWN_ROLES):
        reading.doubts[f"Messages with the unknown role {role!r:.40} are read as observations."] = (
            None
        )
    spoken = [message for message in messages if not chats.is_system(message)]
    if not any(message["role"] == "user" for message in spoken):
        spoken = messages  # The system prompt is the whole task.
    opening: list[Record] = []
    turns: list[list[Record]] = []
    for message in spoken:
        is_asked = turns or any(earlier["role"] != "assistant" for earlier in opening)
        if message["role"] == "assistant" and is_asked:
            turns.append([message])
        else:
            (turns[-1] if turns else opening).append(message)
    if not turns:
        return None
    steps = tuple(
        Step(
            text(reply.get("content"), reading),
            sys.intern(action_in(reply, reading)),
            sys.intern(chats.observation_of(answers, reading.lost)),
            reward,
            _details(reply),
        )
        for (reply, *answers), reward in zip(turns, _rewards(record, turns), strict=True)
    )
    return Trajectory(None, sys.intern(chats.observation_of(opening, reading.lost)), steps, True)


def _plain(message: Record) -> Record:
    """ShareGPT's names, and the items of the Responses API, as chat messages."""
    kind = message.get("type")
    if "role" not in message and kind in ("function_call", "function_call_output"):
        is_call = kind == "function_call"
        return (
            {"role": "assistant", "content": [message]}
            if is_call
            else {"role": "tool", "content": message.get("output")}
        )
    role = str(message.get("role") or message.get("from") or field(message, "role")).strip().lower()
    content = message.get("content", message.get("value"))
    if role == "function_call":
        return {"role": "assistant", "content": None, "function_call": content}
    require(
        content is not None or not are_objects(message.get("parts")),
        "a message has `parts` and no `content`. Convert it to the OpenAI format.",
    )
    return message | {"role": _ROLES.get(role, role), "content": content}


def _details(reply: Record) -> str:
    calls = [
        {
            "id": call.id,
            "type": "function",
            "function": {"name": call.name, "arguments": call[len(call.name) + 1 : -1]},
        }
        for call in chats.calls_in(reply)
    ]
    message = {"role": "assistant", "content": chats.text_of(reply.get("content")) or None}
    return json.dumps({"message": message | {"tool_calls": calls}}) if calls else ""


def _rewards(record: Record, turns: list[list[Record]]) -> list[float]:
    """From `rewards`, or the messages' own `reward`. A total `reward` tops up the last step."""
    listed, total = record.get("rewards"), record.get("reward")
    if isinstance(listed, list) or (listed is not None and total is None):
        require(
            isinstance(listed, list) and len(listed) == len(turns),
            f"`rewards` must list one number for each of the {len(turns)} assistant messages.",
        )
        rewards = [files.number(reward, "`rewards`") for reward in listed]
    else:
        marked = [[m["reward"] for m in turn if m.get("reward") is not None] for turn in turns]
        rewards = [sum((files.number(r, "`reward`") for r in turn), 0.0) for turn in marked]
    if total is not None:
        rewards[-1] = files.number(total, "`reward`") - sum(rewards[:-1])
    return rewards
