"""Converts what earlier releases stored to today's shapes."""

import json
import re
from collections.abc import Mapping
from typing import Any

from amc_jax.util.content import digest_of

Record = dict[str, Any]

_ACTING = "solver:acting"  # The stage in which 0.3.0 and 0.4.0 kept a solver's last settings.
_ADOPTED = "solver:adopted"  # The stage that ties a solver's code to its earlier results.
NAMED_BY_TEXT = "solver:named by text"  # The same for 0.2.0, which named tasks by their text.
_SHORTEST_STALL = 5  # In steps. 0.3.0 gave an attempt up after one as long.


def config_section(section: Mapping[str, Any]) -> Record:
    """Leaves out the settings that a saved config of 0.4.0 listed as `unset`."""
    settings = dict(section.items())
    for name, (default, *_) in json.loads(settings.pop("unset", "{}")).items():
        if json.dumps(settings.get(name)) == json.dumps(default):
            del settings[name]
    return settings


def stages(manifest: Record) -> dict[str, Record]:
    """Returns the stages of `run.json`. 0.4.0 wrote "auto" for a setting that it would choose."""
    for settings in manifest["stages"].values():
        for key in ("train.learning_rate", "train.row_tokens"):
            if settings.get(key) == "auto":
                settings[key] = None
    return manifest["stages"]


def episode(record: Record) -> Any:
    """Returns a record of `episodes.jsonl`."""
    notes = record.get("auto")
    if notes is None or "spent" in notes:
        return record
    costs = notes.pop("costs", [()] * len(notes["rounds"]))
    notes |= {"spent": list(map(_spent, costs)), "attempts": [], "is_older": True}
    record["auto"] = {"kind": "LEARNING", "max_reward": None, "repetition": None} | notes
    return record


def paid(record: Record) -> Record:
    """Returns a record of `replies.jsonl`."""
    for key, note in record["results"].items():
        if key.startswith("round-"):
            note.setdefault("spent", _spent(note.pop("costs", ())))
            note.setdefault("invites_forks", True)
        elif key == "plan":
            note["plan"] = _plan(note["plan"])
        elif key.startswith("plan-"):
            record["results"][key] = _plan(note)
    return record


def _plan(plan: Record) -> Record:
    """Converts a solver's plan. Before 0.4.0 it had no prospects, and gave up by another rule."""
    if "gives_up" in plan:
        return plan
    gives_up, growth, _, is_proven = (
        plan["giving_up"] if "prospects" in plan else (False, 0, 0, False)
    )
    kept = "kind approach model dense plain is_control tests_value attempt_cost particle_share"
    settings = {key: plan[key] for key in [*kept.split(), "longest_win"] if key in plan}
    giving_up = {"gives_up": gives_up, "growth": growth, "is_proven": is_proven}
    return settings | giving_up | {"prospects": plan.get("prospects")}


def _spent(costs: Any) -> list[Any]:
    """0.2.0 stored no costs, and 0.3.0 split an attempt's by its longest stall."""
    if not costs:
        return []
    cost, by_stall, *flags = costs
    return [cost, 0.0, sum(by_stall[_SHORTEST_STALL:]), *flags]


def task_of(record: Mapping[str, Any]) -> str:
    """Returns an episode's task. A solver of 0.2.0 added a count to the name of a repeat."""
    task = str(record["task"])
    return task if "episode" in record else re.sub(r" \(time \d+\)$", "", task)


def solver_heirs(
    stages: Mapping[str, Record], fixed: Record, settings: str, code: Record
) -> dict[str, Record]:
    """Returns the stages that say which solver gets the results of earlier releases.

    Those stored too few settings to tell, so the first solver to match them is taken for theirs.
    """
    is_older = _ACTING not in stages and stages.get("solver", {}).items() >= fixed.items()
    heirs: dict[str, Record] = {NAMED_BY_TEXT: {"settings": settings if is_older else None}}
    if _ACTING in stages:
        heirs[_ADOPTED] = code
    return {stage: stages.get(stage, heir) for stage, heir in heirs.items()}


def earlier_solver_name(
    stages: Mapping[str, Record], fixed: Record, acting: Record, code: Record
) -> str | None:
    """Returns the digest of settings by which 0.3.0 or 0.4.0 named this solver's results.

    Their digest of an environment cannot be computed any more. So the first `code` that opens the
    folder is taken for the one that last used it, unless the stored digest of its source differs.
    """
    last, first = stages.get(_ACTING), stages.get(_ADOPTED, code)
    if not last or any(first.get(name) != code.get(name) for name in ("call", "policy function")):
        return None

    def name_of(settings: Record) -> str:
        return digest_of([ascii(sorted((fixed | settings).items()))])

    sources = stages.get("solver:first editions", {})
    settings = acting | {"environment": last["environment"]}
    if "solve" in stages:  # The command passed an assumed full score, and checks a stated one.
        settings["max_reward"] = last["max_reward"]
    name = name_of(settings)
    if sources and name_of(last) not in sources:  # Its source had been edited.
        if settings != last:
            return None
        name = next(iter(sources))
    source = sources.get(name, first)
    if name == name_of(last) and list(sources.values()).count(source) > 1:
        return None  # One program has passed several arguments, and any of them may be asking.
    edited = {k: code[k] for k in ("environment", "policy's weights") if code[k] != source[k]}
    return digest_of([name, ascii(edited)]) if edited else name
