"""ShareGPT conversations as AgentGym writes them, and the results of the paper's code."""

import itertools
from collections.abc import Iterator

from amc_jax.errors import require
from amc_jax.logs import chat, styles
from amc_jax.logs.entries import Entry, Reading, Record, field, ids_in, objects, text
from amc_jax.trajectory import Step, Trajectory
from amc_jax.util import files


def recognises(record: Record) -> bool:
    return "conversations" in record or ("trajectories" in record and "task_id" in record)


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    if "conversations" in record:
        scored = (
            record
            if "reward" in record or "success" not in record
            else record | {"reward": record["success"]}
        )
        turns = _after_the_rules(objects(record, "conversations"))
        if any(_loss(turn) == "true" for turn in turns):
            turns = [turn | {styles.GIVEN: _loss(turn) == "false"} for turn in turns]
        yield from chat.entries_for(scored, turns, reading)
        return
    for number, result in enumerate(objects(record, "trajectories"), 1):
        if not result.get("is_peak_tracker"):  # That is a copy from the middle of an episode.
            with reading.one_record(f"trajectory {number}", result):
                yield Entry(_authors(result, reading), ids_in(record, "task_id"))


def _after_the_rules(turns: list[Record]) -> list[Record]:
    """AgentGym opens on its system prompt and a fixed acknowledgement."""
    acknowledged = len(turns) > 2 and _loss(turns[1]) == "false"
    return turns[2:] if acknowledged else turns


def _loss(turn: Record) -> str:
    return str(turn.get("loss")).lower()


def _authors(result: Record, reading: Reading) -> Trajectory:
    history = _after_the_rules(objects(result, "history"))
    require(history, "`history` is empty.")
    turns, running = [], [0.0]
    for before, turn in itertools.pairwise(history):
        if field(turn, "from") == "human":
            # A forced purchase is an observation with no reply before it.
            forced = field(before, "from") != "gpt"
            reply = "" if forced else text(field(before, "value"), reading)
            action = "click[Buy Now]" if forced else chat.action_in({"content": reply}, reading)
            turns.append((reply, action, text(field(turn, "value"), reading)))
            running.append(files.number(turn.get("reward", running[-1]), "`reward`"))
    running[-1] = files.number(field(result, "reward"), "`reward`")
    rewards = [after - before for before, after in itertools.pairwise(running)]
    steps = tuple(Step(*turn, reward) for turn, reward in zip(turns, rewards, strict=True))
    return Trajectory(None, text(field(history[0], "value"), reading), steps, done=True)
