"""Lists of tasks, as people save them."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from amc_jax.errors import InputError, require
from amc_jax.util.files import plain_entry, read_records, read_text

# Where a table has several of these columns, the earliest here holds the tasks.
_HEADERS = (
    "task id",
    "task",
    "tasks",
    "data idx",
    "goal",
    "item",
    "id",
    "ids",
    *("task ids", "task name", "instance id", "example id", "problem id", "question id", "item id"),
    "idx",
    "index",
)
# These could be tasks too, so they are headers only in the first row.
_WEAK_HEADERS = ("name", "prompt", "question", "instruction", "problem")
_FENCED = re.compile(r'[^"`]*^ *```[^\n]*\n(.*?)^ *```[^"`]*', re.DOTALL | re.MULTILINE)
_BULLET = re.compile(r"^\s*(?:[-*+•]|\d+[.)]) +")
_MISSING = re.compile(r"(?i)\W*|nan|-?inf|<na>|n/a|null|none|undefined")
# One end of an array, a whole one, or an object that starts with one, as a table of splits does.
_PIECE_OF_JSON = re.compile(r"""\[[^]]*|[^[\s]*]|\[[-\d'"[{].*]|\{['"]\w+['"]: \[.*]}""")
_CELL_ERROR = r"#(?:N/A|NV|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!)"
# What a spreadsheet, a database or pandas puts below the rows.
_FOOTER = re.compile(
    r"(?i)(?:grand |sub)?totals?:?(?: \d+(?: \w+)?)?|\(\d+ rows?\)|\[\d+ rows x \d+ columns]|"
    r"(?:name: \S+|length: \d+|dtype: \S+)(?:, \w+: \S+)*"
)
_NOT_DATA = re.compile(rf'\s*"?(?!{_CELL_ERROR}|#"?[,;\t])#|// |sep=.$|```|[\s|:]*---[\s|:-]*$')


def read_list(path: Path) -> list[tuple[int, str]]:
    """(line, entry) for a JSON array, one row of entries, or a column of a table."""
    entries = _entries(path)
    for line, entry in entries:
        require(
            not re.fullmatch(_CELL_ERROR, entry),
            f"{path}, line {line}: {entry} is a spreadsheet's error, not a task. Mend that cell.",
        )
    return entries


def check_task(name: str) -> None:
    """Refuses text that is no task, for an environment that would run any."""
    require(
        not (_MISSING.fullmatch(name.strip()) or _PIECE_OF_JSON.fullmatch(name)),
        f"{name!r:.80} is no task: it is blank, a missing value or a piece of JSON. List one id "
        "on each line, or put the ids in a column or field named task.",
    )


def _entries(path: Path) -> list[tuple[int, str]]:
    text = read_text(path)
    if fenced := _FENCED.fullmatch(text):  # As pasted from a chat. Lines keep their numbers.
        text = "\n" * text.count("\n", 0, fenced.start(1)) + fenced[1]
    lines = _data_lines(text)
    if "".join(lines).lstrip().startswith(("[", "{")):
        data = "".join(line or "\n" for line in lines).encode()
        records = read_records(path, lambda: io.BufferedReader(io.BytesIO(data)))
        return [(line, plain_entry(task)) for line, value in records for task in _tasks_in(value)]
    entries = _entries_of_table(path, lines)
    for line, last in entries[-1:]:
        require(
            not _FOOTER.fullmatch(last),
            f"{path}, line {line}: {last!r} is no task, but the foot of a table. Remove that line. "
            "If it is a task, list the tasks as a JSON array.",
        )
    return entries


def _entries_of_table(path: Path, lines: list[str]) -> list[tuple[int, str]]:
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
        is_header = _header_among(cells, is_first=len(cells) == 1) is not None
        if not (_are_sentences(path, lines) and re.search(r"[.?!]$", cells[-1])):
            return [(number, plain_entry(cell)) for cell in cells if cell and not is_header]
    first, column = _first_entry([cells for _, cells in rows])
    if not first and _are_sentences(path, lines):
        return [(number, line.strip()) for number, line in enumerate(lines, 1) if line.strip()]
    if rows and not any(_header_among(cells, not n) for n, (_, cells) in enumerate(rows[:5])):
        names = [cell for cell in rows[0][1] if cell]
        require(
            len(names) < 2 or not all(re.fullmatch(r"[^\W\d][\w ]*", name) for name in names),
            f"{path} has the columns {', '.join(names):.200}, and none is known to hold the tasks. "
            "Head that one `task`.",
        )
    header = rows[first - 1][1] if first else None  # Files that were joined repeat it.
    found = [(n, "".join(row[column : column + 1])) for n, row in rows[first:] if row != header]
    is_bulleted = all(_BULLET.match(cell) for _, cell in found)
    return [(n, plain_entry(_BULLET.sub("", cell) if is_bulleted else cell)) for n, cell in found]


def _data_lines(text: str) -> list[str]:
    """Comments and rules become empty lines, except inside a quoted cell."""
    lines, is_quoted = [], False
    for line in io.StringIO(text):
        lines.append("" if not is_quoted and _NOT_DATA.match(line) else line)
        if is_quoted or re.search(r'(?:^|[,;\t|])"', lines[-1]):
            is_quoted ^= line.count('"') % 2 == 1
    return lines


def _are_sentences(path: Path, lines: list[str]) -> bool:
    """Whether commas part clauses: words stand before them, and a space comes after.

    In a file that is named as a table, some line must also lack a comma.
    """
    lines = [line for line in lines if line.strip()]
    if not all(re.search("[,;]", line) for line in lines):
        return any(re.match(r'[^",;\t|]+ [^",;\t|]+[,;] ', line) for line in lines)
    clauses = r'(?:[^",;\t|]+ [^,;\t|]+[,;] |[^\W\d_]+[,;] \S+ )[^\t]+'
    is_table = path.suffix.lower() in (".csv", ".tsv")
    return not is_table and any(re.match(clauses, line) for line in lines)


def _first_entry(rows: list[list[str]]) -> tuple[int, int]:
    """Returns the row and column of the first task.

    A header names the column, and ends any title above it.
    """
    for index, row in enumerate(rows[:5]):
        if (header := _header_among(row, is_first=not index)) is not None:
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


def _header_among(names: Iterable[str], is_first: bool = True) -> str | None:
    headers = _HEADERS + (_WEAK_HEADERS if is_first else ())
    plain = {name: name.lower().replace("_", " ").removesuffix(":") for name in names}
    known = (name for name in plain if plain[name] in headers)
    return min(known, key=lambda name: headers.index(plain[name]), default=None)


def _tasks_in(value: Any) -> list[Any]:
    if not isinstance(value, dict) or (name := _header_among(value, is_first=False)) is None:
        return [value]
    is_list = name.lower().endswith("s") and isinstance(value[name], list)
    return [t for item in value[name] for t in _tasks_in(item)] if is_list else [value[name]]
