"""Harbor's ATIF: a trajectory inside a record that has its reward."""

import json
from collections.abc import Iterator
from typing import Any

from amc_jax.chat.messages import text_of
from amc_jax.errors import require_choice
from amc_jax.logs import chat, styles
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, field, objects, within
from amc_jax.util import files


def recognises(record: Record) -> bool:
    trajectory = record.get("trajectory", record)
    steps = within(trajectory, "steps")
    is_atif = are_objects(steps) and bool(steps) and all("source" in step for step in steps)
    return is_atif or ({"trial_name", "task_name", "trajectory"} <= record.keys() and not steps)


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if not (record.keys() & {"trajectory", "reward", "verifier_result"} or reading.fields.reward):
        reading.left_out["has no reward, since no result.json lies beside its agent folder"] += 1
        return
    trajectory = record.get("trajectory", record) or {}
    steps = objects(trajectory, "steps") if trajectory.get("steps") else []
    run = {
        "task": record.get("task_name", record.get("task")),
        "reward": record["reward"] if "reward" in record else _verified(record, reading),
        "error": record.get("exception_info") and not record.get("verifier_result"),
        "reward_valid": next(
            (
                r["reward_valid"]
                for r in (record, record.get("verifier_result") or {})
                if "reward_valid" in r
            ),
            True,
        ),
        "model": within(trajectory, "agent.model_name")
        or within(record, "agent_info.model_info.name"),
        "usage": _usage(record, trajectory, steps),
    }
    if helpers := trajectory.get("subagent_trajectories"):
        reading.lost["trajectory of a subagent"] += len(helpers)
    yield from chat.entries_for(run, [m for step in steps for m in _messages(step)], reading)


def _verified(record: Record, reading: Reading) -> Any:
    rewards = within(record, "verifier_result.rewards") or {}
    if "reward" not in rewards and len(rewards) > 1:
        reading.doubts[f"Of the rewards {', '.join(rewards)}, the first counts."] = None
    return rewards.get("reward", next(iter(rewards.values()), None))


def _usage(record: Record, trajectory: Record, steps: list[Record]) -> Record:
    """The trajectory's own totals, or else the trial's, or else the sum over its steps."""

    def total(name: str, in_trial: str) -> Any:
        each = [n for step in steps if (n := within(step, f"metrics.{name}")) is not None]
        return (
            within(trajectory, f"final_metrics.total_{name}")
            or within(record, f"agent_result.{in_trial}")
            or sum(files.number(n, f"`{name}`") for n in each)
        )

    return {
        "prompt_tokens": total("prompt_tokens", "n_input_tokens"),
        "completion_tokens": total("completion_tokens", "n_output_tokens"),
        "cost": total("cost_usd", "cost_usd"),
    }


def _messages(step: Record) -> Iterator[Record]:
    """Context that was copied from another trajectory was not written in this one."""
    source = str(field(step, "source")).strip().lower()
    require_choice("step source", source, ("system", "user", "agent"))
    if source != "agent" or step.get("is_copied_context"):
        yield {"role": "system" if source == "system" else "user", "content": step.get("message")}
    else:
        calls = [
            {
                "id": call.get("tool_call_id", ""),
                "type": "function",
                "function": {
                    "name": call.get("tool_name") or field(call, "function_name"),
                    "arguments": json.dumps(call.get("arguments") or {}, ensure_ascii=False),
                },
            }
            for call in (objects(step, "tool_calls") if step.get("tool_calls") else ())
        ]
        thinking = step.get("reasoning_content")
        said = (f"<think>{thinking}</think>" if thinking else "") + text_of(step.get("message"))
        is_scripted = step.get("llm_call_count") in (0, "0")
        yield {
            "role": "assistant",
            "content": said,
            "tool_calls": calls,
            "model": step.get("model_name"),
            styles.GIVEN: is_scripted,
        }
    for result in within(step, "observation.results") or ():
        yield {"role": "tool", "content": result.get("content")}
