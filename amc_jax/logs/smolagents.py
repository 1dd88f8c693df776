"""The steps of a smolagents run. Each holds what the model was sent, and what it answered."""

import itertools
from collections.abc import Iterator

from amc_jax.logs import chat
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, objects

_REPLY, _ROLES = "model_output_message", {"tool-call": "assistant", "tool-response": "user"}


def recognises(record: Record) -> bool:
    return are_objects(record.get("steps")) and any(_REPLY in step for step in record["steps"])


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    messages: list[Record] = []
    for step in objects(record, "steps"):
        if step.get(_REPLY):
            sent = [
                message | {"role": _ROLES.get(message["role"], message["role"])}
                for message in objects(step, "model_input_messages")
            ]
            newest = itertools.takewhile(lambda m: m["role"] != "assistant", reversed(sent))
            messages += [*reversed(list(newest)), step[_REPLY] | {"usage": step.get("token_usage")}]
    yield from chat.entries_for(record, messages, reading)
