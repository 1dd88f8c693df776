"""How a solver names a task."""

import re

from amc_jax.util.content import Snapshot

_ADDRESS = re.compile(r" at 0x[0-9a-f]+(?=>)", re.IGNORECASE)


def is_told_by_its_text(task: Snapshot) -> bool:
    """Returns False if `str(task)` is known to leave something out."""
    if isinstance(task.original, str):
        return True
    text, kinds = str(task.original), task.content.types
    is_abridged = "..." in text and any(hasattr(kind, "__array__") for kind in kinds)
    return not (_ADDRESS.search(text) or is_abridged or any(map(_hides_a_field, kinds)))


def label_of(task: Snapshot) -> str:
    """Names the task in reports and folds, and seeds its samples."""
    text = str(task.original)
    if is_told_by_its_text(task):
        return text
    return f"{_ADDRESS.sub('', text)} #{task.content.readable[:8]}"


def _hides_a_field(kind: type) -> bool:
    """Returns whether a dataclass, pydantic model or attrs class hides a field from its repr."""
    tables = (getattr(kind, name, {}) for name in ("__dataclass_fields__", "__pydantic_fields__"))
    fields = [
        *(f for table in tables for f in table.values()),
        *getattr(kind, "__attrs_attrs__", ()),
    ]
    return not all(field.repr for field in fields)
