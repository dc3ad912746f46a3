"""The container of models and checkpoints: JSON and raw arrays under one checksum.

docs/format.md describes the bytes. Nothing in a file is ever executed.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import struct
from typing import Any, BinaryIO

import numpy as np

from online_eb.errors import LimitError, StateError
from online_eb.limits import MAX_MODEL_BYTES
from online_eb.storage.atomic import StrPath, replacing
from online_eb.storage.stores import Address, located

Document = dict[str, Any]

VERSION = 5
_MAGIC = b"\x89OEB\r\n\x1a\n"
_PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the JSON
_DIGEST_BYTES = 32
_DTYPES = {"f": "<f8", "i": "<i8", "u": "|u1"}
_CHUNK_BYTES = 2**22


class NewerFormatError(StateError):
    """An intact file from a later release."""


def write(path: Address, document: Document, backup: StrPath | None = None) -> None:
    """Write JSON-like data, with arrays of floats, integers or bytes in it, atomically."""
    payload: list[memoryview] = []
    offset = 0

    def encode(value: object) -> object:
        nonlocal offset
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot save a value of type {type(value).__name__}")
        dtype = _DTYPES[value.dtype.kind]
        payload.append(_bytes_of(value.astype(dtype, "C", "safe", copy=False)))
        start = offset
        offset += len(payload[-1])
        return {"$array": [dtype, value.shape, start]}

    header = json.dumps(document, default=encode, separators=(",", ":")).encode()
    parts: list[bytes | memoryview] = [
        _PREAMBLE.pack(_MAGIC, VERSION, len(header)),
        header,
        *payload,
    ]
    _check_size(path, sum(map(len, parts)) + _DIGEST_BYTES)
    digest = hashlib.sha256()
    with replacing(path, backup) as file:
        for part in parts:
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read(address: Address) -> Document:
    """Read what `write` wrote, or raise `StateError`."""
    path = located(address)
    with path.open("rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if not preamble.startswith(_MAGIC):
            raise StateError(f"{path} is not an online-eb model file, or its start is damaged")
        size = file.seek(0, os.SEEK_END)
        _check_size(path, size)
        end = size - _DIGEST_BYTES
        intact = _is_intact(file, end)
        _, version, header_bytes = _PREAMBLE.unpack(preamble.ljust(_PREAMBLE.size, b"\0"))
        if version > VERSION and intact:
            raise NewerFormatError(_too_new(path, version))
        if version > VERSION:
            raise StateError(f"{_too_new(path, version)} (or the file is damaged)")
        if not intact:
            raise StateError(f"{path} is damaged: its checksum does not match its contents")
        try:
            return _parsed(file, header_bytes, end)
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            raise StateError(f"{path} is damaged: {error}") from error


def _is_intact(file: BinaryIO, end: int) -> bool:
    """Whether the bytes before `end` have the checksum that follows them."""
    file.seek(0)
    digest = hashlib.sha256()
    for start in range(0, end, _CHUNK_BYTES):
        digest.update(file.read(min(_CHUNK_BYTES, end - start)))
    return digest.digest() == file.read()


def _parsed(file: BinaryIO, header_bytes: int, end: int) -> Document:
    """The JSON, with each array read straight into its place, so that none is held twice."""
    file.seek(_PREAMBLE.size)
    header = file.read(min(header_bytes, end))
    payload_start = file.tell()

    def decode(node: Document) -> Any:
        if list(node) != ["$array"]:
            return node
        dtype, shape, start = node["$array"]
        # Arrays may not overlap, so a file never unpacks to more than its own size.
        is_next = start == file.tell() - payload_start
        if dtype not in _DTYPES.values() or not is_next or min(shape, default=0) < 0:
            raise ValueError(f"bad array entry {node}")
        if file.tell() + math.prod(shape) * np.dtype(dtype).itemsize > end:
            raise ValueError(f"the array {node} runs past the end")
        array = np.empty(shape, dtype)
        file.readinto(_bytes_of(array))  # type: ignore[attr-defined]
        return array

    return dict(json.loads(header, object_hook=decode))


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def for_pickle(document: Document, objects: dict[str, Any]) -> dict[str, Any]:
    """What a model is pickled as: its document and that one's version, not its attributes.

    `objects` are those that no document can hold, such as a user's own reference.
    """
    return {"format version": VERSION, "document": document, "objects": objects}


def is_versioned(state: dict[str, Any]) -> bool:
    """Whether a pickled state is from `for_pickle`."""
    return "format version" in state


def from_pickle(state: dict[str, Any]) -> tuple[Document, dict[str, Any]]:
    """What `for_pickle` was given."""
    if state["format version"] > VERSION:
        raise NewerFormatError(_too_new("the pickle", state["format version"]))
    return state["document"], state["objects"]


def _too_new(name: Address, version: int) -> str:
    return (
        f"{name} has format version {version}, newer than the {VERSION} that this release reads: "
        "upgrade online-eb"
    )


def _check_size(path: Address, size: int) -> None:
    if size > MAX_MODEL_BYTES:
        raise LimitError(f"{path}: {size:,} bytes is above a model's limit of {MAX_MODEL_BYTES:,}")
