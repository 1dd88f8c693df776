"""tau-bench and tau2-bench."""

from collections.abc import Iterator

from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, field, objects, within

_NOT_THE_AGENTS = ("infrastructure_error", "unexpected_error", "user_error")


def recognises(record: Record) -> bool:
    return "traj" in record or "simulations" in record


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "traj" in record:
        run = record | {"error": within(record, "info.error")}
        for entry in chat.entries_for(run, objects(record, "traj"), reading):
            # A simulated user words each opening anew, but its own instruction is the task's.
            entry.essence = str(within(record, "info.task.instruction") or "")
            yield entry
        return
    domain = str(within(record, "info.environment_info.domain_name") or "")
    for run in objects(record, "simulations"):
        scored = {
            "task_id": field(run, "task_id"),
            "domain": domain,
            "model": within(record, "info.agent_info.llm"),
            "reward": within(run, "reward_info.reward"),
            "error": run.get("termination_reason") in _NOT_THE_AGENTS,
        }
        messages = objects(run, "messages") if run.get("messages") else []
        for entry in chat.entries_for(scored, list(filter(_is_seen, messages)), reading):
            entry.essence = domain
            yield entry


def _is_seen(message: Record) -> bool:
    """In some domains the user has tools, whose calls and results the agent never sees."""
    return message.get("requestor") != "user" and not (
        message.get("role") == "user" and message.get("tool_calls")
    )
