"""The container of models and checkpoints: JSON and raw arrays under one checksum.

docs/format.md describes the bytes. Nothing in a file is ever executed.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import struct
from typing import Any

import numpy as np

from online_eb.errors import LimitError, StateError
from online_eb.limits import MAX_MODEL_BYTES
from online_eb.storage.atomic import StrPath, replacing

Document = dict[str, Any]

VERSION = 2
_MAGIC = b"\x89OEB\r\n\x1a\n"
_PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the JSON
_DIGEST_BYTES = 32
_DTYPES = {"f": "<f8", "i": "<i8"}


class NewerFormatError(StateError):
    """An intact file from a later release."""


def write(path: StrPath, document: Document, backup: StrPath | None = None) -> None:
    """Write JSON-like data, with float and integer arrays anywhere in it, atomically."""
    payload: list[bytes] = []
    offset = 0

    def encode(value: object) -> object:
        nonlocal offset
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot save a value of type {type(value).__name__}")
        dtype = _DTYPES[value.dtype.kind]
        payload.append(value.astype(dtype, copy=False).tobytes())
        start = offset
        offset += len(payload[-1])
        return {"$array": [dtype, value.shape, start]}

    header = json.dumps(document, default=encode, separators=(",", ":")).encode()
    parts = [_PREAMBLE.pack(_MAGIC, VERSION, len(header)), header, *payload]
    _check_size(path, sum(map(len, parts)) + _DIGEST_BYTES)
    digest = hashlib.sha256()
    with replacing(path, backup) as file:
        for part in parts:
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read(path: StrPath) -> Document:
    """Read what `write` wrote, or raise `StateError`."""
    with open(path, "rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if not preamble.startswith(_MAGIC):
            raise StateError(f"{path} is not an online-eb model file, or its start is damaged")
        _check_size(path, os.fstat(file.fileno()).st_size)
        rest = memoryview(file.read())
    body = rest[:-_DIGEST_BYTES]
    digest = hashlib.sha256(preamble)
    digest.update(body)
    intact = digest.digest() == rest[-_DIGEST_BYTES:]
    _, version, header_bytes = _PREAMBLE.unpack(preamble.ljust(_PREAMBLE.size, b"\0"))
    if version > VERSION and intact:
        raise NewerFormatError(_too_new(path, version))
    if version > VERSION:
        raise StateError(f"{_too_new(path, version)} (or the file is damaged)")
    if not intact:
        raise StateError(f"{path} is damaged: its checksum does not match its contents")
    payload = body[header_bytes:]
    consumed = 0

    def decode(node: Document) -> Any:
        nonlocal consumed
        if list(node) != ["$array"]:
            return node
        dtype, shape, start = node["$array"]
        # Arrays may not overlap, so a file never unpacks to more than its own size.
        if dtype not in _DTYPES.values() or start != consumed or min(shape, default=0) < 0:
            raise ValueError(f"bad array entry {node}")
        array = np.frombuffer(payload, dtype, math.prod(shape), start)
        consumed += array.nbytes
        return array.reshape(shape).copy()

    try:
        return dict(json.loads(bytes(body[:header_bytes]), object_hook=decode))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise StateError(f"{path} is damaged: {error}") from error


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


def _too_new(name: StrPath, version: int) -> str:
    return (
        f"{name} has format version {version}, newer than the {VERSION} that this release reads: "
        "upgrade online-eb"
    )


def _check_size(path: StrPath, size: int) -> None:
    if size > MAX_MODEL_BYTES:
        raise LimitError(f"{path}: {size:,} bytes is above a model's limit of {MAX_MODEL_BYTES:,}")
