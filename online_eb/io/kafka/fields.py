"""Fields that come from a message's key and timestamp, and not from its value."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from online_eb.errors import ServiceError
from online_eb.io.cells import Fields, flattened
from online_eb.io.kafka.frames import framed
from online_eb.io.kafka.registry import Registry

KEY = "kafka.key"
TIMESTAMP = "kafka.timestamp"

_INTEGER_BYTES = (4, 8)  # as Java's serialisers write them


def add_message_fields(
    records: list[Fields],
    faults: dict[int, str],
    messages: list[Any],
    names: Iterable[str],
    registry: Registry | None,
) -> None:
    """Give each record those of the names that are the key, a field of it, or the timestamp."""
    keys: list[Any] = []
    for name in names:
        if name == TIMESTAMP:
            values = _timestamps(messages)
        elif name == KEY or name.startswith(f"{KEY}."):
            keys = keys or [_key(message, registry) for message in messages]
            values = [_part(key, name.removeprefix(KEY)[1:]) for key in keys]
        else:
            continue
        for row, (record, value) in enumerate(zip(records, values, strict=True)):
            if value is not None and row not in faults:
                record[name] = value


def is_text(text: str) -> bool:
    """Whether decoded bytes hold nothing but printable characters and spaces."""
    return "".join(text.split()).isprintable()


def _timestamps(messages: list[Any]) -> list[Any]:
    """Give the messages' times as ISO 8601, which no later step can take for a period number."""
    milliseconds = np.array([message.timestamp()[1] for message in messages])
    texts = np.datetime_as_string(milliseconds.astype("datetime64[ms]"), timezone="UTC")
    return np.where(milliseconds < 0, None, texts).tolist()  # type: ignore[call-overload]


def _key(message: Any, registry: Registry | None) -> Any:
    key = message.key()
    if not key:
        return None
    if registry and (data := framed(message, "key")):
        try:
            return registry.decode(data)
        except ServiceError:
            raise
        except Exception:  # a small integer begins with a zero, just as a frame does
            pass
    with contextlib.suppress(UnicodeDecodeError):
        if is_text(text := key.decode()):
            return _parsed(text)
    return int.from_bytes(key, signed=True) if len(key) in _INTEGER_BYTES else key.hex()


def _parsed(text: str) -> Any:
    if text.startswith(("{", '"')):
        with contextlib.suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return text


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
