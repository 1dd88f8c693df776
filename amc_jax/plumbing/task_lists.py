"""Lists of tasks, as people save them."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from amc_jax.errors import InputError, require
from amc_jax.plumbing.files import plain_entry, read_records, read_text

# Where a table has several of these columns, the earliest here holds the tasks.
_HEADERS = (
    "task_id",
    "task id",
    "task",
    "tasks",
    "data_idx",
    "goal",
    "item",
    "id",
    "ids",
    "idx",
    "index",
)
_CELL_ERROR = r"#(?:N/A|NV|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!)"
_NOT_DATA = re.compile(rf'\s*"?(?!{_CELL_ERROR}|#"?[,;\t])#|sep=.$|```')


def read_list(path: Path) -> list[tuple[int, str]]:
    """(line, entry) for a JSON array, one row of entries, or a column of a table."""
    entries = _entries(path)
    for line, entry in entries:
        require(
            not re.fullmatch(_CELL_ERROR, entry),
            f"{path}, line {line}: {entry} is a spreadsheet's error, not a task. Mend that cell.",
        )
    return entries


def _entries(path: Path) -> list[tuple[int, str]]:
    text = read_text(path)
    if text.lstrip().startswith(("[", "{")):
        return [(line, plain_entry(_task_of(value))) for line, value in read_records(path)]
    lines = ["" if _NOT_DATA.match(line) else line for line in text.splitlines(True)]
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
        is_header = any(cell.lower() in _HEADERS for cell in cells)
        return [(number, plain_entry(cell)) for cell in cells if cell and not is_header]
    first, column = _first_entry([cells for _, cells in rows])
    return [
        (number, plain_entry("".join(row[column : column + 1]))) for number, row in rows[first:]
    ]


def _first_entry(rows: list[list[str]]) -> tuple[int, int]:
    """Its row and column. A header names the column, and ends any title above it."""
    for index, row in enumerate(rows[:5]):
        if (header := _header_among(row)) is not None:
            return index + 1, row.index(header)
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


def _header_among(names: Iterable[str]) -> str | None:
    known = (name for name in names if name.lower() in _HEADERS)
    return min(known, key=lambda name: _HEADERS.index(name.lower()), default=None)


def _task_of(value: Any) -> Any:
    return value.get(_header_among(value), value) if isinstance(value, dict) else value
