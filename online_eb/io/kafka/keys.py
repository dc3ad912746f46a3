"""Reading the keys of a topic's messages, which are bytes with no sign of their type."""

from __future__ import annotations

import contextlib
from typing import Any

import orjson

from online_eb.errors import InputError, ServiceError
from online_eb.io.kafka.frames import framed
from online_eb.io.kafka.registry import Registry
from online_eb.messages import Notes, option

KEY_TYPES = ("schema", "text", "integer", "bytes")
"""In the order in which they are tried."""

_INTEGER_BYTES = (1, 2, 4, 8)
_USUAL_INTEGER_BYTES = (4, 8)  # as Java's serialisers write them


class KeyReader:
    """Reads all keys as one type: the one that is given, or else the one that the first keys fit.

    Attributes
    ----------
    key_type
        None until it is known.

    """

    def __init__(self, key_type: str | None, registry: Registry | None, notes: Notes) -> None:
        if key_type not in (None, *KEY_TYPES):
            raise InputError(
                f"{option('key_type')} takes one of {', '.join(KEY_TYPES)}, not {key_type!r}"
            )
        if key_type == "schema" and registry is None:
            raise InputError(f"{option('key_type', 'schema')} needs {option('schema_registry')}")
        self.key_type = key_type
        self._registry = registry
        self._notes = notes

    def read(self, messages: list[Any], faults: dict[int, str]) -> list[Any]:
        """Give each message's key, or None. One that is not of the type is put among the faults."""
        keyed = {row: message for row, message in enumerate(messages) if message.key()}
        if self.key_type is None and keyed:
            self.key_type = self._guess(list(keyed.values()))
        keys: list[Any] = [None] * len(messages)
        for row, message in keyed.items():
            keys[row] = self._as(str(self.key_type), message)
            if keys[row] is None:
                faults.setdefault(
                    row,
                    f"its key is not of the type {self.key_type}, as which keys are read; "
                    f"{option('key_type')} names another",
                )
        return keys

    def _guess(self, messages: list[Any]) -> str:
        """Choose the first type that most keys fit. Integers may happen to spell text."""
        sizes = {len(message.key()) for message in messages}
        may_be_integers = len(sizes) == 1 and min(sizes) in _USUAL_INTEGER_BYTES
        for key_type in ("schema", "text"):
            fitting = [m for m in messages if self._as(key_type, m) is not None]
            if len(fitting) == len(messages):
                return key_type
            if 2 * len(fitting) > len(messages) and not may_be_integers:
                return key_type
        key_type = "integer" if sizes <= set(_USUAL_INTEGER_BYTES) else "bytes"
        self._notes.add(
            f"Keys are read as the type {key_type}; {option('key_type')} names another."
        )
        return key_type

    def _as(self, key_type: str, message: Any) -> Any:
        """Read a key as a type, or give None if it does not fit."""
        key = message.key()
        if key_type == "schema":
            return self._by_schema(message)
        if key_type == "integer":
            return int.from_bytes(key, signed=True) if len(key) in _INTEGER_BYTES else None
        return _text(key) if key_type == "text" else key.hex()

    def _by_schema(self, message: Any) -> Any:
        data = framed(message, "key")
        if self._registry is None or data is None:
            return None
        try:
            return self._registry.decode(data, f"{message.topic()}-key")
        except ServiceError:
            raise
        except Exception:  # a small integer begins with a zero, just as a frame does
            return None


def is_text(text: str) -> bool:
    """Whether decoded bytes hold nothing but printable characters and spaces."""
    return "".join(text.split()).isprintable()


def _text(key: bytes) -> Any:
    try:
        text = key.decode()
    except UnicodeDecodeError:
        return None
    if text.startswith(("{", '"')):
        with contextlib.suppress(orjson.JSONDecodeError):
            return orjson.loads(text)
    return text if is_text(text) else None
