"""Avro values, read by the schema that they were written with."""

from __future__ import annotations

import base64
import decimal
import io
from typing import Any

import fastavro
import orjson


class AvroDecoder:
    """Takes a schema's text, and those of the schemas that it refers to."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        named: dict[str, Any] = {}
        for text in references.values():
            fastavro.parse_schema(orjson.loads(text), named)
        self._schema = fastavro.parse_schema(orjson.loads(schema), named)

    def __call__(self, data: bytes) -> Any:
        buffer = io.BytesIO(data)
        try:
            value = fastavro.schemaless_reader(buffer, self._schema, None)
        except (EOFError, StopIteration):
            raise ValueError("it ends before its Avro schema does") from None
        if buffer.read(1):  # Avro has no tags, so this is the one sign of a wrong schema
            raise ValueError("it goes on after its Avro schema has ended")
        return orjson.loads(orjson.dumps(value, default=_as_json))


def _as_json(value: Any) -> Any:
    """Convert a value that orjson cannot write. It turns times and UUIDs into text itself."""
    if isinstance(value, decimal.Decimal):  # as text, 1.500 could be read as 1,500
        return int(value) if value == int(value) and abs(value) < 2**63 else float(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return str(value)
