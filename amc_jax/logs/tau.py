"""tau-bench and tau2-bench."""

from collections.abc import Iterator
from pathlib import Path

from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, field, objects, within
from amc_jax.util import files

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
    for number, run in enumerate(objects(record, "simulations"), 1):
        with reading.one_record(f"simulation {number}", run):
            yield from _read_simulation(run, record, reading)


def index_in(folder: Path) -> Path | None:
    """Finds tau2's index, which holds what the simulations in separate files share."""
    index = folder / "results.json"
    return index if index.is_file() and (folder / "simulations").is_dir() else None


def records_in(index: Path, reading: Reading) -> Iterator[tuple[str, Record]]:
    shared = next((r for _, r in files.read_records(index) if isinstance(r, dict)), {})
    paths = sorted((index.parent / "simulations").glob("[!.]*.json"))
    if not paths:
        yield "line 1", shared
    listed = {f"{within(run, 'id')}.json" for run in shared.get("simulation_index") or ()}
    for name in sorted(listed - {path.name for path in paths}):
        reading.faults.append(f"{index} lists simulations/{name}, which is missing.")
    for path in paths:
        reading.where = str(index)
        with reading.one_record():
            runs = [run for _, run in files.read_records(path)]
            yield f"simulations/{path.name}", {"info": shared.get("info"), "simulations": runs}


def _read_simulation(run: Record, results: Record, reading: Reading) -> Iterator[Entry]:
    domain = str(within(results, "info.environment_info.domain_name") or "")
    scored = {
        "task_id": field(run, "task_id"),
        "domain": domain,
        "model": within(results, "info.agent_info.llm"),
        "usage": {"cost": run.get("agent_cost")},
        "reward": within(run, "reward_info.reward"),
        "error": run.get("termination_reason") in _NOT_THE_AGENTS,
    }
    messages = objects(run, "messages") if run.get("messages") else []
    for entry in chat.entries_for(scored, list(filter(_is_seen, messages)), reading):
        entry.essence = domain
        yield entry


def _is_seen(message: Record) -> bool:
    """Returns whether the agent saw a message. It never sees the user's own tool calls."""
    return message.get("requestor") != "user" and not (
        message.get("role") == "user" and message.get("tool_calls")
    )
