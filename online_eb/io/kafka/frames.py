"""The few bytes by which a message names its schema in a Schema Registry."""

from __future__ import annotations

import uuid
from typing import Any

SchemaId = int | uuid.UUID

FRAME_BYTES = {0: 5, 1: 17}
"""The length of a frame, by its first byte. A frame holds a schema's id or its GUID."""


def framed(message: Any, part: str) -> bytes | None:
    """A message's "key" or "value" with its frame in front, or None if it has no frame.

    Newer producers can put the frame in a header.
    """
    data = message.key() if part == "key" else message.value()
    if data is None:
        return None
    for name, frame in message.headers() or ():
        if name == f"__{part}_schema_id" and frame:
            return frame + data
    return data if data and data[0] in FRAME_BYTES else None


def unframed(value: bytes | None) -> bytes:
    """What follows the frame, if there is one."""
    return value[FRAME_BYTES.get(value[0], 0) :] if value else b""


def schema_id(data: bytes) -> SchemaId:
    """The schema that a frame names."""
    size = FRAME_BYTES.get(data[0])
    if size is None or len(data) < size:
        raise ValueError("it has no whole Schema Registry frame")
    return int.from_bytes(data[1:size]) if data[0] == 0 else uuid.UUID(bytes=data[1:size])
