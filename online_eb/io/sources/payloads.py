"""Turning the values of Kafka messages into records."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import orjson

from online_eb.io.cells import Fields
from online_eb.io.formats.json import as_record, parse_objects
from online_eb.io.values import json_bytes

Decoder = Callable[[bytes], Any]

_FRAMES = {0: 5, 1: 17}  # by a Schema Registry frame's first byte, its length: an id or a GUID
_SCHEMA_HEADER = "__value_schema_id"
_TOMBSTONE = "the message is a tombstone, with no value"
_BINARY = (
    "the value has a Schema Registry id but is not a JSON object. Avro and Protobuf need a "
    "decoder: pass decoder= to online_eb.open_source"
)
_NOT_TEXT = (
    "the value is binary, not JSON. Avro, Protobuf and the like need a decoder: pass decoder= to "
    "online_eb.open_source"
)


def decode_json(
    values: list[Any], headers: Callable[[int], Any], bare_name: str
) -> tuple[list[Fields], dict[int, str]]:
    """A record for each value, and why some are empty ones."""
    all_present = bool(values) and all(values)
    if all_present and min(values)[:1] == b"{" == max(values)[:1]:  # as is usual: plain objects
        objects, faults = parse_objects(values, bare_name)
        if not faults:
            return objects, faults
    texts = list(map(_unframed, values))
    objects, faults = parse_objects(texts, bare_name)
    # A short Avro record can pass for a digit, so where there is a schema only an object will do.
    doubtful = faults.keys() | {row for row, text in enumerate(texts) if text[:1] != b"{"}
    for row in doubtful:
        if (value := values[row]) is None:
            faults[row] = _TOMBSTONE
        elif value and (
            value[0] in _FRAMES or any(key == _SCHEMA_HEADER for key, _ in headers(row) or ())
        ):
            if not texts[row].lstrip().startswith(b"{"):
                objects[row] = {}
                faults[row] = _BINARY
        elif row in faults and not _is_text(value):
            faults[row] = _NOT_TEXT
    return objects, faults


def decode_with(
    decoder: Decoder, values: list[Any], bare_name: str
) -> tuple[list[Fields], dict[int, str]]:
    """The same through a user's decoder. Whatever it raises rejects that one message."""
    objects: list[Fields] = []
    faults = {}
    for row, value in enumerate(values):
        objects.append({})
        try:
            if value is None:
                faults[row] = _TOMBSTONE
            else:  # through JSON, so that every later step meets only its types
                objects[row] = as_record(orjson.loads(json_bytes(decoder(value))), bare_name)
        except Exception as error:
            faults[row] = f"the decoder raised {error!r:.200}"
    return objects, faults


def _unframed(value: bytes | None) -> bytes:
    return value[_FRAMES.get(value[0], 0) :] if value else b""


def _is_text(value: bytes) -> bool:
    return "".join(value[:200].decode("latin-1").split()).isprintable()
