"""verifiers: the prompts and completions of its early releases, and the traces of later ones."""

from collections.abc import Iterator
from typing import Any

from amc_jax.logs import billing, chat, styles
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, field, objects, within
from amc_jax.util import files


def recognises(record: Record) -> bool:
    return (
        {"prompt", "completion"} <= record.keys()
        or "traces" in record
        or {"nodes", "task"} <= record.keys()
    )


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "completion" in record:
        prompt = [m | {styles.GIVEN: True} for m in _as_chat(record["prompt"], "user")]
        messages = prompt + _as_chat(record["completion"], "assistant")
        # Here `task` names the set of tasks.
        scored = {name: value for name, value in record.items() if name != "task"}
        yield from chat.entries_for(scored | {"task_set": record.get("task")}, messages, reading)
        return
    traces = objects(record, "traces") if "traces" in record else [record]
    if not traces:
        reading.left_out["ended in an error"] += 1
    for number, trace in enumerate(traces, 1):
        with reading.one_record(f"trace {number}", trace):
            yield from _read_trace(trace, record, reading)


def _read_trace(trace: Record, episode: Record, reading: Reading) -> Iterator[Entry]:
    if within(trace, "agent.trainable") is False:
        reading.left_out["is a judge's or a simulated user's"] += 1
        return
    rewards, calls = list((trace.get("rewards") or {}).values()), trace.get("calls") or []
    ids = (within(trace, "task.data.idx"), within(trace, "task.key"))
    scored = {
        "task_id": next((name for name in ids if name is not None), None),
        "task_set": within(episode, "env.id") or within(trace, "task.type"),
        "error": trace.get("ok") is False,
        "reward": sum(map(_weighted, rewards)) if rewards and None not in rewards else None,
        "model": within(calls, "0.model"),
        "usage": {
            "total_tokens": sum(map(billing.tokens_in, calls)),
            "cost": sum(map(billing.dollars_in, calls)),
        },
    }
    yield from chat.entries_for(scored, _main_branch(objects(trace, "nodes"), reading), reading)


def _as_chat(messages: Any, role: str) -> list[Record]:
    return (
        messages
        if are_objects(messages)
        else ([{"role": role, "content": messages}] if messages else [])
    )


def _weighted(reward: Any) -> float:
    return files.number(field(reward, "score"), "`score`") * files.number(
        reward.get("weight", 1), "`weight`"
    )


def _main_branch(nodes: list[Record], reading: Reading) -> list[Record]:
    """Returns the messages from the root to the newest one."""
    branch, index = [], len(nodes) - 1
    is_marked = any("sampled" in node for node in nodes)
    while index >= 0:
        is_given = is_marked and not nodes[index].get("sampled")
        branch.append(field(nodes[index], "message") | {styles.GIVEN: is_given})
        parent = nodes[index].get("parent")
        index = -1 if parent is None else min(int(files.number(parent, "`parent`")), index - 1)
    if len(nodes) > len(branch):
        reading.lost["message on a side branch"] += len(nodes) - len(branch)
    return branch[::-1]
