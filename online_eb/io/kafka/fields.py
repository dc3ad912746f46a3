"""Fields that come from a message's key and timestamp, and not from its value."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from online_eb.io.cells import Fields, flattened
from online_eb.io.kafka.keys import KeyReader

KEY = "kafka.key"
TIMESTAMP = "kafka.timestamp"


def add_message_fields(
    records: list[Fields],
    faults: dict[int, str],
    messages: list[Any],
    names: Iterable[str],
    key_reader: KeyReader,
) -> None:
    """Give each record those of the names that are the key, a field of it, or the timestamp."""
    keys: list[Any] = []
    for name in names:
        if name == TIMESTAMP:
            values = _timestamps(messages)
        elif name == KEY or name.startswith(f"{KEY}."):
            keys = keys or key_reader.read(messages, faults)
            values = [_part(key, name.removeprefix(KEY)[1:]) for key in keys]
        else:
            continue
        for row, (record, value) in enumerate(zip(records, values, strict=True)):
            if value is not None and row not in faults:
                record[name] = value


def _timestamps(messages: list[Any]) -> list[Any]:
    """Give the messages' times as ISO 8601, which no later step can take for a period number."""
    milliseconds = np.array([message.timestamp()[1] for message in messages])
    texts = np.datetime_as_string(milliseconds.astype("datetime64[ms]"), timezone="UTC")
    return np.where(milliseconds < 0, None, texts).tolist()  # type: ignore[call-overload]


def _part(key: Any, path: str) -> Any:
    """One field of a key. With no path it is the whole key, as one value."""
    if not isinstance(key, dict):
        return None if path else key
    fields = flattened(key)
    if path:
        return fields.get(path)
    if len(fields) == 1:
        return next(iter(fields.values()))
    return orjson.dumps(key, option=orjson.OPT_SORT_KEYS).decode()
