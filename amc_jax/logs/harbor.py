"""Harbor's job folders. Each trial has its reward in one file, and its ATIF steps in others."""

from collections.abc import Iterator
from pathlib import Path

from amc_jax.errors import require
from amc_jax.logs.entries import Reading, Record, objects
from amc_jax.util import files

JOB_FILES = ("config.json", "lock.json", "result.json")
_RESULTS, _TRAJECTORY = ("result.json", "results.json"), Path("agent", "trajectory.json")
_TRIAL_PARTS = (_TRAJECTORY, Path("trial.log"), Path("exception.txt"))


def result_in(folder: Path) -> Path | None:
    """The result file, if the folder is a trial's."""
    is_trial = any((folder / name).exists() for name in _TRIAL_PARTS)
    return next((folder / n for n in _RESULTS if is_trial and (folder / n).is_file()), None)


def result_for(path: Path) -> Path | None:
    """The result file, if `path` is that or the trajectory of a trial."""
    if path.match(str(_TRAJECTORY)):
        return result_in(path.parent.parent)
    return path if path.name in _RESULTS and result_in(path.parent) == path else None


def records_in(result: Path, reading: Reading) -> Iterator[tuple[str, Record]]:
    with reading.one_record():
        yield "its trial", _whole_trial(result)


def _whole_trial(result: Path) -> Record:
    """The result, with the whole trajectory inside it."""
    trial = _object_in(result)
    stages = [Path("steps", Path(s["step_name"]).name) for s in trial.get("step_results") or ()]
    parts = [
        part for stage in stages or [Path()] for part in _parts(result.parent / stage / _TRAJECTORY)
    ]
    whole = parts[0] if parts else {}
    if parts[1:]:  # A later part starts with a copy of what went before.
        later = [
            s for p in parts[1:] for s in objects(p, "steps") if not s.get("is_copied_context")
        ]
        whole |= {"steps": objects(whole, "steps") + later, "final_metrics": None}
    return trial | {"trajectory": whole}


def _parts(path: Path) -> Iterator[Record]:
    """An agent that summarises its history goes on in another file."""
    seen: set[Path] = set()
    while path not in seen and (seen or path.is_file()):
        seen.add(path)
        yield (part := _object_in(path))
        path = path.with_name(Path(part.get("continued_trajectory_ref") or path).name)


def _object_in(path: Path) -> Record:
    found = [record for _, record in files.read_records(path)]
    require(len(found) == 1 and isinstance(found[0], dict), f"{path} must hold one JSON object.")
    return found[0]
