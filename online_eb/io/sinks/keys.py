"""The keys of output messages, by which a reader can drop repeats."""

from __future__ import annotations

import secrets
import zlib

from online_eb.io.rows import Place, Position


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

    def next(self, place: Place, value: bytes) -> str:
        """The key of the next row."""
        self._written += 1
        if "topic" in place:
            return "{topic}:{partition}:{offset}".format_map(place)
        if "window" in place:  # another state may have other partitions' events of the same unit
            return f"{place['unit']}:{place['window']}:{self._id}"
        return f"{self._id}:{self._written}:{zlib.crc32(value):08x}"

    def dump(self) -> Position:
        """Its part of the output's position."""
        return {"keys": [self._id, self._written]}
