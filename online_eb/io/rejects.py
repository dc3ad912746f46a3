"""The file in which a stream keeps the records that it could not learn."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import Any

import orjson

from online_eb.io.batches import Batch
from online_eb.io.rows import Position, Rows, raw_row
from online_eb.io.sinks.journal import Journal, continues
from online_eb.messages import log
from online_eb.storage.stores import Location

REJECTS = "rejects.jsonl"
_KEPT_BYTES = 2**16


def open_rejects(folder: Path, position: Position | None) -> Journal:
    """The journal of a state folder. Its user may have cleared it since the checkpoint."""
    path = folder / REJECTS
    if position and not continues(path, position):
        log.warning("%s has been cleared or edited; new rejects go at its end.", path)
        position = {"size": path.stat().st_size if path.exists() else 0}
    return Journal(path, position)


def reject(batch: Batch, row: int) -> dict[str, Any]:
    """A row's position, the reason, and the row itself."""
    rows = batch.rows
    return {"position": rows.place(row), "reason": batch.reason(row), "record": row_text(rows, row)}


def row_text(rows: Rows, row: int) -> str:
    """A row as it came, or as JSON if it was not text. A long one is cut short."""
    return raw_row(rows, row)[:_KEPT_BYTES].decode(errors="backslashreplace")


def first_rejects(folder: Location, most: int) -> list[dict[str, Any]]:
    """The oldest entries that are whole."""
    entries = []
    try:
        with (folder / REJECTS).open("rb") as file:
            for line in itertools.islice(file, most):
                entries.append(orjson.loads(line))
    except (FileNotFoundError, orjson.JSONDecodeError):
        pass
    return entries
