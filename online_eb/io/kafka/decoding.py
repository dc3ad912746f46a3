"""Turning Kafka messages into records."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import orjson

from online_eb.errors import ServiceError
from online_eb.io.cells import Fields
from online_eb.io.formats.json import as_record, parse_objects
from online_eb.io.kafka.envelopes import note_change_events
from online_eb.io.kafka.fields import add_message_fields
from online_eb.io.kafka.frames import framed, unframed
from online_eb.io.kafka.keys import KeyReader, is_text
from online_eb.io.kafka.lines import LineMessages
from online_eb.io.kafka.registry import Registry
from online_eb.io.options import ReadContext
from online_eb.io.values import json_bytes
from online_eb.messages import option

Decoder = Callable[[bytes], Any]

_TOMBSTONE = "the message is a tombstone, with no value"


class Decoded(NamedTuple):
    """A record for each message, and why some are empty ones."""

    records: list[Fields]
    faults: dict[int, str]


class MessageReader:
    """Reads values with a user's `decoder`, or as JSON, as lines of a log or by their schemas."""

    def __init__(
        self,
        context: ReadContext,
        decoder: Decoder | None,
        registry: Registry | None,
        key_type: str | None = None,
    ) -> None:
        self.keys = KeyReader(key_type, registry, context.notes)
        self._context = context
        self._decoder = decoder
        self._registry = registry
        self.lines = LineMessages(context)

    def read(self, messages: list[Any]) -> Decoded:
        """A registry that is away raises `RegistryDownError`, and the same may be read again."""
        if not messages:
            return Decoded([], {})
        values = list(map(type(messages[0]).value, messages))
        if self._registry:
            self._registry.forget_failures()
        if self._decoder:
            decoded = self._by_decoder(values)
        elif self.lines.are_lines(values):
            decoded = Decoded(*self.lines.read(values))
            decoded.faults.update(_tombstones(values))
        else:
            decoded = self._as_given(messages, values)
        whole = (x for row, x in enumerate(decoded.records) if row not in decoded.faults)
        note_change_events(next(whole, {}), self._context.notes)
        names = dict.fromkeys(self._context.names)
        add_message_fields(decoded.records, decoded.faults, messages, names, self.keys)
        return decoded

    def close(self) -> None:
        """Let go of connections."""
        if self._registry:
            self._registry.close()

    def _as_given(self, messages: list[Any], values: list[Any]) -> Decoded:
        bare_name = self._context.bare_name
        if all(values) and min(values)[:1] == b"{" == max(values)[:1]:  # as is usual: plain objects
            decoded = Decoded(*parse_objects(values, bare_name))
            if not decoded.faults:
                return decoded
        # A short Avro record can pass for a digit, so after a frame only an object is JSON.
        frames = [framed(message, "value") for message in messages]
        texts = list(map(unframed, values))
        binary = {row for row, frame in enumerate(frames) if frame and not _is_object(texts[row])}
        texts = [b"{}" if row in binary else text for row, text in enumerate(texts)]
        decoded = Decoded(*parse_objects(texts, bare_name))
        for row in list(decoded.faults):
            if values[row] is None:
                decoded.faults[row] = _TOMBSTONE
            elif frames[row] and self._registry:  # binary data may begin with a brace
                binary.add(row)
            elif not frames[row] and not is_text(values[row][:200].decode("latin-1")):
                decoded.faults[row] = (
                    "the value is binary, with no Schema Registry id. Such Avro, Protobuf and the "
                    "like need a decoder: pass decoder= to online_eb.open_source"
                )
        subject = f"{messages[0].topic()}-value"
        self._by_schema(decoded, {row: frames[row] for row in sorted(binary)}, subject)
        return decoded

    def _by_schema(self, decoded: Decoded, frames: dict[int, Any], subject: str) -> None:
        if self._registry is None:
            reason = (
                "the value has a Schema Registry id but is not a JSON object. Avro and Protobuf "
                f"need a decoder, which {option('schema_registry', 'URL')} provides"
            )
            decoded.faults.update(dict.fromkeys(frames, reason))
        else:
            decode = functools.partial(self._registry.decode, subject=subject)
            self._fill(decoded, frames.items(), decode, _undecodable)

    def _by_decoder(self, values: list[Any]) -> Decoded:
        decoded = Decoded([{} for _ in values], _tombstones(values))
        present = [(row, value) for row, value in enumerate(values) if value is not None]
        self._fill(decoded, present, functools.partial(_through_json, self._decoder), _raised)
        return decoded

    def _fill(
        self,
        decoded: Decoded,
        values: Iterable[tuple[int, bytes]],
        decode: Decoder,
        blame: Callable[[Exception], str],
    ) -> None:
        """Whatever decoding raises rejects that one message, unless a service is at fault."""
        bare_name = self._context.bare_name
        for row, value in values:
            try:
                decoded.records[row] = as_record(decode(value), bare_name)
                decoded.faults.pop(row, None)
            except ServiceError:
                raise
            except Exception as error:
                decoded.faults[row] = blame(error)


def _tombstones(values: list[Any]) -> dict[int, str]:
    return {row: _TOMBSTONE for row, value in enumerate(values) if value is None}


def _through_json(decoder: Any, value: bytes) -> Any:
    """So that every later step meets only JSON's types."""
    return orjson.loads(json_bytes(decoder(value)))


def _is_object(text: bytes) -> bool:
    return text.lstrip().startswith(b"{")


def _undecodable(error: Exception) -> str:
    return f"the value cannot be decoded: {str(error) or type(error).__name__:.200}"


def _raised(error: Exception) -> str:
    return f"the decoder raised {error!r:.200}"
