"""verifiers: the prompts and completions of its early releases, and the traces of later ones."""

from collections.abc import Iterator
from typing import Any

from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, field, objects, within
from amc_jax.plumbing import files


def recognises(record: Record) -> bool:
    return (
        {"prompt", "completion"} <= record.keys()
        or "traces" in record
        or {"nodes", "task"} <= record.keys()
    )


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "completion" in record:
        messages = _as_chat(record["prompt"], "user") + _as_chat(record["completion"], "assistant")
        # Here `task` names the set of tasks.
        scored = {name: value for name, value in record.items() if name != "task"}
        yield from chat.entries_for(scored | {"task_set": record.get("task")}, messages, reading)
        return
    traces = objects(record, "traces") if "traces" in record else [record]
    if not traces:
        reading.left_out["ended in an error"] += 1
    for trace in traces:
        if within(trace, "agent.trainable") is False:
            reading.left_out["is a judge's or a simulated user's"] += 1
            continue
        rewards = list((trace.get("rewards") or {}).values())
        scored = {
            "task_id": next(
                (
                    i
                    for i in (within(trace, "task.data.idx"), within(trace, "task.key"))
                    if i is not None
                ),
                None,
            ),
            "task_set": within(record, "env.id") or within(trace, "task.type"),
            "error": trace.get("ok") is False,
            "reward": sum(map(_weighted, rewards)) if rewards and None not in rewards else None,
        }
        yield from chat.entries_for(scored, _main_branch(objects(trace, "nodes"), reading), reading)


def _as_chat(messages: Any, role: str) -> list[Record]:
    return (
        messages
        if are_objects(messages)
        else [{"role": role, "content": messages}] * bool(messages)
    )


def _weighted(reward: Any) -> float:
    return files.number(field(reward, "score"), "`score`") * files.number(
        reward.get("weight", 1), "`weight`"
    )


def _main_branch(nodes: list[Record], reading: Reading) -> list[Record]:
    """From the root to the newest message."""
    branch, index = [], len(nodes) - 1
    while index >= 0:
        branch.append(field(nodes[index], "message"))
        parent = nodes[index].get("parent")
        index = -1 if parent is None else min(int(files.number(parent, "`parent`")), index - 1)
    if len(nodes) > len(branch):
        reading.lost["message on a side branch"] += len(nodes) - len(branch)
    return branch[::-1]
