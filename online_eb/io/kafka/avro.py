"""Avro values, read by the schema that they were written with."""

from __future__ import annotations

import base64
import decimal
import functools
import io
from collections.abc import Callable
from typing import Any

import fastavro
import orjson
from fastavro.read import LOGICAL_READERS

_OURS = "online-eb-"  # before the name of a logical type, so that no other user of fastavro is hit
_DEBEZIUM_TYPES = {
    "io.debezium.time.Date": "date",
    "io.debezium.time.Timestamp": "local-timestamp-millis",
    "io.debezium.time.MicroTimestamp": "local-timestamp-micros",
}


class AvroDecoder:
    """Takes a schema's text, and those of the schemas that it refers to."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        named: dict[str, Any] = {}
        for text in references.values():
            fastavro.parse_schema(_lenient(orjson.loads(text)), named)
        self._schema = fastavro.parse_schema(_lenient(orjson.loads(schema)), named)

    def __call__(self, data: bytes) -> Any:
        buffer = io.BytesIO(data)
        try:
            value = fastavro.schemaless_reader(
                buffer, self._schema, None, handle_unicode_errors="replace"
            )
        except (EOFError, StopIteration):
            raise ValueError("it ends before its Avro schema does") from None
        if buffer.read(1):  # Avro has no tags, so this is the one sign of a wrong schema
            raise ValueError("it goes on after its Avro schema has ended")
        return orjson.loads(orjson.dumps(value, default=_as_json))


def _lenient(schema: Any) -> Any:
    """Rewrite a schema so that nothing in a field can fail, unless the bytes cannot be read.

    Defaults are left out, since only a reader with another schema needs them. A value that does not
    fit its logical type, such as a timestamp after the year 9999, stays as it was written.
    """
    if isinstance(schema, list):
        return list(map(_lenient, schema))
    if not isinstance(schema, dict):
        return schema
    schema = {name: part for name, part in schema.items() if name != "default"}
    for name in schema.keys() & {"type", "fields", "items", "values"}:
        schema[name] = _lenient(schema[name])
    logical = schema.get("logicalType") or _DEBEZIUM_TYPES.get(str(schema.get("connect.name")))
    if convert := LOGICAL_READERS.get(f"{schema.get('type')}-{logical}"):
        schema["logicalType"] = f"{_OURS}{logical}"
        LOGICAL_READERS[f"{schema['type']}-{_OURS}{logical}"] = functools.partial(_tried, convert)
    return schema


def _tried(convert: Callable[..., Any], value: Any, *schemas: Any) -> Any:
    try:
        return convert(value, *schemas)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return value


def _as_json(value: Any) -> Any:
    """Convert a value that orjson cannot write. It turns times and UUIDs into text itself."""
    if isinstance(value, decimal.Decimal):  # as text, 1.500 could be read as 1,500
        return int(value) if value == int(value) and abs(value) < 2**63 else float(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return str(value)
