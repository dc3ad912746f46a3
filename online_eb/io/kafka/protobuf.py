"""Protobuf values, read by classes that are built from a registry's descriptors."""

from __future__ import annotations

import base64
import contextlib
import importlib
import math
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

_MAIN_FILE = "online-eb/schema.proto"
# A registry does not list the standard files among a schema's references.
_STANDARD_FILES = {
    "google/protobuf/": "google.protobuf",
    "google/type/": "google.type",
    "confluent/type/": "confluent_kafka.schema_registry.confluent.types",
    "confluent/types/": "confluent_kafka.schema_registry.confluent.types",
    "confluent/": "confluent_kafka.schema_registry.confluent",
}
_WRAPPERS = "google/protobuf/wrappers.proto"


class ProtobufDecoder:
    """Takes a file's descriptor in base64, and by name those of the files that it imports."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        self._references = references
        self._added: set[str] = set()
        self._file = self._add(_MAIN_FILE, base64.b64decode(schema, validate=True))
        self._classes: dict[tuple[int, ...], Any] = {}

    def __call__(self, data: bytes) -> Any:
        path, start = _message_path(data)
        if path not in self._classes:
            self._classes[path] = self._message_class(path)
        return _as_json(self._classes[path].FromString(data[start:]))

    def _add(self, name: str, descriptor: bytes) -> Any:
        file = descriptor_pb2.FileDescriptorProto.FromString(descriptor)
        file.name = name
        self._added.add(name)
        for needed in file.dependency:
            if needed not in self._added:
                self._add(needed, self._descriptor(needed))
        self._pool.Add(file)
        return file

    def _descriptor(self, name: str) -> bytes:
        if name in self._references:
            return base64.b64decode(self._references[name], validate=True)
        for folder, package in _STANDARD_FILES.items():
            stem = name.removeprefix(folder).removesuffix(".proto")
            if name.startswith(folder) and stem.isidentifier():
                return importlib.import_module(f"{package}.{stem}_pb2").DESCRIPTOR.serialized_pb
        raise LookupError(f"it imports {name}, which is not among its references")

    def _message_class(self, path: tuple[int, ...]) -> Any:
        names = [self._file.package] if self._file.package else []
        choices = self._file.message_type
        for index in path:
            if not 0 <= index < len(choices):
                raise ValueError("its Protobuf schema has no such message type")
            names.append(choices[index].name)
            choices = choices[index].nested_type
        return message_factory.GetMessageClass(self._pool.FindMessageTypeByName(".".join(names)))


def _message_path(data: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's nested message types a value is of, and where the value starts."""
    length, start = _zigzag(data, 0)
    path = []
    for _ in range(length):
        index, start = _zigzag(data, start)
        path.append(index)
    return tuple(path) or (0,), start


def _zigzag(data: bytes, start: int) -> tuple[int, int]:
    """A signed integer of seven bits a byte, and where it ends."""
    number = 0
    for place, byte in enumerate(data[start : start + 5]):
        number |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), start + place + 1
    raise ValueError("it does not say which Protobuf message type it is")


def _as_json(message: Any) -> Any:
    """Unlike Protobuf's own JSON, this keeps a count of 0, and a 64-bit number as a number."""
    descriptor = message.DESCRIPTOR
    if descriptor.file.name == _WRAPPERS:
        return _value(descriptor.fields[0], message.value)
    # What has no form of its own, such as an Any of an unknown type, is given field by field.
    with contextlib.suppress(json_format.Error, DecodeError, OverflowError, TypeError, ValueError):
        if descriptor.file.name.startswith("google/protobuf/"):  # such as a timestamp
            return json_format.MessageToDict(message)
        if descriptor.full_name == "confluent.type.Decimal":
            return float(f"{int.from_bytes(message.value, signed=True)}e{-message.scale}")
    return {field.name: _field(message, field) for field in descriptor.fields}


def _field(message: Any, field: Any) -> Any:
    value = getattr(message, field.name)
    if field.message_type and field.message_type.GetOptions().map_entry:
        entry = field.message_type.fields_by_name["value"]
        return {str(key): _value(entry, value[key]) for key in sorted(value)}
    if field.is_repeated:
        return [_value(field, item) for item in value]
    if field.has_presence and not message.HasField(field.name) and not field.has_default_value:
        return None
    return _value(field, value)


def _value(field: Any, value: Any) -> Any:
    if field.message_type:
        return _as_json(value)
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return value if known is None else known.name
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if field.type == FieldDescriptor.TYPE_FLOAT:  # or 0.1 would come out as 0.10000000149
        return float(f"{value:.7g}")
    return value
