"""The keys of output messages, by which a reader can drop repeats."""

from __future__ import annotations

import secrets
import zlib

import pyarrow as pa
import pyarrow.compute as pc

from online_eb.io.batches import Batch
from online_eb.io.rows import Position


class Keys:
    """Two different rows never share a key, and a row that is written again has the key it had.

    A file's name and line will not do, since they come round again after a rotation. Such rows
    are numbered instead, within a random id that stands for the state. The key also holds a
    checksum of the row, because a folder's files may be read in another order after a crash.
    """

    def __init__(self, position: Position | None, replays: bool) -> None:
        saved = (position or {}).get("keys") if replays else None  # what a pipe gives is all new
        self._id: str
        self._written: int
        self._id, self._written = saved or (secrets.token_hex(6), 0)

    def next(self, batch: Batch, values: list[bytes]) -> list[str]:
        """The keys of the next rows, which all come from the same kind of place."""
        rows = batch.rows
        numbers = range(self._written + 1, self._written + 1 + len(values))
        self._written += len(values)
        first = rows.place(int(batch.indices[0]))
        if "topic" in first:
            stamps = (
                pa.array(rows.stamps[name][batch.indices]) for name in ("partition", "offset")
            )
            texts = (stamp.cast(pa.string()) for stamp in stamps)
            keys = pc.binary_join_element_wise(first["topic"], *texts, ":")
            return keys.to_numpy(zero_copy_only=False).tolist()
        if "incident" in first:
            places = map(rows.place, batch.indices.tolist())
            return [f"{place['incident']}:{place['status']}:{self._id}" for place in places]
        if "window" in first:  # another state may have other partitions' events of the same unit
            places = map(rows.place, batch.indices.tolist())
            return [f"{place['unit']}:{place['window']}:{self._id}" for place in places]
        checksums = map(zlib.crc32, values)
        return [f"{self._id}:{k}:{crc:08x}" for k, crc in zip(numbers, checksums, strict=True)]

    def dump(self) -> Position:
        """Give what the keys add to the output's position."""
        return {"keys": [self._id, self._written]}
