"""JSON: one record to a line, an array of records, or records one after another."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import orjson

from online_eb.io.cells import Fields, JsonCells
from online_eb.io.formats import scanning
from online_eb.io.formats.buffer import decoded
from online_eb.io.formats.text import TOO_LONG, Dialect, Split, TextReader, faulty, unended
from online_eb.limits import MAX_COLUMNS, MAX_JSON_DEPTH, MAX_LINE_BYTES
from online_eb.numerics.arrays import Ints

LOOKS_LIKE_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*([\]{]|\d+\s*,))')

_ARRAY = re.compile(rb"\s*\[")
_LINES_OF_ARRAYS = re.compile(rb"\s*\[[^{\n]*\]\s*\n\s*\S")
_INDENTED = re.compile(rb"\s*\{[ \t]*[\r\n]+[ \t]")
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789-", b"0000000000")
_LONG_NUMBER = b"0" * 20  # orjson would round an integer this long
_STEPS = np.zeros(256, np.int8)  # what each byte does to the depth of nesting
_STEPS[list(b"[{")] = 1
_STEPS[list(b"]}")] = -1


class JsonReader(TextReader):
    """Reads objects, and bare numbers as if they were objects with one field."""

    block_bytes = 2**19  # as Python objects, records take many times their size

    def _sniff(self, block: bytes, last: bool) -> tuple[Dialect, int] | None:
        if not block.strip() or (not last and block.strip() in b"{["):
            return None
        if (array := _ARRAY.match(block)) and not _LINES_OF_ARRAYS.match(block):
            return {"json": "array"}, array.end()
        return {"json": "values" if _INDENTED.match(block) else "lines"}, 0

    def _split(self, block: bytes, last: bool) -> Split:
        assert self.dialect is not None
        if self.dialect["json"] != "lines":
            return self._split_values(block, last, self.dialect)
        lines = block.splitlines(keepends=True)
        if lines and not last and not lines[-1].endswith(b"\n"):
            lines.pop()
        bounds = np.cumsum([0, *map(len, lines)])
        kept = np.flatnonzero([not line.isspace() for line in lines])
        lines = lines if len(kept) == len(lines) else [lines[i] for i in kept]
        split = self._parsed(lines, bounds[kept], bounds[kept + 1], int(bounds[-1]))
        return split._replace(midline=unended(block, split.size))

    def _split_values(self, block: bytes, last: bool, dialect: Dialect) -> Split:
        spans = np.empty((2**16, 2), np.int64)
        spans = spans[: scanning.json_values(np.frombuffer(block, np.uint8), spans)]
        if last and not len(spans):
            expected = b"]" if dialect["json"] == "array" else b""
            if block.strip(b", \t\r\n") != expected:
                self.dialect = {"json": "values"}  # so that this is said once
                return faulty(len(block), "the JSON ends before all its brackets are closed")
        texts = [block[start:end] for start, end in spans.tolist()]
        return self._parsed(texts, spans[:, 0], spans[:, 1], int(spans[:, 1].max(initial=0)))

    def _parsed(self, texts: list[bytes], starts: Ints, ends: Ints, size: int) -> Split:
        def decode(text: bytes) -> str:
            return decoded(text, self.text.name, self.context)

        objects, faults = parse_objects(texts, self.context.bare_name, decode)
        return Split(JsonCells(objects), starts, ends, size, faults)


def parse_objects(
    texts: list[bytes], bare_name: str, decode: Callable[[bytes], str] = bytes.decode
) -> tuple[list[Fields], dict[int, str]]:
    """A record for each text, and why some are empty ones. No text can disturb its neighbours."""
    careful = _LONG_NUMBER in b" ".join(texts).translate(_DIGITS_TO_ZERO)
    if not careful and max(map(len, texts), default=0) > 2 * MAX_JSON_DEPTH:
        careful = any(map(_over_limit, texts))
    if not careful:
        try:
            values = list(map(orjson.loads, texts))
        except orjson.JSONDecodeError:
            pass
        else:
            if (kinds := set(map(type, values))) <= {dict}:
                return values, {}
            if kinds <= {int, float}:
                return [{bare_name: value} for value in values], {}
    objects = []
    faults = {}
    for row, text in enumerate(texts):
        try:
            objects.append(as_record(_parse(text, decode), bare_name))
        except ValueError as error:
            objects.append({})
            faults[row] = str(error)
    return objects, faults


def as_record(value: Any, bare_name: str) -> Fields:
    """An object as it is, or a number as an object; anything else is a `ValueError`."""
    if isinstance(value, dict):
        return value
    if type(value) not in (int, float):
        raise ValueError(f"{value!r:.40} is neither a JSON object nor a number")
    return {bare_name: value}


def _parse(text: bytes, decode: Callable[[bytes], str]) -> Any:
    if reason := _over_limit(text):
        raise ValueError(reason)
    try:
        if _LONG_NUMBER not in text.translate(_DIGITS_TO_ZERO):
            return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    try:  # the standard library also reads NaN, and a byte-order mark is dropped on the way
        json.loads(text.decode("utf-8-sig", "replace"))
        value = json.loads(decode(text).lstrip("\ufeff"))
        json.dumps(value, ensure_ascii=False).encode()  # half a surrogate pair cannot be written
    except ValueError as error:
        raise ValueError(f"not JSON ({error})") from error
    return value


def _over_limit(text: bytes) -> str | None:
    if len(text) > MAX_LINE_BYTES:
        return TOO_LONG
    if text.count(b":") > MAX_COLUMNS and _STRINGS.sub(b"", text).count(b":") > MAX_COLUMNS:
        return f"the record has more than the limit of {MAX_COLUMNS:,} fields"
    if text.count(b"{") + text.count(b"[") > MAX_JSON_DEPTH:
        steps = _STEPS[np.frombuffer(_STRINGS.sub(b"", text), np.uint8)]
        if steps[steps != 0].cumsum(dtype=np.int32).max(initial=0) > MAX_JSON_DEPTH:
            return f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"
    return None
