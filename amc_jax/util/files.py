"""Reading files as people really save them, and writing files that a crash cannot tear."""

import gzip
import io
import json
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

from amc_jax.errors import InputError, require

MAX_RECORD_CHARS = 64 * 2**20
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_NESTING = 64
_CHUNK = 2**20
_DAMAGE = (OSError, EOFError, zlib.error)
_DECODER = json.JSONDecoder()
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff\x1a]*")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_LAST_WORD = re.compile(r"[\w\\.+-]*\s*")


class NewerVersion(InputError):
    """A later release wrote the file."""


def read_text(path: Path) -> str:
    with _open(path) as stream:
        text = _read(stream, path, MAX_RECORD_CHARS + 1)
    require(len(text) <= MAX_RECORD_CHARS, f"{path} is larger than 64 MiB, the limit.")
    return text


def read_records(
    path: Path,
    opener: Callable[[], Any] | None = None,
    on_fault: Callable[[str], None] | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yields (line, value) for JSON Lines, a JSON array, or JSON values one after another.

    It streams: memory follows the largest record, not the file. `opener` gives buffered bytes to
    read in the file's place. With `on_fault`, a broken value outside an array is reported there,
    and reading goes on at the next line that starts an object. So is an array's missing end.
    """
    # Stray bytes cost only their record if that is broken anyway, as a crash leaves one.
    with _open(path, opener, "surrogateescape" if on_fault else "strict") as stream:
        yield from _Scanner(stream, path, on_fault).records()


class _Scanner:
    """A reader of one JSON record after another.

    Holds the text of a file from the record at hand on, and reads more as that needs.
    """

    def __init__(self, stream: TextIO, path: Path, on_fault: Callable[[str], None] | None) -> None:
        self._stream, self._path, self._on_fault = stream, path, on_fault
        self._buffer, self._start, self._line = "", 0, 1
        self._at_end = False
        self._in_array: bool | None = None  # Unknown at the start, and after an array.

    def records(self) -> Iterator[tuple[int, Any]]:
        while self._finds_value():
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._start)
            except (RecursionError, ValueError) as error:
                self._recover(error)
                continue
            self._check_text(end)
            if end == len(self._buffer) and not self._at_end:  # A number may go on.
                self._read_more()
                continue
            if _is_shallow(value):
                yield self._line, value
            else:
                self._report(_too_deep(self._path, self._line))
            self._move_to(end)
        if self._in_array:
            self._report(f"{self._path}, line {self._line}: the file ends inside a JSON array.")

    def _finds_value(self) -> bool:
        """Moves past what lies between records, and the brackets of an array of them."""
        while True:
            gap = _BETWEEN_RECORDS.match(self._buffer, self._start)
            assert gap
            self._move_to(gap.end())
            if not (first := self._buffer[self._start : self._start + 1]):
                if self._at_end:
                    return False
                self._read_more()
            elif self._in_array is None:
                self._in_array = first == "["
                self._start += self._in_array
            elif self._in_array and first == "]":
                self._in_array, self._start = None, self._start + 1
            else:
                return True

    def _recover(self, error: Exception) -> None:
        """Reads more of a value that did not parse, or else moves past it."""
        buffer = self._buffer
        # A record that is only cut off by the end of the buffer fails on its last line.
        may_go_on = isinstance(error, json.JSONDecodeError) and buffer.find("\n", error.pos) < 0
        if may_go_on and not self._at_end:
            self._read_more()
            return
        if self._at_end and self._in_array and self._on_fault and _is_cut_off(buffer, error):
            self._start = len(buffer)  # Its line stays, to be named with the missing end.
            return
        fault = _bad_json(self._path, self._line, buffer, self._start, error)
        if self._in_array or not self._on_fault:
            raise fault from None
        if (end := buffer.find("\n{", self._start)) >= 0 or self._at_end:
            self._on_fault(str(fault))
            self._move_to(len(buffer) if end < 0 else end)
        else:
            self._read_more()

    def _check_text(self, end: int) -> None:
        buffer, start = self._buffer, self._start
        require(end - start <= MAX_RECORD_CHARS, _too_large(self._path, self._line))
        if not buffer.isascii() and (stray := _STRAY_BYTE.search(buffer, start, end)):
            raise _not_unicode(self._path, self._line + buffer.count("\n", start, stray.start()))

    def _move_to(self, position: int) -> None:
        self._line += self._buffer.count("\n", self._start, position)
        self._start = position

    def _read_more(self) -> None:
        rest = self._buffer[self._start :]
        require(len(rest) <= MAX_RECORD_CHARS, _too_large(self._path, self._line))
        more = _read(self._stream, self._path, max(_CHUNK, len(rest)))
        self._buffer, self._start, self._at_end = rest + more, 0, not more

    def _report(self, fault: str) -> None:
        if not self._on_fault:
            raise InputError(fault)
        self._on_fault(fault)


def number(value: Any, name: str) -> float:
    """Returns a finite number, also if it was saved as a string."""
    try:
        parsed = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        parsed = math.nan
    require(math.isfinite(parsed), f"{name} must be a finite number like 0.5, not {value!r:.60}.")
    return parsed


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Returns a JSON object that we wrote, refused if a later release did."""
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is damaged at line {error.lineno}: {error.msg}.") from None
    check_version(data, newest, str(path))
    return data


def check_version(data: Any, newest: int, where: str) -> None:
    require(isinstance(data, dict) and "version" in data, f"{where} has no format version.")
    if number(data["version"], f"{where}: version") > newest:
        raise NewerVersion(
            f"{where} has format version {data['version']}, and this release reads up to "
            f"{newest}. Upgrade amc-jax."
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


class Limited(io.RawIOBase):
    """A stream with a size limit, for a compressed file that unpacks without end."""

    def __init__(self, stream: Any, path: Path) -> None:
        self._stream, self._path = stream, path
        self._left = MAX_UNPACKED_BYTES

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._stream.readinto(buffer)
        self._left -= size
        require(self._left >= 0, f"{self._path} unpacks to more than 2 GiB, the limit. Split it.")
        return size

    def close(self) -> None:
        self._stream.close()
        super().close()


def _unpacked(path: Path) -> Any:
    raw = Path(path).open("rb")  # noqa: SIM115
    if not raw.peek(2).startswith(b"\x1f\x8b"):
        return raw
    raw.close()
    return io.BufferedReader(Limited(gzip.open(path), path))


def _open(path: Path, opener: Callable[[], Any] | None = None, errors: str = "strict") -> TextIO:
    try:
        raw: Any = opener() if opener else _unpacked(path)
        head = raw.peek(4)[:4]
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    return io.TextIOWrapper(raw, json.detect_encoding(head), errors)


def _read(stream: TextIO, path: Path, size: int) -> str:
    try:
        return stream.read(size)
    except UnicodeError:
        raise _not_unicode(path, _first_undecodable_line(path)) from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut off: {error}.") from None


def _first_undecodable_line(path: Path) -> int:
    if not path.is_file():
        return 1
    with io.TextIOWrapper(_unpacked(path), "utf-8", errors="replace") as stream:
        return next((number for number, line in enumerate(stream, 1) if "\ufffd" in line), 1)


def _is_cut_off(buffer: str, error: Exception) -> bool:
    """Whether the value failed only because the text ends, perhaps within a word or an escape."""
    return isinstance(error, json.JSONDecodeError) and (
        error.msg.startswith("Unterminated") or bool(_LAST_WORD.fullmatch(buffer, error.pos))
    )


def _not_unicode(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8."
    )


def _too_large(path: Path, line: int) -> str:
    return f"{path}, line {line}: the record is larger than 64 MiB, the limit."


def _bad_json(path: Path, line: int, buffer: str, start: int, error: Exception) -> InputError:
    if isinstance(error, RecursionError):
        return InputError(_too_deep(path, line))
    if isinstance(error, json.JSONDecodeError):
        # A line that was cut off takes in the next ones before it fails. It is the one to name.
        is_cut = 0 <= buffer.find("\n{", start, error.pos + 1) == buffer.find("\n", start)
        line += 0 if is_cut else buffer.count("\n", start, error.pos)
    cause = getattr(error, "msg", error)
    return InputError(f"{path}, line {line}: not valid JSON ({cause}). Mend or remove that line.")


def _too_deep(path: Path, line: int) -> str:
    return f"{path}, line {line}: nested deeper than {MAX_NESTING}, the limit."


def _is_shallow(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, (dict, list))]
        if not containers:
            return True
        level = [x for c in containers for x in (c.values() if isinstance(c, dict) else c)]
    return False


def plain_entry(value: Any) -> str:
    """Spreadsheets and data frames turn 12 into 12.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", str(value).strip())
