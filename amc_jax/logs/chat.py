"""Chats, with tool calls in any provider's style. Most other formats hold one."""

import json
import sys
from collections.abc import Iterator

from amc_jax.chat import replies
from amc_jax.chat.messages import (
    action_of,
    calls_in,
    is_system,
    observation_of,
    text_of,
    with_plain_calls,
)
from amc_jax.errors import require
from amc_jax.logs import styles, unread
from amc_jax.logs.billing import billing_of
from amc_jax.logs.entries import (
    Entry,
    Reading,
    Record,
    grade,
    ids_in,
    objects,
    text,
)
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files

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
_KNOWN_ROLES = {
    "system",
    "developer",
    "user",
    "assistant",
    "tool",
    "function",
    "observation",
    "exit",
}


def recognises(record: Record) -> bool:
    return "messages" in record and not record.get("turn_history")


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    yield from entries_for(record, objects(record, "messages"), reading)


def entries_for(record: Record, messages: list[Record], reading: Reading) -> Iterator[Entry]:
    """Yields a chat's entry, if it has one. `record` has the reward, the task and any error."""
    if reading.fields.reward:
        record = record | {"reward": grade(reading.named(reading.fields.reward)), "rewards": None}
    marked = any(message.get("reward") is not None for message in messages)
    if (record.get("error") or record.get("exception")) and not _is_rewarded(record):
        reading.left_out["ended in an error"] += 1
    elif str(record.get("reward_valid")).lower() == "false":
        reading.left_out["has a reward that is marked as not valid"] += 1
    elif record.get("reward") is None and record.get("rewards") is None and not marked:
        require("reward" in record, "the chat has no `reward` or `rewards`.")
        reading.left_out["was not scored"] += 1
    else:
        messages = styles.as_chat(messages, reading.unread)
        opening, turns = _turns(messages, reading)
        if not turns:
            reading.left_out["has no reply to a user"] += 1
            return
        trajectory = _trajectory(record, opening, turns, reading)
        require(
            any(step.reply or step.action for step in trajectory.steps),
            "all its replies are empty. Their text must be in `content`, and their fields are: "
            f"{', '.join(map(str, turns[0][0]))}.",
        )
        reading.unread.update(unread.in_chat(messages))
        yield Entry(
            trajectory,
            ids_in(record, *TASK_FIELDS),
            next((record[n] for n in _SET_FIELDS if isinstance(record.get(n), str)), ""),
            billing=billing_of(record, messages, [turn[0] for turn in turns]),
        )


def action_in(message: Record, reading: Reading) -> str:
    if reading.parse_action and not calls_in(message):
        return reading.parse_action(replies.spoken(text_of(message.get("content")))) or ""
    return action_of(message)


def _is_rewarded(record: Record) -> bool:
    return record.get("reward") is not None and files.number(record["reward"], "`reward`") > 0


def _turns(messages: list[Record], reading: Reading) -> tuple[list[Record], list[list[Record]]]:
    """The opening, and each reply with the messages after it. A greeting is part of the opening."""
    for role in sorted({message["role"] for message in messages} - _KNOWN_ROLES):
        reading.doubts[f"Messages with the unknown role {role!r:.40} are read as observations."] = (
            None
        )
    spoken = [message for message in messages if not is_system(message)]
    if not any(message["role"] == "user" for message in spoken):
        spoken = messages  # The system prompt is the whole task.
    opening: list[Record] = []
    turns: list[list[Record]] = []
    for message in spoken:
        is_asked = turns or any(earlier["role"] != "assistant" for earlier in opening)
        if message["role"] == "assistant" and is_asked and not message.get(styles.GIVEN):
            turns.append([message])
        else:
            (turns[-1] if turns else opening).append(message)
    return opening, turns


def _trajectory(
    record: Record, opening: list[Record], turns: list[list[Record]], reading: Reading
) -> Trajectory:
    steps = tuple(
        Step(
            text(reply.get("content"), reading),
            sys.intern(action_in(reply, reading)),
            sys.intern(observation_of(answers, reading.lost)),
            reward,
            _details(reply),
        )
        for (reply, *answers), reward in zip(turns, _rewards(record, turns), strict=True)
    )
    return Trajectory(None, sys.intern(observation_of(opening, reading.lost)), steps, True)


def _details(reply: Record) -> str:
    message = with_plain_calls(reply)
    return json.dumps({"message": message}) if "tool_calls" in message else ""


def _rewards(record: Record, turns: list[list[Record]]) -> list[float]:
    """Returns each step's reward, from `rewards` or the messages' own `reward`.

    A total `reward` tops up the last step.
    """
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
