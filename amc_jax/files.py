"""Reading files as people really save them, and writing files that a crash cannot tear."""

import codecs
import csv
import io
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from amc_jax.errors import InputError, require

MAX_RECORD_CHARS = 64 * 2**20
MAX_NESTING = 64
_LIST_HEADERS = frozenset(
    ("task", "tasks", "task_id", "task id", "id", "ids", "idx", "index", "data_idx", "goal", "item")
)
_CHUNK = 2**20


def read_text(path: Path) -> str:
    with _open(path) as stream:
        text = _read(stream, path, MAX_RECORD_CHARS + 1)
    require(len(text) <= MAX_RECORD_CHARS, f"{path} is larger than 64 MiB, the limit.")
    return text


def read_records(path: Path) -> Iterator[tuple[int, Any]]:
    """Yields (line, value) for JSON Lines, a JSON array, or JSON values one after another.

    It streams: memory follows the largest record, not the file.
    """
    decoder = json.JSONDecoder()
    between = re.compile(r"[\s,\ufeff\x1a]*")
    with _open(path) as stream:
        buffer, start, line, at_end = "", 0, 1, False
        in_array = None
        while True:
            gap = between.match(buffer, start)
            assert gap
            line, start = line + gap[0].count("\n"), gap.end()
            if start < len(buffer):
                if in_array is None:
                    in_array = buffer[start] == "["
                    start += in_array
                    continue
                if in_array and buffer[start] == "]":
                    in_array, start = None, start + 1
                    continue
                try:
                    value, end = decoder.raw_decode(buffer, start)
                except (RecursionError, ValueError) as error:
                    # A record that is only cut off by the end of the buffer fails on its last line.
                    cut = (
                        isinstance(error, json.JSONDecodeError) and buffer.find("\n", error.pos) < 0
                    )
                    if at_end or not cut:
                        raise _bad_json(path, line, buffer, start, error) from None
                else:
                    if end < len(buffer) or at_end:
                        _check_nesting(value, f"{path}, line {line}")
                        yield line, value
                        line, start = line + buffer.count("\n", start, end), end
                        continue
            if at_end:
                require(not in_array, f"{path}, line {line}: the file ends inside a JSON array.")
                return
            buffer, start = buffer[start:], 0
            require(
                len(buffer) <= MAX_RECORD_CHARS,
                f"{path}, line {line}: the record is larger than 64 MiB, the limit.",
            )
            more = _read(stream, path, max(_CHUNK, len(buffer)))
            buffer, at_end = buffer + more, not more


def read_list(path: Path) -> list[tuple[int, str]]:
    """(line, entry) for a JSON array, one row of entries, or the first column of a table."""
    text = read_text(path)
    if text.lstrip().startswith(("[", "{")):
        return [(line, plain_entry(_task_of(value))) for line, value in read_records(path)]
    lines = ["" if re.match(r'\s*"?#|sep=.$', line) else line for line in text.splitlines(True)]
    opening = [line for line in lines if line.strip()][:5]
    delimiter = max(
        "\t;,|", key=lambda mark: sum(mark in line for line in opening) + (mark == ",") / 2
    )
    reader = csv.reader(lines, delimiter=delimiter)
    try:
        rows = [(reader.line_num, [cell.strip(" \t\n\xa0\x1a") for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    rows = [(number, cells) for number, cells in rows if any(cells)]
    if len(rows) == 1:
        ((number, cells),) = rows
        is_header = any(cell.lower() in _LIST_HEADERS for cell in cells)
        return [(number, plain_entry(cell)) for cell in cells if cell and not is_header]
    first, column = _first_entry([cells for _, cells in rows])
    return [
        (number, plain_entry("".join(row[column : column + 1]))) for number, row in rows[first:]
    ]


def _first_entry(rows: list[list[str]]) -> tuple[int, int]:
    """Its row and column. A header names the column, and ends any title above it."""
    for index, row in enumerate(rows[:5]):
        for column, cell in enumerate(row):
            if cell.lower() in _LIST_HEADERS:
                return index + 1, column
    filled = (column for row in rows for column, cell in enumerate(row) if cell)
    column = min(filled, default=0)
    top = ["".join(row[column : column + 1]) for row in rows[:2]]
    # A word above a number is a header too, unless it stands for a missing number.
    is_header = (
        len(top) == 2
        and top[1].isdigit()
        and re.fullmatch(r"(?i)(?!(nan?|null|none)$)[a-z_ ]+", top[0])
    )
    return int(bool(is_header)), column


def number(value: Any, name: str) -> float:
    """A finite number, also if it was saved as a string."""
    try:
        parsed = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    require(math.isfinite(parsed), f"{name} must be a finite number like 0.5, not {value!r:.60}.")
    return parsed


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """A JSON object that we wrote, refused if a later release did."""
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged at line {error.lineno}: {error.msg}.") from None
    check_version(data, newest, str(path))
    return data


def check_version(data: Any, newest: int, where: str) -> None:
    require(isinstance(data, dict) and "version" in data, f"{where} has no format version.")
    require(
        number(data["version"], f"{where}: version") <= newest,
        f"{where} has format version {data['version']}, and this release reads up to {newest}. "
        "Upgrade amc-jax.",
    )


def write_atomically(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as stream:
            stream.write(content.encode(errors="replace") if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, data: Any, indent: int | None = 2) -> None:
    write_atomically(path, json.dumps(data, indent=indent, allow_nan=False) + "\n")


def _open(path: Path) -> TextIO:
    try:
        raw = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    head = raw.peek(4)[:4]
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encoding = "utf-32"
    elif head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif b"\0" in head[:2]:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return io.TextIOWrapper(raw, encoding)


def _read(stream: TextIO, path: Path, size: int) -> str:
    try:
        return stream.read(size)
    except UnicodeError:
        raise InputError(
            f"{path}, line {_first_undecodable_line(path)}: this is not UTF-8 or UTF-16 text. "
            "Save the file as UTF-8."
        ) from None


def _first_undecodable_line(path: Path) -> int:
    with Path(path).open(encoding="utf-8", errors="replace") as stream:
        return next((number for number, line in enumerate(stream, 1) if "\ufffd" in line), 1)


def _bad_json(path: Path, line: int, buffer: str, start: int, error: Exception) -> InputError:
    if isinstance(error, RecursionError):
        return InputError(f"{path}, line {line}: nested deeper than {MAX_NESTING}, the limit.")
    if isinstance(error, json.JSONDecodeError):
        line += buffer.count("\n", start, error.pos)
    cause = getattr(error, "msg", error)
    return InputError(f"{path}, line {line}: not valid JSON ({cause}). Mend or remove that line.")


def _check_nesting(value: Any, where: str) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, (dict, list))]
        if not containers:
            return
        level = [x for c in containers for x in (c.values() if isinstance(c, dict) else c)]
    raise InputError(f"{where}: nested deeper than {MAX_NESTING}, the limit.")


def _task_of(value: Any) -> Any:
    if isinstance(value, dict):
        return next((item for key, item in value.items() if key.lower() in _LIST_HEADERS), value)
    return value


def plain_entry(value: Any) -> str:
    """Spreadsheets and data frames turn 12 into 12.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", str(value).strip())
