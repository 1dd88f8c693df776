"""A frozen backbone's features for all texts. Each row is kept on disk, for a run that resumes."""

import hashlib
import io
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from amc_jax.util import files, reporting
from amc_jax.value.probe.model import StepReader
from amc_jax.value.probe.rows import StepRow, Text

VERSION = 1


def computed(reader: StepReader, texts: Sequence[Text], folder: Path, backbone: str) -> np.ndarray:
    """[texts, features]. `backbone` tells its weights and their type from any others."""
    rows = reader.packer.rows(texts)
    paths = [folder / f"{_digest(row, backbone)}.npy" for row in rows]
    found = [np.load(path) if path.exists() else None for path in paths]
    missing = [index for index, kept in enumerate(found) if kept is None]
    fresh = reader.features([rows[index] for index in missing], {})
    with reporting.progress("features", "row", len(rows), len(rows) - len(missing)) as advance:
        for index, features in zip(missing, fresh, strict=True):
            found[index] = features
            if jax.process_index() == 0:
                np.save(data := io.BytesIO(), features)
                files.write_atomically(paths[index], data.getvalue())
            advance()
    places = {text: place for place, text in enumerate(t for row in rows for t in row.texts)}
    return np.concatenate(found)[[places[text] for text in texts]]  # type: ignore[arg-type]


def _digest(row: StepRow, backbone: str) -> str:
    arrays = b"".join(array.tobytes() for array in jax.tree.leaves(row.arrays))
    return hashlib.sha256(f"{VERSION} {backbone}".encode() + arrays).hexdigest()[:24]
