"""inspect_ai, as JSON and as the zip archive that it calls `.eval`."""

import functools
import io
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zstandard

from amc_jax.errors import InputError, require
from amc_jax.logs import chat, styles
from amc_jax.logs.entries import Entry, Reading, Record, are_objects, field, grade, objects, within
from amc_jax.util import files

_ZSTANDARD = 93  # Its method in a zip file, which Python reads only from 3.14.
_ATTACHMENT = "attachment://"


def recognises(record: Record) -> bool:
    return are_objects(record.get("samples")) and (
        "eval" in record or all("epoch" in s for s in record["samples"])
    )


def read(record: Record, reading: Reading) -> Iterator[Entry]:
    for number, sample in enumerate(objects(record, "samples"), 1):
        with reading.one_record(f"sample {number}", sample):
            yield from _read_sample(sample, record, reading)


def _read_sample(sample: Record, log: Record, reading: Reading) -> Iterator[Entry]:
    scores = sample.get("scores") or {}
    if scores and not reading.fields.reward:
        scorer = _first_scorer(log)
        if others := [name for name in scores if name != scorer]:
            reading.doubts[f"The score {scorer} is the reward, and not {', '.join(others)}."] = None
        scores = scores.get(scorer)
    score = within(scores, "value")
    scored = {
        "task_id": field(sample, "id"),
        "task_set": within(log, "eval.task"),
        "reward": None if sample.get("error") else grade(score),
        "error": sample.get("error"),
        "model": (model := within(log, "eval.model")),
        "usage": (sample.get("model_usage") or {}).get(model),
    }
    messages = _attached(objects(sample, "messages"), sample.get("attachments") or {})
    is_marked = any(message.get("source") == "generate" for message in messages)
    for message in messages:
        source = message.get("source")
        message[styles.GIVEN] = source == "input" or (is_marked and source != "generate")
        if error := within(message, "error.message"):  # The model gets this in place of a result.
            message["content"] = f"Error: {error}"
    yield from chat.entries_for(scored, messages, reading)


def _first_scorer(log: Record) -> str:
    """The log's, so that a sample which lacks it is not scored on another scale."""
    declared = within(log, "results.scores.0.scorer") or within(log, "eval.scorers.0.name")
    return declared or next(next(iter(s["scores"])) for s in log["samples"] if s.get("scores"))


def records_in(path: Path, reading: Reading) -> Iterator[tuple[str, Record]]:
    """Each sample of an archive, as a log of its own."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.filename: member for member in archive.infolist()}
            require(
                sum(member.file_size for member in members.values()) <= files.MAX_UNPACKED_BYTES,
                f"{path} unpacks to more than 2 GiB, the limit. Split it.",
            )

            def load(name: str) -> Any:
                opener = functools.partial(_open, archive, members[name], path)
                found = files.read_records(path / name, opener, reading.faults.append)
                return [record for _, record in found][:1]

            header = next(
                (name for name in ("header.json", "_journal/start.json") if name in members), None
            )
            require(header, f"{path} is a zip file, but no log of inspect_ai. Unpack it first.")
            about = {key: within(load(str(header)), f"0.{key}") for key in ("eval", "results")}
            for name in members:
                if name.startswith("samples/") and name.endswith(".json"):
                    yield name, about | {"samples": load(name)}
    except (zipfile.BadZipFile, zstandard.ZstdError, NotImplementedError, struct.error) as error:
        raise InputError(f"{path} is damaged or cut off: {error}.") from None


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Any:
    if member.compress_type != _ZSTANDARD:
        return io.BufferedReader(files.Limited(archive.open(member), path))
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)
        raw.seek(sum(struct.unpack("<HH", raw.read(4))), io.SEEK_CUR)  # Past its name and extras.
        packed = raw.read(member.compress_size)
    unpacking = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
    return io.BufferedReader(files.Limited(unpacking, path))


def _attached(value: Any, attachments: Record) -> Any:
    """Long texts are stored once, beside the messages."""
    if isinstance(value, str) and value.startswith(_ATTACHMENT):
        return attachments.get(value.removeprefix(_ATTACHMENT), value)
    if isinstance(value, list):
        return [_attached(item, attachments) for item in value]
    if isinstance(value, dict):
        return {name: _attached(item, attachments) for name, item in value.items()}
    return value
